//! Refuses an unsupported target with one message, before the compiler gives a hundred. Also gives
//! the build a fingerprint, by which `slubmalloc top` tells whether it can read a process.

use std::path::Path;

/// FNV-1a over the files under `path`, in order of their names.
fn fingerprint(path: &Path, hash: u64) -> std::io::Result<u64> {
    if path.is_file() {
        let mix = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        return Ok(std::fs::read(path)?.into_iter().fold(hash, mix));
    }
    let mut entries =
        path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    entries.sort();
    entries.iter().try_fold(hash, |hash, entry| fingerprint(entry, hash))
}

fn main() -> std::io::Result<()> {
    let target = |key: &str| std::env::var(format!("CARGO_CFG_TARGET_{key}")).unwrap_or_default();
    let system = ["OS", "ENV", "POINTER_WIDTH", "ENDIAN"].map(target);
    if system != ["linux", "gnu", "64", "little"]
        || !["x86_64", "aarch64"].contains(&target("ARCH").as_str())
    {
        println!(
            "cargo::error=slubmalloc supports only x86_64-unknown-linux-gnu and aarch64-unknown-linux-gnu"
        );
    }
    println!(
        "cargo::rustc-env=SOURCE_FINGERPRINT={}",
        fingerprint(Path::new("src"), 0xcbf2_9ce4_8422_2325)?
    );
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-changed=src");
    Ok(())
}

//! Refuses an unsupported target with one message, before the compiler gives a hundred.

fn main() {
    let target = |key: &str| std::env::var(format!("CARGO_CFG_TARGET_{key}")).unwrap_or_default();
    let system = ["OS", "ENV", "POINTER_WIDTH", "ENDIAN"].map(target);
    if system != ["linux", "gnu", "64", "little"]
        || !["x86_64", "aarch64"].contains(&target("ARCH").as_str())
    {
        println!(
            "cargo::error=slubmalloc supports only x86_64-unknown-linux-gnu and aarch64-unknown-linux-gnu"
        );
    }
    println!("cargo::rerun-if-changed=build.rs");
}

use std::env::var;
use std::path::Path;
use std::process::{Command, Stdio};

/// Whether this build's linker takes `argument`. gold and mold do not read our layout.
fn links_with(argument: &str) -> Option<bool> {
    let out = var("OUT_DIR").ok()?;
    let source = Path::new(&out).join("probe.rs");
    std::fs::write(&source, "").ok()?;
    let mut rustc = Command::new(var("RUSTC").ok()?);
    rustc.args(["--crate-type=cdylib", "--target", &var("TARGET").ok()?, "--out-dir", &out]);
    rustc.args(var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    rustc.args(var("CARGO_ENCODED_RUSTFLAGS").ok()?.split_terminator('\x1f'));
    rustc.arg(format!("-Clink-arg={argument}")).arg(source).stderr(Stdio::null());
    Some(rustc.status().ok()?.success())
}

fn main() {
    // Blocks, thread destructors and fork handlers outlive any `dlclose`.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    let layout = concat!("-T", env!("CARGO_MANIFEST_DIR"), "/layout.ld");
    if links_with(layout) == Some(true) {
        println!("cargo::rustc-cdylib-link-arg={layout}");
    }
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-changed=layout.ld");
}

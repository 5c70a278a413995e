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

/// Compiles the allocator in a cargo run of its own, and shows `extern crate` where it is.
///
/// One run gives each crate the features that any of its users wants. The command's crates want
/// `once_cell` with `std`, which would bring libgcc, a panic handler that allocates, and symbols of
/// a recent glibc into the library.
fn build_allocator() {
    let [out, target, profile] = ["OUT_DIR", "TARGET", "PROFILE"].map(|name| var(name).unwrap());
    let status = Command::new(var("CARGO").unwrap())
        .args(["build", "--manifest-path", "../Cargo.toml", "--package", "slubmalloc"])
        .args(["--features", "unstable-static-tls", "--target", &target, "--target-dir", &out])
        .args((profile == "release").then_some("--release"))
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()
        .expect("cargo runs");
    assert!(status.success(), "the allocator did not build");
    println!("cargo::rustc-link-search=crate={out}/{target}/{profile}");
    println!("cargo::rustc-link-search=dependency={out}/{target}/{profile}/deps");
    for input in ["../src", "../build.rs", "../Cargo.toml", "../Cargo.lock"] {
        println!("cargo::rerun-if-changed={input}");
    }
}

fn main() {
    build_allocator();
    // Blocks, thread destructors and fork handlers outlive any `dlclose`.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    let layout = concat!("-T", env!("CARGO_MANIFEST_DIR"), "/layout.ld");
    if links_with(layout) == Some(true) {
        println!("cargo::rustc-cdylib-link-arg={layout}");
    }
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-changed=layout.ld");
}

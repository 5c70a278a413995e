//! Builds the library for the command to carry, since `cargo install` installs executables only.

use std::env::var;
use std::path::Path;
use std::process::Command;

fn main() {
    let (out, target) = (var("OUT_DIR").unwrap(), var("TARGET").unwrap());
    let status = Command::new(var("CARGO").unwrap())
        .args(["build", "--release", "--manifest-path", "../cdylib/Cargo.toml"])
        .args(["--target", &target, "--target-dir", &out])
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()
        .expect("cargo runs");
    assert!(status.success(), "the library did not build");
    let library = Path::new(&out).join(target).join("release/libslubmalloc.so");
    println!("cargo::rustc-env=EMBEDDED_LIBRARY={}", library.display());
    for input in ["../src", "../cdylib", "../Cargo.toml"] {
        println!("cargo::rerun-if-changed={input}");
    }
}

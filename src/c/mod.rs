//! The C and C++ functions under their own names. The `slubmalloc-cdylib` crate exports them;
//! they are no part of the Rust interface, and may change in any release.
//!
//! # Safety
//! Each function has the contract of its C namesake, or the one in `slubmalloc.h`.
#![allow(clippy::missing_safety_doc)]

mod bad_alloc;
mod bytes;
pub mod cxx;
mod deep_binding;
mod host;
mod info;
mod jemalloc;
mod mallctl;
mod malloc;
pub mod mimalloc;
mod sized;
mod slm;
mod tcmalloc;
pub mod tools;

pub use crate::os::output::die;
pub use deep_binding::before_dlopen;
pub use host::{MIMALLOC, TCMALLOC};
pub use libc;
pub use {info::*, jemalloc::*, mallctl::*, malloc::*, sized::*, slm::*, tcmalloc::*};

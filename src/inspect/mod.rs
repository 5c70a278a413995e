//! Statistics, debugging, guarded blocks, leak reports and profiles. None of it takes a lock of
//! ours, so all of it works in a signal handler.

pub mod debug;
pub mod directory;
pub mod endings;
mod fault;
#[cfg(target_arch = "x86_64")]
mod frame_rules;
pub mod guard;
pub mod leaks;
pub mod profile;
mod profile_file;
mod quarantine;
pub mod report;
mod signals;
pub mod stack;
mod stack_memory;
pub mod stats;
mod symbols;
mod tag;
pub mod totals;
#[cfg_attr(target_arch = "aarch64", path = "frame_chain.rs")]
mod unwind;

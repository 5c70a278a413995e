//! Statistics, debugging, guarded blocks, leak reports and profiles. Reading and reporting take
//! no lock of ours, so they work in a signal handler.

pub mod debug;
pub mod directory;
pub mod endings;
mod fault;
#[cfg(target_arch = "x86_64")]
mod frame_rules;
pub mod guard;
mod guard_pool;
pub mod leaks;
pub mod limits;
pub mod profile;
pub mod profile_file;
mod prometheus;
mod quarantine;
pub mod report;
pub mod samples;
mod signals;
pub mod stack;
mod stack_memory;
pub mod stats;
mod symbols;
mod tag;
pub mod totals;
#[cfg_attr(target_arch = "aarch64", path = "frame_chain.rs")]
mod unwind;

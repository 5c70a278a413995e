//! Statistics, debugging, leak reports and profiles. None of it takes a lock, so all of it works in
//! a signal handler.

pub mod debug;
mod fault;
pub mod leaks;
pub mod profile;
mod quarantine;
pub mod report;
pub mod stack;
pub mod stats;
mod symbols;
mod tag;

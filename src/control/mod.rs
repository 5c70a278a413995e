//! Changing a process while it runs: requests from the command, sampling, and what goes by the clock.
//!
//! The command writes a request into the `mailbox` with a debugger's rights, rings the bell, and nudges
//! the threads. The next thread to look at the clock carries it out, inside one of the program's calls.

pub mod mailbox;
mod requests;
pub mod sampling;
mod serve;

pub use requests::check_change;
pub use serve::set_up;

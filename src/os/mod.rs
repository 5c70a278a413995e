//! System calls, thread-local words, locks and text output: all that depends on the CPU, the kernel
//! or the C library. Nothing here allocates.

#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
pub mod arch;
pub mod atomic;
mod bits;
pub mod census;
pub mod clib;
pub mod discard;
pub mod elf;
mod errno;
pub mod fence;
pub mod file;
pub mod imports;
pub mod lock;
mod misuse;
pub mod name;
pub mod notes;
pub mod output;
pub mod plain;
pub mod readable;
mod registers;
pub mod residence;
pub mod secret;
pub mod stack;
pub mod symbols;
pub mod sys;
pub mod text;
pub mod tls;
pub mod view;
pub mod watch;
pub mod zeroes;

pub use bits::{align_down, align_up, opaque, signal_fence};
pub use clib::single_threaded;
pub use errno::{keeping_errno, set_errno};
pub use misuse::{Misuse, misuse};

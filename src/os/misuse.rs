//! The faults of a program that end it with one line.

use super::output::die;

/// A fault of the program that is detected without debugging.
#[derive(Clone, Copy)]
pub enum Misuse {
    DoubleFree,
    NoBlock,
    CorruptList,
    WrongCache,
    Foreign,
    Overflow,
    WriteAfterFree,
    WrongSize,
}

/// Reports `fault` at `address` and aborts.
#[cold]
#[inline(never)]
pub fn misuse(fault: Misuse, address: usize) -> ! {
    let what = match fault {
        Misuse::DoubleFree => "double free of",
        Misuse::NoBlock => "invalid pointer or double free: no block starts at",
        Misuse::CorruptList => "corrupt free list (a write after free?) near",
        Misuse::Foreign => {
            "invalid pointer, or a block from another allocator than ours or libc's:"
        }
        Misuse::Overflow => "write past the end of the block at",
        Misuse::WriteAfterFree => "write after free at",
        Misuse::WrongSize => "wrong size given to free the block at",
        Misuse::WrongCache => "free to the wrong cache of",
    };
    die(format_args!("{what} {address:#x}"))
}

//! A walk up the stack on AArch64, where each function that calls another saves the frame pointer
//! and the return address side by side.

use super::stack_memory::StackMemory;
use crate::os::arch::Registers;

/// Addresses have this many bits. Above those a return address may be signed.
const ADDRESS: usize = (1 << 48) - 1;

pub fn set_up(_at_start: bool) {}

/// Fills `frames` with the return addresses above `from` that are not to be `skipped`. Code need not
/// keep the chain, so their count is always an error: a full unwinder does better.
#[inline(always)]
pub fn walk(
    from: Registers,
    frames: &mut [usize],
    skipped: impl Fn(usize) -> bool,
) -> Result<usize, usize> {
    let (mut stack, mut frame, mut len) = (StackMemory::above(from.sp), from.frame, 0);
    while len < frames.len()
        && let Some(caller) = stack.word(frame)
        && let Some(address @ 1..) = stack.word(frame + 8).map(|word| word & ADDRESS)
    {
        frames[len] = address;
        len += usize::from(!skipped(address));
        frame = if caller > frame { caller } else { 0 };
    }
    Err(len)
}

//! What a walk of the stack starts from. Each CPU's file has the ways to get it.

/// Where a thread is: just past the start of an instruction, as a return address is, with its stack
/// pointer and its frame pointer.
#[derive(Clone, Copy)]
pub struct Registers {
    pub address: usize,
    pub sp: usize,
    pub frame: usize,
}

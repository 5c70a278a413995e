//! A plug-in that has the crate as its global allocator. `scripts/test-install` builds it.

use std::cell::Cell;

#[global_allocator]
static ALLOCATOR: slubmalloc::Slubmalloc = slubmalloc::Slubmalloc;

thread_local! {
    /// More than the static TLS that the loader keeps for late arrivals.
    static SCRATCH: Cell<[u8; 8192]> = const { Cell::new([1; 8192]) };
}

#[no_mangle]
pub extern "C" fn count_digits() -> usize {
    let numbers: Vec<_> = (0..1000).map(|n: u32| n.to_string()).collect();
    SCRATCH.set(std::hint::black_box(SCRATCH.get()));
    numbers.concat().len()
}

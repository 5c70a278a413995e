//! What the entry points must do besides allocating. While no mode is on, a call that misses a fast
//! path tests one byte and goes to the heap.

use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::{Acquire, Release};

/// The first call has not finished setting up.
pub const UNSTARTED: u8 = 1;
/// The `glibc` backend.
pub const LIBC: u8 = 2;
/// Debugging or leak tracking.
pub const CHECKED: u8 = 4;
pub const PROFILED: u8 = 8;
pub const GUARDED: u8 = 16;
/// `mallopt(M_PERTURB)`.
pub const PERTURBED: u8 = 32;
/// Some thread counts its bytes, or has chosen a heap. Only such a thread closes its fast paths.
pub const PER_THREAD: u8 = 64;
/// The `hardened` backend. Debugging takes its place.
pub const HARDENED: u8 = 128;

/// The modes that must see each `free`, and those that must see each `malloc`.
pub const SEE_FREES: u8 = LIBC | CHECKED | PERTURBED | HARDENED;
pub const SEE_MALLOCS: u8 = SEE_FREES | PROFILED;

static MODES: AtomicU8 = AtomicU8::new(UNSTARTED);

/// The modes that are on.
#[inline(always)]
pub fn current() -> u8 {
    // Acquire pairs with the Release in `switch`, and so makes the settings readable.
    MODES.load(Acquire)
}

/// Whether any of `modes` is on.
#[inline(always)]
pub fn any(modes: u8) -> bool {
    current() & modes != 0
}

pub fn switch(modes: u8, on: bool) {
    // Release pairs with the Acquire in `current`.
    if on {
        MODES.fetch_or(modes, Release);
    } else {
        MODES.fetch_and(!modes, Release);
    }
}

//! libc's own allocator: for its blocks that reach us, and for the `glibc` backend.

use crate::os::clib::{self, Function, functions, is_musl};
use crate::os::output::die;
use crate::os::readable;
use crate::os::sys::page_size;
use crate::os::{Misuse, misuse};
use core::ffi::c_void;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use once_cell::race::OnceNonZeroUsize;

functions! {
    MALLOC = c"malloc": fn(usize) -> *mut c_void;
    CALLOC = c"calloc": fn(usize, usize) -> *mut c_void;
    MEMALIGN = c"memalign": fn(usize, usize) -> *mut c_void;
    ALIGNED_ALLOC = c"aligned_alloc": fn(usize, usize) -> *mut c_void;
    REALLOC = c"realloc": fn(*mut c_void, usize) -> *mut c_void;
    FREE = c"free": fn(*mut c_void);
    USABLE_SIZE = c"malloc_usable_size": fn(*mut c_void) -> usize;
}

/// libc's own definition of a function that every C library has.
#[inline(always)]
pub fn own<F: Copy>(function: &Function<F>) -> F {
    function.in_libc().unwrap_or_else(|| die(format_args!("cannot find libc's own malloc")))
}

/// Finds all of these now, while libc's symbols still lead to them.
pub fn find_functions() {
    _ = (MALLOC.in_libc(), CALLOC.in_libc(), MEMALIGN.in_libc(), ALIGNED_ALLOC.in_libc());
    _ = (REALLOC.in_libc(), FREE.in_libc(), USABLE_SIZE.in_libc());
}

#[inline]
pub fn alloc(size: usize, align: usize, zero: bool) -> *mut c_void {
    // SAFETY: these take any numbers, and a new block is this large.
    unsafe {
        if align <= 16 {
            return if zero { own(&CALLOC)(1, size) } else { own(&MALLOC)(size) };
        }
        // musl's `memalign` calls whichever `aligned_alloc` the process has.
        let block = own(if is_musl() { &ALIGNED_ALLOC } else { &MEMALIGN })(align, size);
        if zero && !block.is_null() {
            block.write_bytes(0, size);
        }
        block
    }
}

/// # Safety
/// `block` is one of libc's, here and below.
#[inline]
pub unsafe fn free(block: *mut c_void) {
    // SAFETY: the caller's promise.
    crate::os::keeping_errno(|| unsafe { own(&FREE)(block) })
}

/// # Safety
/// As for [`free`].
pub unsafe fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: the caller's promise.
    unsafe { own(&REALLOC)(block, size) }
}

/// # Safety
/// As for [`free`].
pub unsafe fn usable_size(block: *mut c_void) -> usize {
    // SAFETY: the caller's promise.
    unsafe { own(&USABLE_SIZE)(block) }
}

/// Where the kernel will not say, the block gets the benefit of the doubt, as it would from glibc.
fn is_readable(address: usize) -> bool {
    readable::is_readable(address).unwrap_or(true)
}

/// The word at `address`, if it can be read.
fn word_at(address: usize) -> Option<usize> {
    // SAFETY: it is aligned, and has just been found readable.
    is_readable(address).then(|| unsafe { (address as *const usize).read_volatile() })
}

/// Whether `block` looks like a live block of glibc's. Such a block follows a word with the size of
/// its chunk, over three flags.
fn is_glibcs(block: usize) -> Option<bool> {
    const PREVIOUS_IN_USE: usize = 1;
    const MAPPED: usize = 2;
    const OTHER_ARENA: usize = 4;
    /// The size and the alignment of each heap of the other arenas.
    const HEAP: usize = 64 << 20;

    let chunk = block.checked_sub(16).filter(|_| block.is_multiple_of(16))?;
    let word = word_at(chunk + 8)?;
    let (size, flags) = (word & !7, word & 7);
    if size < 32 || !size.is_multiple_of(8) || size > 1 << 47 {
        return Some(false);
    }
    if flags & MAPPED != 0 {
        // The word before that says how far into its own mapping the chunk is.
        let lead = word_at(chunk)?;
        let is_whole_pages =
            (chunk.wrapping_sub(lead) | lead.wrapping_add(size)).is_multiple_of(page_size());
        return Some(flags == MAPPED && is_whole_pages && lead <= chunk);
    }
    let next = word_at(chunk + size + 8)?;
    if !size.is_multiple_of(16)
        || next & PREVIOUS_IN_USE == 0
        || next & MAPPED != 0
        || next > 1 << 47
    {
        return Some(false);
    }
    if flags & OTHER_ARENA != 0 {
        // A heap's third word is its length. A tunable can make heaps of four huge pages instead.
        let holds = |heap: usize| {
            word_at(chunk / heap * heap + 16)
                .is_some_and(|len| len <= heap && chunk % heap + size <= len)
        };
        return Some(holds(HEAP) || holds(HEAP / 8));
    }
    let below_break = chunk < program_break()?;
    // Where the break cannot move, the main arena goes on in mappings. The next chunk must then
    // hold too.
    Some(
        next & !7 >= 16
            && (below_break || next & 8 == 0 && is_readable(chunk + size + (next & !7) - 8)),
    )
}

fn program_break() -> Option<usize> {
    static WORD: OnceNonZeroUsize = OnceNonZeroUsize::new();
    let find = || clib::libc()?.symbol(c"__curbrk")?.try_into().ok();
    let word = WORD.get_or_try_init(|| find().ok_or(())).ok()?.get() as *const AtomicUsize;
    // SAFETY: glibc defines the word. Relaxed: the block was made before it reached us.
    Some(unsafe { (*word).load(Relaxed) })
}

/// The same for musl from 1.2.1 on. The four bytes before a block say how many units it lies past
/// the header of its group, or that the four before those do. That header leads to a record whose
/// third word leads back.
fn is_musls(block: usize) -> Option<bool> {
    let before = word_at(block.checked_sub(8).filter(|_| block.is_multiple_of(16))?)?;
    let units = if before >> 32 & 0xff == 0 { before >> 48 } else { before & 0xffff_ffff };
    let group = block.checked_sub(16 * (units + 1))?;
    let record = word_at(group).filter(|record| record.is_multiple_of(8))?;
    Some(word_at(record.checked_add(16)?)? == group)
}

/// Aborts unless `block`, which is not ours, looks like one of libc's. Given another allocator's,
/// libc's functions would crash or corrupt that allocator's heap.
#[cold]
pub fn check(block: usize) {
    if !is_valid(block) {
        misuse(Misuse::Foreign, block);
    }
}

pub fn is_valid(block: usize) -> bool {
    (if is_musl() { is_musls(block) } else { is_glibcs(block) }) == Some(true)
}

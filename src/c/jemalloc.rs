//! jemalloc's extended allocation functions. Their flags for thread caches have no effect.

use super::host::JEMALLOC;
use super::info::write_stats;
use super::mallctl::arenas;
use crate::block::UNIT;
use crate::entry::{self, Block};
use crate::heap::Request;
use crate::inspect::debug::Family;
use crate::settings::Format;
use core::ffi::{CStr, c_char, c_int, c_void};

const ZERO: c_int = 0x40;
/// One more than the index of an arena.
const ARENA: c_int = -1 << 20;

/// The low six bits are the logarithm of the alignment.
#[inline(always)]
fn alignment(flags: c_int) -> usize {
    (1 << (flags & 0x3f)).max(UNIT)
}

/// With the flag, clears a block from byte `from` to the end of what may be used of it.
unsafe fn clear_with(flags: c_int, block: Block, from: usize) -> Block {
    // SAFETY: the block is the caller's.
    if flags & ZERO == 0 { block } else { unsafe { JEMALLOC.clear_from(block, from) } }
}

#[inline(always)]
fn request(size: usize, flags: c_int) -> Request {
    let request = Request::aligned(size.max(1), alignment(flags));
    match (flags as u32 >> ARENA.trailing_zeros()).checked_sub(1) {
        Some(index) => request.in_heap(arenas::created(index as usize)),
        None => request,
    }
}

/// The block has the size that `nallocx` gives.
#[inline(always)]
pub fn mallocx(size: usize, flags: c_int) -> Block {
    #[inline(never)]
    extern "C" fn with_wishes(size: usize, flags: c_int) -> Block {
        let exact = request(size, flags).exact();
        let request = if flags & ZERO == 0 { exact } else { exact.zeroed() };
        let block = JEMALLOC.alloc_by(request, || entry::alloc(request, Family::Malloc));
        // SAFETY: the block is new.
        unsafe { clear_with(flags, block, size) }
    }
    if flags & (ZERO | ARENA) != 0 {
        return with_wishes(size, flags);
    }
    let request = request(size, flags).exact();
    JEMALLOC.alloc_by(request, || entry::exact(request))
}

pub unsafe fn rallocx(block: Block, size: usize, flags: c_int) -> Block {
    if block.is_null() {
        return mallocx(size, flags);
    }
    let request = request(size, flags);
    // SAFETY: the C contract.
    unsafe {
        if flags & ZERO != 0 {
            return JEMALLOC.realloc_zeroed(block, request);
        }
        JEMALLOC.realloc_by(block, request, || match request.heap() {
            Some(_) => entry::realloc_without_note(block, request),
            None => entry::realloc_aligned(block, request.size, request.align()),
        })
    }
}

pub unsafe fn xallocx(block: Block, size: usize, extra: usize, flags: c_int) -> usize {
    // SAFETY: the C contract.
    unsafe {
        let (old, most) = (JEMALLOC.usable_size(block), size.saturating_add(extra));
        if old == most || !JEMALLOC.serves(block) {
            return old;
        }
        if !entry::resize_in_place(block, most) && old < size {
            entry::resize_in_place(block, size);
        }
        entry::usable_size(clear_with(flags, block, old))
    }
}

pub unsafe fn sallocx(block: Block, _flags: c_int) -> usize {
    // SAFETY: the C contract.
    unsafe { JEMALLOC.usable_size(block) }
}

#[inline(always)]
pub unsafe fn dallocx(block: Block, _flags: c_int) {
    // SAFETY: the C contract.
    unsafe { JEMALLOC.free(block) }
}

/// The size may be anything from what was asked for to what was given, so nothing checks it.
#[inline(always)]
pub unsafe fn sdallocx(block: Block, _size: usize, flags: c_int) {
    // SAFETY: the C contract.
    unsafe { dallocx(block, flags) }
}

pub fn nallocx(size: usize, flags: c_int) -> usize {
    JEMALLOC.rounded_size(request(size, flags))
}

/// The program's function for text, with its argument.
pub type WriteCallback = Option<unsafe extern "C" fn(*mut c_void, *const c_char)>;

/// Gives our own statistics, as JSON if the options have a `J`.
pub unsafe fn malloc_stats_print(
    callback: WriteCallback,
    opaque: *mut c_void,
    options: *const c_char,
) {
    // SAFETY: the C contract.
    let is_json =
        !options.is_null() && unsafe { CStr::from_ptr(options) }.to_bytes().contains(&b'J');
    let format = if is_json { Format::Json } else { Format::Text };
    // SAFETY: the caller gave the function for C strings.
    write_stats(format, callback.map(|callback| move |piece| unsafe { callback(opaque, piece) }));
}

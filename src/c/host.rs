//! Keeps the names beyond the standard ones in agreement with a `malloc` that is not ours.
//!
//! A program or an earlier library may define `malloc` and `free` and leave out, say, `sdallocx`.
//! Code that finds ours then gives it their blocks. So our function passes the call on to theirs,
//! unless their `malloc` is itself built on that family of names.

use super::malloc::{Aligning, refuse};
use crate::block::UNIT;
use crate::entry::{self, Block, heaps};
use crate::heap::{self, Request};
use crate::inspect::debug::Family;
use crate::os::arch::{tls_get, tls_set};
use crate::os::clib::{self, functions};
use crate::os::plain::Plain;
use crate::os::tls::FORWARDING;
use crate::os::{elf, imports};
use crate::page;
use crate::separate::Heap;
use core::ffi::{CStr, c_int};
use once_cell::race::OnceRef;

functions! {
    POSIX_MEMALIGN = c"posix_memalign": fn(*mut Block, usize, usize) -> c_int;
    ALIGNED_ALLOC = c"aligned_alloc": fn(usize, usize) -> Block;
    MEMALIGN = c"memalign": fn(usize, usize) -> Block;
    USABLE_SIZE = c"malloc_usable_size": fn(Block) -> usize;
}

/// A family of names.
pub struct Peer {
    /// Those of them on which a `malloc` can be built.
    bases: &'static [&'static CStr],
    is_direct: Plain<bool>,
    is_forwarded: Plain<bool>,
}

pub static C23: Peer = Peer::new(&[]);
pub static JEMALLOC: Peer = Peer::new(&[c"mallocx", c"rallocx"]);
pub static TCMALLOC: Peer = Peer::new(&[c"tc_malloc", c"tc_malloc_skip_new_handler"]);
pub static MIMALLOC: Peer = Peer::new(&[c"mi_malloc", c"mi_malloc_aligned", c"mi_heap_malloc"]);

/// The function `name` of the object whose `malloc` the process has.
fn beside_malloc(name: &CStr) -> Option<usize> {
    elf::definer(c"malloc")?.symbol(name)
}

/// Runs `call`. If that comes back to one of our names, we serve it.
fn forward<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: nothing else uses the word, and it was zero.
    unsafe { tls_set::<FORWARDING>(1) };
    let result = call();
    // SAFETY: as above.
    unsafe { tls_set::<FORWARDING>(0) };
    result
}

/// An aligned block of the process's `malloc`. `None` if that has no function for it.
fn aligned_from_host(size: usize, align: usize) -> Option<Block> {
    let mut block = core::ptr::null_mut();
    // SAFETY: these take any size, and `align` is a power of two above a word's size.
    unsafe {
        if let Some(alloc) = POSIX_MEMALIGN.find_with(beside_malloc) {
            return Some(match alloc(&mut block, align, size) {
                0 => block,
                error => refuse(error),
            });
        }
        let alloc = MEMALIGN.find_with(beside_malloc).or(ALIGNED_ALLOC.find_with(beside_malloc))?;
        Some(alloc(align, size.checked_next_multiple_of(align).unwrap_or(usize::MAX)))
    }
}

/// A block that the process's `malloc` cannot give. In a separate heap, we know it again.
fn alloc_apart(request: Request) -> Block {
    static APART: OnceRef<Heap> = OnceRef::new();
    match APART.get_or_try_init(|| heaps::create(b"aligned", None)) {
        Ok(heap) => entry::alloc(request.in_heap(Some(heap)), Family::Any),
        Err(error) => refuse(error),
    }
}

#[cold]
#[inline(never)]
fn alloc_forwarded(request: Request) -> Block {
    let (size, align) = (request.size, request.align());
    // SAFETY: these take any size, and a new block is that large.
    forward(|| unsafe {
        if align <= UNIT {
            return if request.is_zeroed() { libc::calloc(1, size) } else { libc::malloc(size) };
        }
        let Some(block) = aligned_from_host(size, align) else { return alloc_apart(request) };
        if request.is_zeroed() && !block.is_null() {
            block.write_bytes(0, size);
        }
        block
    })
}

#[cold]
#[inline(never)]
unsafe fn realloc_forwarded(block: Block, request: Request) -> Block {
    // SAFETY: the block is live and the process's. Its `realloc` gives one of the new size.
    unsafe {
        let resized = forward(|| libc::realloc(block, request.size));
        if (resized as usize).is_multiple_of(request.align()) || request.align() <= UNIT {
            return resized;
        }
        // The old block is gone, so one that is out of line beats none.
        let aligned = alloc_forwarded(request);
        if aligned.is_null() {
            return resized;
        }
        aligned.copy_from_nonoverlapping(resized, request.size);
        forward(|| libc::free(resized));
        aligned
    }
}

impl Peer {
    const fn new(bases: &'static [&'static CStr]) -> Peer {
        Peer { bases, is_direct: Plain::zero(), is_forwarded: Plain::zero() }
    }

    /// Whether our own heap serves this call.
    #[inline(always)]
    pub fn is_direct(&self) -> bool {
        self.is_direct.get() || self.look()
    }

    #[cold]
    #[inline(never)]
    extern "C" fn look(&self) -> bool {
        if !self.is_forwarded.get() {
            heap::started();
            // We take libc's blocks anyway, and whoever has found us behind libc has asked for us.
            let is_ours = |host: elf::Object| {
                host.contains(beside_malloc as *const () as usize)
                    || clib::libc().is_some_and(|libc| libc.bias == host.bias)
                    || imports::of(host).any(|it| !it.is_weak && self.bases.contains(&it.name))
            };
            let is_direct = elf::definer(c"malloc").is_none_or(is_ours);
            if is_direct { &self.is_direct } else { &self.is_forwarded }.set(true);
        }
        self.is_direct.get() || tls_get::<FORWARDING>() != 0
    }

    /// Whether our own heap serves this call on `block`.
    #[inline(always)]
    pub fn serves(&self, block: Block) -> bool {
        self.is_direct() || heaps::heap_of(block).is_some()
    }

    /// What `ours` gives for `request`, or else a block of the process's `malloc`.
    #[inline(always)]
    pub fn alloc_by(&self, request: Request, ours: impl FnOnce() -> Block) -> Block {
        if self.is_direct() || request.heap().is_some() { ours() } else { alloc_forwarded(request) }
    }

    #[inline(always)]
    pub fn malloc(&self, size: usize) -> Block {
        self.alloc_by(Request::new(size), || entry::malloc(size))
    }

    #[inline(always)]
    pub fn zeroed(&self, size: usize) -> Block {
        self.alloc_by(Request::new(size).zeroed(), || entry::zeroed(size))
    }

    /// The same for resizing `block`.
    #[inline(always)]
    pub unsafe fn realloc_by(
        &self,
        block: Block,
        request: Request,
        ours: impl FnOnce() -> Block,
    ) -> Block {
        // SAFETY: the caller's promise.
        if self.serves(block) { ours() } else { unsafe { realloc_forwarded(block, request) } }
    }

    /// As C's `realloc`.
    #[inline(always)]
    pub unsafe fn realloc(&self, block: Block, size: usize) -> Block {
        // SAFETY: the C contract.
        unsafe {
            self.realloc_by(block, Request::new(size), || super::malloc::realloc(block, size))
        }
    }

    /// Frees a block that the caller says is of `family` and of `size` bytes, as `entry::free_as`.
    #[inline(always)]
    pub unsafe fn free_as(&self, block: Block, size: usize, family: Family) {
        // SAFETY: the C contract.
        unsafe {
            if self.serves(block) {
                entry::free_as(block, size, family)
            } else {
                forward(|| libc::free(block))
            }
        }
    }

    /// Programs pass these functions what they have from `new` too.
    #[inline(always)]
    pub unsafe fn free(&self, block: Block) {
        // SAFETY: the C contract.
        unsafe { self.free_as(block, usize::MAX, Family::Any) }
    }

    /// The same for a block that the program says has `size` bytes.
    #[inline(always)]
    pub unsafe fn free_sized(&self, block: Block, size: usize) {
        // SAFETY: the C contract.
        unsafe { self.free_as(block, size, Family::Any) }
    }

    /// Zero if nobody can say.
    #[inline(always)]
    pub unsafe fn usable_size(&self, block: Block) -> usize {
        // SAFETY: the C contract.
        unsafe {
            if self.serves(block) {
                return entry::usable_size(block);
            }
            match USABLE_SIZE.find_with(beside_malloc) {
                Some(usable_size) => forward(|| usable_size(block)),
                None => page::lookup(block as usize).map_or(0, |_| entry::usable_size(block)),
            }
        }
    }

    /// Clears `block`, which is null or the caller's, from byte `from` to its usable size.
    #[inline]
    pub unsafe fn clear_from(&self, block: Block, from: usize) -> Block {
        // SAFETY: the caller's promise.
        unsafe {
            if !block.is_null()
                && let Some(len @ 1..) = self.usable_size(block).checked_sub(from)
            {
                block.byte_add(from).write_bytes(0, len);
            }
        }
        block
    }

    /// Resizes `block`, which is live, and clears all that it gains.
    pub unsafe fn realloc_zeroed(&self, block: Block, request: Request) -> Block {
        // SAFETY: the caller's promise.
        unsafe {
            let kept = self.usable_size(block).min(request.size);
            let new =
                self.realloc_by(block, request, || entry::realloc_without_note(block, request));
            self.clear_from(new, kept)
        }
    }

    /// The least that `usable_size` is for a block of `request`; zero if there can be no such block.
    pub fn rounded_size(&self, request: Request) -> usize {
        let is_ours = self.is_direct() || request.heap().is_some();
        entry::rounded_size(request).map_or(0, |size| if is_ours { size } else { request.size })
    }
}

impl Aligning for Peer {
    #[inline(always)]
    fn aligned(&self, size: usize, align: usize) -> Block {
        self.alloc_by(Request::aligned(size, align), || entry::aligned(size, align))
    }
}

//! mimalloc's heaps.

use crate::c::host::MIMALLOC;
use crate::c::info::malloc_trim;
use crate::entry::{self, Block, heaps};
use crate::heap::{self, Request};
use crate::reclaim;
use crate::separate::Heap;
use core::ffi::c_void;

/// A `mi_heap_t *`. Any that is not a live separate heap's means the main heap.
#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub struct Handle(usize);

/// `mi_heap_area_t`, for an area of one block.
#[repr(C)]
pub struct Area {
    blocks: Block,
    reserved: usize,
    committed: usize,
    used: usize,
    block_size: usize,
    full_block_size: usize,
    tag: usize,
}

pub type Visitor = unsafe extern "C" fn(Handle, &Area, Block, usize, *mut c_void) -> bool;

impl Handle {
    /// For the functions that take no heap: whichever the thread has chosen.
    pub const DEFAULT: Handle = Handle(0);

    pub fn main() -> Handle {
        static MAIN: usize = 0;
        Handle(&raw const MAIN as usize)
    }

    fn of(heap: Option<&'static Heap>) -> Handle {
        heap.filter(|heap| heap.is_live())
            .map_or(Handle::main(), |heap| Handle(heap as *const Heap as usize))
    }

    #[inline(always)]
    pub(super) fn heap(self) -> Option<&'static Heap> {
        // SAFETY: the C contract.
        unsafe { Heap::at(self.0) }
    }

    #[inline(always)]
    pub(super) fn serving(self, request: Request) -> Request {
        if self == Handle::DEFAULT { request } else { request.in_heap(self.heap()) }
    }

    /// Null if there is no memory for it.
    pub fn create() -> Handle {
        heaps::create(b"mimalloc", None).map_or(Handle(0), |heap| Handle::of(Some(heap)))
    }

    /// Ends the heap. Its blocks go with it, or else stay until they are freed.
    pub unsafe fn end(self, with_blocks: bool) {
        let Some(heap) = self.heap() else { return };
        if self == Handle::chosen() {
            entry::choose_heap(None);
        }
        // SAFETY: the C contract.
        unsafe { if with_blocks { heaps::destroy(heap) } else { heaps::orphan(heap) } }
    }

    pub fn chosen() -> Handle {
        Handle::of(entry::chosen_heap())
    }

    /// Has it serve the calling thread's plain requests, and gives the one that did.
    pub fn choose(self) -> Handle {
        let old = Handle::chosen();
        entry::choose_heap(self.heap());
        old
    }

    /// Null if `block`, which may be any address, is in no heap.
    pub fn holding(block: Block) -> Handle {
        if entry::owns(block) { Handle::of(heaps::heap_of(block)) } else { Handle(0) }
    }

    pub fn contains(self, block: Block) -> bool {
        Handle::holding(block) == Handle::of(self.heap())
    }

    /// Does the housekeeping that is due or, if forced, returns all that is free.
    pub fn collect(self, force: bool) {
        match self.heap() {
            _ if !force => _ = heap::inside(reclaim::catch_up),
            Some(heap) => heap::trim_heap(heap),
            None => _ = malloc_trim(0),
        }
    }

    /// Shows `visitor` each block as an area, and then as a block if `shows_blocks`. The main heap keeps
    /// no list of its blocks, and gives false.
    pub unsafe fn visit(self, shows_blocks: bool, visitor: Visitor, argument: *mut c_void) -> bool {
        let show = |block: Block, size: usize| {
            let area = Area {
                blocks: block,
                reserved: size,
                committed: size,
                used: 1,
                block_size: size,
                full_block_size: size,
                tag: 0,
            };
            // SAFETY: the C contract.
            let show = |block: Block| unsafe { visitor(self, &area, block, size, argument) };
            show(core::ptr::null_mut()) && (!shows_blocks || show(block))
        };
        self.heap().is_some_and(|heap| heaps::visit(heap, show))
    }
}

/// Whether `block`, which may be any address, is one for `mi_free`.
pub fn is_in_heap_region(block: Block) -> bool {
    entry::owns(block) || !block.is_null() && !MIMALLOC.is_direct()
}

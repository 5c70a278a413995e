//! mimalloc's ways to allocate and resize.

use super::heaps::Handle;
use crate::block::UNIT;
use crate::c::host::MIMALLOC;
use crate::c::malloc::{Aligning, refuse};
use crate::entry::{self, Block, heaps};
use crate::heap::Request;
use crate::inspect::debug::Family;
use core::ffi::{c_char, c_int};
use core::ptr::null_mut;

/// What is asked for. The byte at `offset` is the one to be aligned.
#[derive(Clone, Copy)]
pub struct Shape {
    size: usize,
    align: usize,
    offset: usize,
    is_zeroed: bool,
}

impl Shape {
    #[inline(always)]
    pub fn of(size: usize) -> Shape {
        Shape { size, align: 1, offset: 0, is_zeroed: false }
    }

    #[inline(always)]
    pub fn array(count: usize, size: usize) -> Shape {
        Shape::of(count.saturating_mul(size))
    }

    #[inline(always)]
    pub fn aligned(self, align: usize, offset: usize) -> Shape {
        Shape { align, offset, ..self }
    }

    /// All of the block is cleared, so that it can grow by zeroes later.
    #[inline(always)]
    pub fn zeroed(self) -> Shape {
        Shape { is_zeroed: true, ..self }
    }

    /// How far past a multiple of the alignment the block is to start.
    #[inline(always)]
    fn skew(self) -> usize {
        self.offset.wrapping_neg() & self.align.wrapping_sub(1)
    }
}

impl Handle {
    #[inline(always)]
    pub fn alloc(self, shape: Shape) -> Block {
        let is_usual = self == Handle::DEFAULT && !shape.is_zeroed && shape.offset == 0;
        if is_usual && shape.align.is_power_of_two() {
            return MIMALLOC.aligned(shape.size, shape.align);
        }
        self.alloc_otherwise(shape.size, shape.align, shape.skew(), shape.is_zeroed)
    }

    #[inline(never)]
    extern "C" fn alloc_otherwise(
        self,
        size: usize,
        align: usize,
        skew: usize,
        is_zeroed: bool,
    ) -> Block {
        if !align.is_power_of_two() {
            return refuse(libc::EINVAL);
        }
        let request = Request::aligned(size, align);
        if skew != 0 {
            let heap = if self == Handle::DEFAULT { entry::chosen_heap() } else { self.heap() };
            let block = heaps::alloc_skewed(request.in_heap(heap), skew);
            // SAFETY: the block is new.
            return block.map_or_else(
                || refuse(libc::ENOMEM),
                |block| unsafe { MIMALLOC.clear_from(block as Block, size) },
            );
        }
        let request = self.serving(if is_zeroed { request.zeroed() } else { request });
        let block = MIMALLOC.alloc_by(request, || {
            let may_be_cached = request.heap().is_none() && align <= UNIT;
            match may_be_cached.then(|| entry::try_fast(size, UNIT)).flatten() {
                // SAFETY: the block is new, and this large.
                Some(block) if is_zeroed => unsafe { libc::memset(block, 0, size) },
                Some(block) => block,
                None => entry::alloc(request, Family::Malloc),
            }
        });
        // SAFETY: the block is new.
        if is_zeroed { unsafe { MIMALLOC.clear_from(block, size) } } else { block }
    }

    /// No size frees the block.
    #[inline(always)]
    pub unsafe fn realloc(self, block: Block, shape: Shape) -> Block {
        let size = shape.size.max(1);
        // SAFETY: the C contract.
        unsafe {
            if self == Handle::DEFAULT && shape.align <= 1 && !shape.is_zeroed {
                return MIMALLOC.realloc(block, size);
            }
            self.realloc_otherwise(block, Shape { size, align: shape.align.max(1), ..shape })
        }
    }

    #[inline(never)]
    unsafe fn realloc_otherwise(self, block: Block, shape: Shape) -> Block {
        if block.is_null() || !shape.align.is_power_of_two() {
            return self.alloc(shape);
        }
        let request = self.serving(Request::aligned(shape.size, shape.align));
        // SAFETY: the C contract, and the new block has the new size.
        unsafe {
            if shape.skew() == 0 && shape.is_zeroed {
                return MIMALLOC.realloc_zeroed(block, request);
            }
            if shape.skew() == 0 {
                return MIMALLOC
                    .realloc_by(block, request, || entry::realloc_without_note(block, request));
            }
            let usable = MIMALLOC.usable_size(block);
            if (usable / 2..=usable).contains(&shape.size)
                && block as usize % shape.align == shape.skew()
            {
                return if shape.is_zeroed {
                    MIMALLOC.clear_from(block, shape.size)
                } else {
                    block
                };
            }
            let new = self.alloc(shape);
            if !new.is_null() {
                new.copy_from_nonoverlapping(block, usable.min(shape.size));
                MIMALLOC.free(block);
            }
            new
        }
    }

    /// Frees the block if it cannot be resized.
    pub unsafe fn reallocf(self, block: Block, size: usize) -> Block {
        // SAFETY: the C contract.
        unsafe {
            let new = self.realloc(block, Shape::of(size));
            if new.is_null() {
                MIMALLOC.free(block);
            }
            new
        }
    }

    /// A copy of up to `most` characters of `text`, which may be null, with a zero after them.
    pub unsafe fn duplicate<T: Copy + Default + PartialEq>(
        self,
        text: *const T,
        most: usize,
    ) -> *mut T {
        if text.is_null() {
            return null_mut();
        }
        // SAFETY: the C contract, and the copy has room for one more.
        unsafe {
            let len = (0..most).find(|&index| *text.add(index) == T::default()).unwrap_or(most);
            let copy = self.alloc(Shape::array(len + 1, size_of::<T>())).cast::<T>();
            if !copy.is_null() {
                copy.copy_from_nonoverlapping(text, len);
                copy.add(len).write(T::default());
            }
            copy
        }
    }

    pub unsafe fn realpath(self, path: *const c_char, resolved: *mut c_char) -> *mut c_char {
        // SAFETY: the C contract. Without a buffer, libc's function takes one from `malloc`.
        unsafe {
            let found = libc::realpath(path, resolved);
            if !resolved.is_null() {
                return found;
            }
            let copy = self.duplicate(found, usize::MAX);
            libc::free(found.cast());
            copy
        }
    }
}

/// `block` if it can hold `size` bytes where it is, and otherwise null.
pub unsafe fn expand(block: Block, size: usize) -> Block {
    // SAFETY: the C contract.
    let holds = || unsafe {
        size <= MIMALLOC.usable_size(block)
            || MIMALLOC.serves(block) && entry::resize_in_place(block, size)
    };
    if !block.is_null() && holds() { block } else { null_mut() }
}

/// Stores the usable size of `block`, unless either pointer is null.
#[inline(always)]
pub unsafe fn telling_size(block: Block, size: *mut usize) -> Block {
    if !block.is_null() && !size.is_null() {
        // SAFETY: the C contract.
        unsafe { size.write(MIMALLOC.usable_size(block)) };
    }
    block
}

/// NetBSD's form of `reallocarray`, which gives an errno value.
pub unsafe fn reallocarr(place: Option<&mut Block>, count: usize, size: usize) -> c_int {
    let Some(block) = place else { return libc::EINVAL };
    // SAFETY: the C contract.
    let new = unsafe { Handle::DEFAULT.realloc(*block, Shape::array(count, size)) };
    if new.is_null() {
        return libc::ENOMEM;
    }
    *block = new;
    0
}

/// A copy of a variable's value, or null, and its length.
pub unsafe fn dupenv(
    copy: Option<&mut *mut c_char>,
    len: Option<&mut usize>,
    name: *const c_char,
) -> c_int {
    let Some(copy) = copy.filter(|_| !name.is_null()) else { return libc::EINVAL };
    // SAFETY: the C contract.
    unsafe {
        let value = libc::getenv(name);
        *copy = Handle::DEFAULT.duplicate(value, usize::MAX);
        if let Some(len) = len {
            *len = if copy.is_null() { 0 } else { libc::strlen(value) };
        }
        if copy.is_null() && !value.is_null() { libc::ENOMEM } else { 0 }
    }
}

pub fn good_size(size: usize) -> usize {
    MIMALLOC.rounded_size(Request::new(size.max(1))).max(size)
}

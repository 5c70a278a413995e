//! Reading the allocator's structures, in this process or in another.

use super::plain::Zeroed;
use super::stack::{Node, Stack};

/// The memory of a process that runs on this very build of the allocator.
///
/// # Safety
/// `bytes` keeps its promise.
pub unsafe trait View {
    /// The `len` bytes at `address`, or a copy of them that is aligned to a cache line. It lasts as
    /// long as the view.
    fn bytes(&self, address: usize, len: usize) -> Option<*const u8>;

    /// Its folder in `/proc`, with a slash at the end.
    fn folder(&self) -> &[u8];

    /// The process's id.
    fn pid(&self) -> usize;
}

/// What may be read through a [`View`].
///
/// # Safety
/// It consists of atomic integers and pointers.
pub unsafe trait Viewable {}

// SAFETY: so do the allocator's structures that start as zeroes.
unsafe impl<T: Zeroed> Viewable for T {}

impl dyn View + '_ {
    /// `len` values at `address`. Links in them lead into the viewed process, so they are only good
    /// for their addresses.
    pub fn slice<T: Viewable>(&self, address: usize, len: usize) -> Option<&[T]> {
        let start =
            if address == 0 { None } else { self.bytes(address, len.checked_mul(size_of::<T>())?) };
        // SAFETY: the bytes are there and aligned, and these structures are made of atomic
        // integers.
        start.map(|start| unsafe { core::slice::from_raw_parts(start.cast(), len) })
    }

    /// One value, likewise.
    pub fn get<T: Viewable>(&self, address: usize) -> Option<&T> {
        self.slice(address, 1)?.first()
    }

    /// The nodes of a stack that nobody pops.
    pub fn nodes<'a, T: Node + Viewable>(
        &'a self,
        stack: &Stack<T>,
    ) -> impl Iterator<Item = &'a T> + use<'a, T> {
        core::iter::successors(self.get(stack.top_address()), |node| {
            self.get(Stack::address_below(*node))
        })
    }
}

/// This process. Every address that it is given comes from the allocator's own structures.
pub struct Own;

// SAFETY: those structures are never unmapped.
unsafe impl View for Own {
    fn bytes(&self, address: usize, _: usize) -> Option<*const u8> {
        Some(address as *const u8)
    }

    fn folder(&self) -> &[u8] {
        super::file::own_folder()
    }

    fn pid(&self) -> usize {
        super::file::pid()
    }
}

/// A sum that wraps, for counts that may be torn.
pub fn total(counts: impl Iterator<Item = usize>) -> usize {
    counts.fold(0, usize::wrapping_add)
}

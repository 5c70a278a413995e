//! The descriptor of a run of pages.

use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use crate::os::stack::Node;
use crate::settings::MAX_NODES;
use core::sync::atomic::AtomicU64;

/// What a run is used for, and so which layer owns its payload.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[repr(u8)]
pub enum Kind {
    /// Free pages, or a descriptor that describes nothing.
    Free,
    /// One block.
    Block,
    /// A SLUB slab.
    Slub,
    /// A SLOB span.
    Span,
    /// A SLAB slab.
    Slab,
    /// A chunk of the genalloc backend.
    Chunk,
    /// A chunk of the reserve, in a mapping of its own.
    ReserveChunk,
    /// One block of the reserve, in a mapping of its own.
    ReserveBlock,
    /// A span of a separate heap, one block of such a heap, and one that is in a mapping of its own.
    HeapSpan,
    HeapBlock,
    HeapMapping,
}

impl Kind {
    /// The [`Run::key`] of this kind on `node`.
    pub fn on(self, node: usize) -> u16 {
        (node as u16) << 8 | self as u16
    }

    /// Whether blocks lie all over the run, so that each of its pages leads to the descriptor.
    pub(super) fn is_divided(self) -> bool {
        !matches!(self, Kind::Free | Kind::Block | Kind::HeapBlock)
    }

    /// Whether the run is one block from an arena.
    #[inline(always)]
    pub fn is_block(self) -> bool {
        matches!(self, Kind::Block | Kind::HeapBlock)
    }

    /// Whether the run belongs to a separate heap.
    #[inline(always)]
    pub fn is_separate(self) -> bool {
        self as u8 >= Kind::HeapSpan as u8
    }
}

const PAYLOAD_WORDS: usize = 19;

zeroed_struct! {
    /// Describes `len` bytes at `start`. Descriptors live outside the runs, in metadata.
    ///
    /// The page allocator writes `start`, `len` and `key`. The rest belongs to whoever holds the
    /// run.
    #[repr(align(64))]
    pub struct Run {
        start: Plain<usize>,
        len: Plain<usize>,
        // The kind, under the node.
        key: Plain<u16>,
        // One more than the index of the arena that the descriptor belongs to for good; 0 for none.
        pub(super) arena: Plain<u8>,
        // It is a block, and the kernel has been asked for huge pages inside it.
        pub(super) is_advised: Plain<bool>,
        // The reclaimer's pass that last visited it.
        pub(super) visited: Plain<u32>,
        pub(super) prev: Link<Run>,
        pub(super) next: Link<Run>,
        payload: [AtomicU64; PAYLOAD_WORDS],
    }
}

const _: () = assert!(size_of::<Run>() == 192);

impl Run {
    #[inline(always)]
    pub fn start(&self) -> usize {
        self.start.get()
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len.get()
    }

    #[inline(always)]
    pub fn end(&self) -> usize {
        self.start() + self.len()
    }

    #[inline(always)]
    pub fn kind(&self) -> Kind {
        // SAFETY: the field is zero or was written by `describe`.
        unsafe { core::mem::transmute(self.key() as u8) }
    }

    #[inline(always)]
    pub fn node(&self) -> usize {
        (self.key() >> 8) as usize % MAX_NODES
    }

    /// The kind and the node, for one comparison with [`Kind::on`].
    #[inline(always)]
    pub fn key(&self) -> u16 {
        self.key.get()
    }

    #[inline(always)]
    pub fn range(&self) -> core::ops::Range<usize> {
        self.start()..self.end()
    }

    #[inline(always)]
    pub(super) fn describe(&self, start: usize, len: usize, kind: Kind, node: usize) {
        self.start.set(start);
        self.len.set(len);
        self.key.set(kind.on(node));
    }

    /// Readies the holder's part for a new holder.
    #[inline]
    pub(super) fn clear(&self) {
        self.visited.set(0);
        for word in &self.payload {
            // Relaxed: the new holder is this thread.
            word.store(0, core::sync::atomic::Ordering::Relaxed);
        }
    }

    /// The holder's own fields, which start as zeroes.
    #[inline(always)]
    pub fn payload<T: Payload>(&self) -> &T {
        const { assert!(size_of::<T>() <= 8 * PAYLOAD_WORDS && align_of::<T>() <= 8) };
        // SAFETY: it fits, and a `Payload` is valid for any bytes.
        unsafe { &*self.payload.as_ptr().cast() }
    }

    pub fn is(&self, other: &Run) -> bool {
        core::ptr::eq(self, other)
    }
}

/// The fields that the holder of a run keeps in its descriptor.
///
/// # Safety
/// The type consists of atomic integers alone.
pub unsafe trait Payload: Zeroed {}

impl Node for Run {
    /// The last payload word, which holders that use a stack leave free.
    fn below(&self) -> &AtomicU64 {
        &self.payload[PAYLOAD_WORDS - 1]
    }
}

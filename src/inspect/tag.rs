//! The layout of a checked block, on any tier:
//!
//! ```text
//! | padding for alignment | tag (32) | red zone (16) | the program's bytes | red zone (16 or more) |
//! ```

use crate::block::UNIT;
use crate::heap::ObjectCache;
use crate::page;

/// Which functions a block is from, and so which must free it.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Family {
    /// `malloc` and `free`.
    Malloc = 0,
    /// `new` and `delete`.
    New = u32::MAX,
    /// `new[]` and `delete[]`.
    NewArray = u32::MAX - 1,
    /// Another allocator's names for `new` and `delete`, which programs mix with all the others.
    Any = u32::MAX - 2,
}

/// A family, or the number of an object cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Source(pub(super) u32);

impl From<Family> for Source {
    fn from(family: Family) -> Source {
        Source(family as u32)
    }
}

impl Source {
    pub fn cache(cache: &ObjectCache) -> Source {
        Source(cache.number() as u32)
    }

    pub(super) fn is_cache(self) -> bool {
        (1..Family::Any as u32).contains(&self.0)
    }
}

pub const RED_ZONE: usize = 16;
/// How far the tag is before the program's bytes.
pub const LEAD: usize = size_of::<Tag>() + RED_ZONE;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Live,
    Quarantined,
    /// Back with the heap, which may have written over the stacks.
    Released,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Tag {
    /// Addresses of sites, or zero.
    pub allocated_by: usize,
    pub freed_by: usize,
    /// The size, over the logarithm of the alignment in the low byte.
    shape: usize,
    pub source: Source,
    /// A hash of the address, the state and the fields that we act on.
    seal: u32,
}

/// Whether `address` can be read because it is in our memory.
pub fn is_ours(address: usize) -> bool {
    page::owns(address) || page::lookup(address).is_some()
}

impl Tag {
    pub fn new(size: usize, align: usize, source: Source, allocated_by: usize) -> Tag {
        Tag {
            allocated_by,
            freed_by: 0,
            shape: size << 8 | align.ilog2() as usize,
            source,
            seal: 0,
        }
    }

    pub fn size(&self) -> usize {
        self.shape >> 8
    }

    /// How far the heap's block starts before the program's bytes.
    pub fn lead(&self) -> usize {
        crate::os::align_up(LEAD, 1 << (self.shape % 64))
    }

    #[inline]
    fn seal_for(&self, block: usize, state: State) -> u32 {
        let site = if state == State::Released { 0 } else { self.allocated_by };
        let mixed = block
            ^ self.shape.rotate_left(20)
            ^ site.rotate_left(7)
            ^ (self.source.0 as usize) << 32;
        ((mixed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32).wrapping_add(state as u32 + 1)
    }

    /// Writes the tag of `block`.
    ///
    /// # Safety
    /// The caller holds the heap's block around `block`.
    #[inline]
    pub unsafe fn write(mut self, block: usize, state: State) {
        self.seal = self.seal_for(block, state);
        // SAFETY: the caller's promise.
        unsafe { ((block - LEAD) as *mut Tag).write(self) }
    }

    /// The tag of `block`, if it has an intact one. `block` may be any address.
    #[inline]
    pub fn read(block: usize) -> Option<(Tag, State)> {
        let start = block.wrapping_sub(LEAD);
        let crosses_page = start % 4096 > 4096 - size_of::<Tag>();
        if !block.is_multiple_of(UNIT) || !is_ours(start) || crosses_page && !is_ours(block) {
            return None;
        }
        // SAFETY: the bytes are mapped and aligned.
        unsafe { Tag::read_mapped(block) }
    }

    /// As `read`.
    ///
    /// # Safety
    /// `block` is aligned, and the bytes where its tag would be are mapped.
    #[inline(always)]
    pub unsafe fn read_mapped(block: usize) -> Option<(Tag, State)> {
        // SAFETY: the caller's promise.
        let tag = unsafe { ((block - LEAD) as *const Tag).read() };
        if !(4..48).contains(&(tag.shape as u8)) || tag.size() > page::MAX_REQUEST {
            return None;
        }
        let mut states = [State::Live, State::Quarantined, State::Released].into_iter();
        states.find(|&state| tag.seal == tag.seal_for(block, state)).map(|state| (tag, state))
    }

    /// The block, live or quarantined, whose bytes or red zones hold `address`.
    pub fn around(address: usize) -> Option<(usize, Tag, State)> {
        let downwards =
            (LEAD / UNIT..=address.saturating_add(LEAD) / UNIT).rev().map(|unit| unit * UNIT);
        let mut tags = downwards.take_while(|&block| is_ours(block - LEAD)).filter_map(|block| {
            Tag::read(block)
                .filter(|tag| tag.1 != State::Released)
                .map(|(tag, state)| (block, tag, state))
        });
        tags.next().filter(|(block, tag, _)| address < block + tag.size() + RED_ZONE)
    }
}

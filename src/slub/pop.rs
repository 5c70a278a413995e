//! Taking objects from a slab while no claim is open on it, and making more of them available.

use super::erased;
use super::remote::{Links, NIL};
use super::slab::Slab;
use crate::block::mark;
use crate::os::plain::Plain;
use crate::os::{Misuse, misuse};
use crate::settings::modes::{self, HARDENED};

impl Slab {
    /// `link_more` for a slab that has been trimmed. Pieces that are still resident come first.
    #[cold]
    fn link_from_bitmap(self, mut pieces: usize) {
        while self.unlinked.get() != 0 && (pieces > 0 || self.head.get() == NIL) {
            let resident = self.unlinked.get() & !self.idle.get();
            let piece = if resident != 0 { resident } else { self.unlinked.get() }.trailing_zeros();
            self.unlinked.set(self.unlinked.get() & !(1 << piece));
            self.vacant.set(self.vacant.get() & !(1 << piece));
            for index in self.unlinked_in(piece as usize).rev() {
                let object = (index * self.class().size()) as u16;
                // SAFETY: a free object of this slab, on no list.
                unsafe {
                    self.link(object, self.head.get());
                    mark::set(self.address(object));
                }
                self.head.set(object);
                self.limit.set(self.limit.get().max(object + 1));
            }
            pieces = if resident.is_power_of_two() { 0 } else { pieces.saturating_sub(1) };
        }
        if self.unlinked.get() == 0 {
            self.release_bitmap();
        }
    }

    /// Takes up to `pieces` unlinked pieces of a slab that has not been trimmed. Gives the offsets of the
    /// first and the last of their objects.
    #[inline(always)]
    fn take_pieces(self, pieces: usize) -> Option<(usize, usize)> {
        let size = self.class().size();
        while self.unlinked.get() != 0 {
            let first = self.unlinked.get().trailing_zeros() as usize;
            let count = pieces.min((self.unlinked.get() >> first).trailing_ones() as usize);
            self.unlinked.set(self.unlinked.get() & !((((1u32 << count) - 1) << first) as u16));
            let objects = self.objects_in(first, first + count);
            if !objects.is_empty() {
                let last = (objects.end - 1) * size;
                self.limit.set(self.limit.get().max(last as u16 + 1));
                return Some((objects.start * size, last));
            }
        }
        None
    }

    /// Fills the empty own list from up to `pieces` unlinked pieces.
    fn link_more(self, pieces: usize) {
        if self.bitmap.get() != 0 {
            return self.link_from_bitmap(pieces);
        }
        let Some((mut object, last)) = self.take_pieces(pieces) else { return };
        let (base, size) = (self.0.start(), self.class().size());
        // SAFETY: a free object of this slab. Not `link`, which loads the base each time.
        let link = |object: usize, next: u16| unsafe {
            ((base + object) as *mut u16).write(next);
            mark::set(base + object);
        };
        self.head.set(object as u16);
        while object < last {
            link(object, (object + size) as u16);
            object += size;
        }
        link(last, NIL);
    }

    /// Takes one of the available objects, linking up to `pieces` more pieces if need be.
    #[inline]
    pub fn pop(self, pieces: usize) -> usize {
        if modes::any(HARDENED) {
            let object = [Plain::zero()];
            self.pop_erased(&object, pieces);
            return object[0].get();
        }
        if self.head.get() == NIL {
            self.link_more(pieces);
        }
        let object = self.head.get();
        self.head.set(self.next(object));
        self.out.set(self.out.get() + 1);
        // SAFETY: `next` has found that it is an object, and it has left the list.
        unsafe {
            if self.out.get() > self.capacity() || !mark::is_set(self.address(object)) {
                misuse(Misuse::CorruptList, self.address(object));
            }
            mark::clear(self.address(object));
        }
        self.address(object)
    }

    /// Counts a free that has missed for the vacancies. A slab that is busy gets those pieces back.
    #[cold]
    pub fn count_wary_free(self) {
        self.wary_frees.set(self.wary_frees.get().wrapping_add(1));
        while self.wary_frees.get() == 0 && self.has_vacancies() {
            self.note_use();
            self.link_from_bitmap(1);
        }
    }

    /// Gives a slab that has just been formatted a free map. `None` if there is no memory for that.
    pub fn start_free_map(self) -> Option<()> {
        self.free_map.start(self.shape())
    }

    /// Adds `objects` to the free map, and says how many they were. Aborts if it has one already.
    ///
    /// # Safety
    /// They are free objects of this slab on no list, and the caller counts them as available.
    #[inline(always)]
    pub unsafe fn add_to_free_map(self, objects: impl Iterator<Item = u16>) -> u16 {
        let added = self.free_map.add(self.shape(), objects);
        added.unwrap_or_else(|object| misuse(Misuse::DoubleFree, self.address(object)))
    }

    /// Moves the own list to the free map. Aborts if the program has written to a link or a mark.
    #[inline(never)]
    pub(super) fn map_own_list(self) {
        let (base, limit, mut head) = (self.0.start(), self.limit.get(), self.head.get());
        let pop = || {
            let object = Some(head).filter(|&object| object != NIL)?;
            let address = base + usize::from(object);
            // SAFETY: the address is in the slab, and only a free object has the mark.
            let next = if object < limit { unsafe { erased::unlink(address) } } else { None };
            head = next.unwrap_or_else(|| misuse(Misuse::CorruptList, address));
            Some(object)
        };
        // SAFETY: each has just left the list.
        unsafe { self.add_to_free_map(core::iter::from_fn(pop)) };
        self.head.set(NIL);
    }

    /// Adds the own list to the free map, or else up to `pieces` unlinked pieces.
    #[inline(never)]
    fn map_more(self, pieces: usize) {
        if self.head.get() == NIL && self.bitmap.get() != 0 {
            self.link_from_bitmap(1);
        }
        if self.head.get() != NIL {
            return self.map_own_list();
        }
        let (first, last) =
            self.take_pieces(pieces).unwrap_or_else(|| misuse(Misuse::CorruptList, self.0.start()));
        let objects = (first..last + 1).step_by(self.class().size());
        if objects.len() == self.capacity().into() {
            return self.free_map.fill(self.shape(), self.capacity());
        }
        // SAFETY: they have just left their pieces.
        unsafe { self.add_to_free_map(objects.map(|object| object as u16)) };
    }

    /// Under the hardened backend, fills `objects` with available ones. They have no link and no mark.
    #[inline(never)]
    pub fn pop_erased(self, objects: &[Plain<usize>], pieces: usize) {
        while self.head.get() != NIL || usize::from(self.free_map.count()) < objects.len() {
            self.map_more(pieces);
        }
        self.free_map.take(self.shape(), self.0.start(), objects);
        self.out.set(self.out.get() + objects.len() as u16);
    }
}

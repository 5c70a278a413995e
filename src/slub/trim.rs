//! Giving up the free pages of a frozen slab, or all of it.

use super::bitmap::{Bitmap, MOST_BITS};
use super::count::SLAB_COUNTS;
use super::erased;
use super::loose::Loose;
use super::remote::NIL;
use super::slab::{PIECE, PIECES, Slab};
use crate::budget::FreePages;
use crate::os::{Misuse, misuse};
use crate::page::{self, Run};
use crate::settings::modes::{self, HARDENED};
use core::sync::atomic::Ordering::{Acquire, SeqCst};
use core::sync::atomic::fence;

impl Slab {
    /// Takes back the `freed` objects, and returns the pages that only free objects touch to the
    /// system.
    ///
    /// It writes to no object, since after a `fork` that would copy the page. The free objects go
    /// from their lists into a bitmap, and are linked again when they are needed.
    pub fn trim(self, freed: Option<Loose>) {
        let remote = freed.as_ref().map(Loose::chain);
        let size = self.class().size();
        let remote_list = remote.into_iter().flat_map(|chain| self.list(chain.head, chain.count));
        let listed = self.list(self.head.get(), self.capacity()).chain(remote_list);
        let (mut free, mut unlinked) = ([0u64; MOST_BITS / 64], 0);
        let offsets = listed.map(usize::from).chain(self.free_map.objects(self.shape()));
        for index in offsets.map(|object| object / size).chain(self.unlinked_objects()) {
            if free[index / 64] >> (index % 64) & 1 != 0 {
                misuse(Misuse::DoubleFree, self.address((index * size) as u16));
            }
            free[index / 64] |= 1 << (index % 64);
            unlinked |= 1 << (index * size / PIECE);
        }
        let touching = |piece: usize| piece * PIECE / size..self.objects_in(piece, piece + 1).end;
        let is_idle =
            |piece: &usize| touching(*piece).all(|index| free[index / 64] >> (index % 64) & 1 != 0);
        let idle = (0..PIECES).filter(is_idle).fold(0u16, |all, piece| all | 1 << piece);
        let due = self.pages.age(idle.into(), true);
        if due != 0 && modes::any(HARDENED) {
            let mut checked = 0;
            for piece in (0..PIECES).filter(|piece| idle >> piece & 1 != 0) {
                for index in touching(piece).start.max(checked)..touching(piece).end {
                    // SAFETY: the object is free.
                    unsafe { erased::check(self.0.start() + index * size, size) };
                }
                checked = touching(piece).end;
            }
        }
        let is_needed = due != 0 || remote.is_some();
        let bitmap = || self.bitmap().or_else(|| Bitmap::new(self.capacity().into()));
        if let Some(bitmap) = is_needed.then(bitmap).flatten() {
            bitmap.copy_from(&free);
            self.bitmap.set(bitmap.address());
            self.unlinked.set(unlinked);
            self.idle.set(idle);
            // One that was vacant stays so, even if a new object now reaches into it.
            self.vacant.set((idle | self.vacant.get()) & unlinked);
            let in_use = (PIECES - (!idle).leading_zeros() as usize) * PIECE;
            self.limit.set(usize::from(self.limit.get()).min(in_use.max(1)) as u16);
            self.head.set(NIL);
            self.free_map.clear(self.shape());
            self.out.set(self.out.get().saturating_sub(remote.map_or(0, |chain| chain.count)));
            // Pairs with `start_batch`. The Acquire pairs with `end_batch`.
            fence(SeqCst);
            if self.batches.load(Acquire) != 0 {
                return;
            }
            // SAFETY: no live object and no link is in these pieces, and the slab is frozen for us.
            self.pages.note_discarded(unsafe {
                FreePages::discard(self.0, if due == 0 { 0 } else { idle.into() })
            });
        } else if let Some(objects) = freed {
            objects.take_back();
        }
        self.trimmed_out.set(self.out.get());
    }

    /// Ends the life of an empty, frozen slab as one of its class. It can be formatted again.
    pub fn retire(self) -> &'static Run {
        if modes::any(HARDENED) {
            self.erase();
        }
        self.limit.set(0);
        self.release_bitmap();
        self.pages.forget();
        SLAB_COUNTS.add(self.class(), -1);
        self.0
    }

    /// Under the hardened backend, leaves an empty slab with only zeroes, or with what the program has
    /// written to it since it freed the objects.
    #[cold]
    fn erase(self) {
        self.map_own_list();
        if self.free_map.count() < self.capacity() {
            let used = PIECES - self.vacant.get().leading_zeros() as usize;
            let (start, size) = (self.0.start(), self.class().size());
            let end = usize::from(self.limit.get())
                .max(used * PIECE)
                .min(usize::from(self.capacity()) * size);
            // SAFETY: the slab is empty.
            unsafe { erased::unlink_all(start..start + end, size) };
        }
        self.free_map.end(self.shape());
        page::note_used(self.0.range());
    }
}

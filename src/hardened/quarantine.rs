//! The free objects of one size class that a thread withholds from SLUB: a ring in which they wait,
//! and behind that a queue of those that are *ready*. An allocation draws at random from the front
//! of the queue. They come from SLUB and go back to it in batches.

use crate::block::Class;
use crate::os::plain::{Plain, zeroed_struct};

const LONGEST_WAIT: usize = 16;
const PLACES: usize = 64;

zeroed_struct! {
    /// It is guarded as a thread's caches are. `back - front <= most < PLACES`, and
    /// `hand <= last_place < LONGEST_WAIT`.
    pub struct Quarantine {
        // The blocks that have left the queue, and those that have joined it.
        front: Plain<usize>,
        back: Plain<usize>,
        most: Plain<usize>,
        // One less than the blocks that a draw is from, which are a power of two.
        spread: Plain<usize>,
        // The ring's place for the next block, and its last, which is one less than a power of two.
        hand: Plain<usize>,
        last_place: Plain<usize>,
        waiting: [Plain<usize>; LONGEST_WAIT],
        ready: [Plain<usize>; PLACES],
    }
}

#[inline(always)]
fn own(field: &Plain<usize>) -> usize {
    // SAFETY: only the thread that has the quarantine writes it.
    unsafe { field.get_own() }
}

impl Quarantine {
    /// Until this has been called, it gives and takes nothing. Larger blocks get less, since each
    /// keeps its pages resident and cools the processor's caches. Set by the real programs.
    pub fn start(&self, class: Class) {
        if self.most.get() != 0 {
            return;
        }
        let (wait, choices, most) = match class.size() {
            ..=48 => (LONGEST_WAIT, 16, PLACES - 1),
            49..=256 => (LONGEST_WAIT, 8, PLACES - 1),
            257..=2048 => (8, 8, 24),
            _ => (1, 4, 6),
        };
        self.last_place.set(wait - 1);
        self.spread.set(choices - 1);
        self.most.set(most);
    }

    #[inline(always)]
    fn count(&self) -> usize {
        self.back.get() - self.front.get()
    }

    #[inline(always)]
    fn place(&self, number: usize) -> &Plain<usize> {
        &self.ready[number % PLACES]
    }

    /// The places of up to `count` blocks from number `first` on, as far as they lie in a row.
    #[inline(always)]
    fn places(&self, first: usize, count: usize) -> &[Plain<usize>] {
        let rest = &self.ready[first % PLACES..];
        &rest[..count.min(rest.len())]
    }

    /// One of the first blocks, if there are enough.
    #[inline(always)]
    pub fn draw(&self, random: impl FnOnce() -> usize) -> Option<usize> {
        let (front, spread) = (own(&self.front), own(&self.spread));
        (own(&self.back) - front > spread).then(|| self.take(front, random() & spread))
    }

    /// The same from however few there are, for a process that is out of memory.
    pub fn draw_any(&self, random: usize) -> Option<usize> {
        let depth = (random & self.spread.get()).checked_rem(self.count())?;
        Some(self.take(self.front.get(), depth))
    }

    #[inline(always)]
    fn take(&self, front: usize, depth: usize) -> usize {
        let (first, place) = (self.place(front).get(), self.place(front + depth));
        let block = place.get();
        place.set(first);
        self.front.set(front + 1);
        block
    }

    /// Has an erased block wait, and the one that has waited longest become ready. False if there is
    /// no room for that.
    #[inline(always)]
    pub fn put(&self, block: usize) -> bool {
        let (back, hand) = (own(&self.back), own(&self.hand));
        if back - own(&self.front) >= own(&self.most) {
            return false;
        }
        // SAFETY: the hand is in the ring.
        let place = unsafe { self.waiting.get_unchecked(hand) };
        let oldest = place.get();
        place.set(block);
        self.hand.set((hand + 1) & own(&self.last_place));
        self.place(back).set(oldest);
        self.back.set(back + usize::from(oldest != 0));
        true
    }

    /// Has `get` fill places with ready blocks, until there are enough to draw from or it gives none.
    /// If the `shunned` one comes, that waits again.
    #[inline(always)]
    pub fn refill(&self, shunned: usize, get: impl Fn(&[Plain<usize>]) -> usize) {
        let wanted = self.most.get() - self.most.get() / 4;
        while self.count() <= self.spread.get() {
            let places = self.places(self.back.get(), wanted - self.count());
            let new @ 1.. = get(places) else { return };
            self.back.add(new);
            if shunned != 0
                && let Some(place) = places[..new].iter().find(|place| place.get() == shunned)
            {
                place.set(places[new - 1].get());
                self.back.sub(1);
                self.put(shunned);
            }
        }
    }

    /// Has `release` take the first ready blocks, until only `kept` are left.
    #[inline(always)]
    fn shorten(&self, kept: usize, release: impl Fn(&[Plain<usize>])) {
        while self.count() > kept {
            let places = self.places(self.front.get(), self.count() - kept);
            self.front.add(places.len());
            release(places);
        }
    }

    /// Has `release` take a batch, if [`put`](Self::put) would fail.
    #[inline(always)]
    pub fn make_room(&self, release: impl Fn(&[Plain<usize>])) {
        if self.count() >= self.most.get() {
            self.shorten(self.spread.get() + 1 + self.most.get() / 8, release);
        }
    }

    /// Has `release` take all the blocks, and gives the latest that was waiting. It must then be started
    /// again.
    pub fn drain(&self, release: impl Fn(&[Plain<usize>])) -> Option<usize> {
        // An unused quarantine's page stays untouched.
        if self.most.get() == 0 {
            return None;
        }
        self.shorten(0, &release);
        let latest = self.waiting[self.hand.get().wrapping_sub(1) & self.last_place.get()].get();
        for place in self.waiting.iter().filter(|place| place.get() != 0) {
            release(core::slice::from_ref(place));
            place.set(0);
        }
        for count in
            [&self.front, &self.back, &self.most, &self.spread, &self.hand, &self.last_place]
        {
            count.set(0);
        }
        Some(latest).filter(|&latest| latest != 0)
    }
}

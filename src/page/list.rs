//! Lists of runs, and lists of runs by size.

use super::run::Run;
use crate::os::plain::{Link, Plain, zeroed_struct};

zeroed_struct! {
    /// A circular list through the descriptors' links. A run is on at most one.
    pub struct List {
        head: Link<Run>,
    }
}

fn linked(link: &Link<Run>) -> &'static Run {
    // SAFETY: `push_back` sets both links of every run on a list.
    unsafe { link.get().unwrap_unchecked() }
}

/// Marks `run` as visited, unless it has been by this pass or by one that started meanwhile.
fn is_new_to(run: &Run, pass: u32) -> bool {
    let is_new = run.visited.get().wrapping_sub(pass) >= 1024;
    if is_new {
        run.visited.set(pass);
    }
    is_new
}

impl List {
    #[inline]
    pub fn front(&self) -> Option<&'static Run> {
        self.head.get()
    }

    pub fn back(&self) -> Option<&'static Run> {
        self.front()?.prev.get()
    }

    #[inline]
    pub fn push_back(&self, run: &'static Run) {
        let (prev, next) = match self.front() {
            Some(head) => (linked(&head.prev), head),
            None => {
                self.head.set(Some(run));
                (run, run)
            }
        };
        run.prev.set(Some(prev));
        run.next.set(Some(next));
        prev.next.set(Some(run));
        next.prev.set(Some(run));
    }

    #[inline]
    pub fn push_front(&self, run: &'static Run) {
        self.push_back(run);
        self.head.set(Some(run));
    }

    /// Removes `run`, which is on this list.
    #[inline]
    pub fn remove(&self, run: &'static Run) {
        let (prev, next) = (linked(&run.prev), linked(&run.next));
        prev.next.set(Some(next));
        next.prev.set(Some(prev));
        if self.front().is_some_and(|head| head.is(run)) {
            self.head.set((!next.is(run)).then_some(next));
        }
    }

    pub fn pop_front(&self) -> Option<&'static Run> {
        self.front().inspect(|run| self.remove(run))
    }

    /// The first of at most `probes` runs that `accept` takes. The list is rotated so that the
    /// next search starts where this one ended.
    #[inline]
    pub fn next_fit<T>(
        &self,
        probes: usize,
        mut accept: impl FnMut(&'static Run) -> Option<T>,
    ) -> Option<T> {
        let first = self.front()?;
        let mut run = first;
        for _ in 0..probes {
            if let Some(found) = accept(run) {
                return Some(found);
            }
            run = linked(&run.next);
            self.head.set(Some(run));
            if run.is(first) {
                break;
            }
        }
        None
    }

    /// The front run, unless the reclaimer's pass `pass` has had it. It moves to the back, so a
    /// pass goes once round the list, and can stop and go on at any point.
    pub fn visit_front(&self, pass: u32) -> Option<&'static Run> {
        let run = self.front().filter(|run| is_new_to(run, pass))?;
        self.head.set(Some(linked(&run.next)));
        Some(run)
    }

    /// The same the other way round, for a list that grows at the front.
    pub fn visit_back(&self, pass: u32) -> Option<&'static Run> {
        self.back().filter(|run| is_new_to(run, pass)).inspect(|&run| self.head.set(Some(run)))
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static Run> + use<> {
        let head = self.front();
        let after =
            move |run: &&'static Run| Some(linked(&run.next)).filter(|n| !n.is(head.unwrap_or(n)));
        core::iter::successors(head, after)
    }
}

/// How many bins there are.
pub const BINS: usize = 128;

/// The bin of a size: exact below 16, then eight for each doubling; the last takes the rest.
#[inline(always)]
pub const fn bin_of(size: usize) -> usize {
    let shift = (size | 8).ilog2() as usize - 3;
    let bin = shift * 8 + (size >> shift);
    if bin < BINS { bin } else { BINS - 1 }
}

/// The least size whose [`bin_of`] is `bin`.
#[inline(always)]
pub const fn least_in_bin(bin: usize) -> usize {
    if bin < 8 { bin } else { (8 + bin % 8) << (bin / 8 - 1) }
}

const _: () = {
    let mut bin = 1;
    while bin < BINS {
        assert!(bin_of(least_in_bin(bin)) == bin && bin_of(least_in_bin(bin) - 1) == bin - 1);
        bin += 1;
    }
};

zeroed_struct! {
    /// A bit for each bin that is not empty.
    pub struct Occupied {
        words: [Plain<u64>; 2],
    }
}

impl Occupied {
    #[inline(always)]
    pub fn set(&self, bin: usize, occupied: bool) {
        let word = &self.words[bin / 64 % 2];
        word.set(word.get() & !(1 << (bin % 64)) | u64::from(occupied) << (bin % 64));
    }

    #[inline(always)]
    fn bits(&self) -> u128 {
        u128::from(self.words[1].get()) << 64 | u128::from(self.words[0].get())
    }

    /// The lowest occupied bin from `bin` on.
    #[inline(always)]
    pub fn first_from(&self, bin: usize) -> Option<usize> {
        let bits = self.bits().checked_shr(bin as u32)?;
        (bits != 0).then(|| (bin + bits.trailing_zeros() as usize) % BINS)
    }

    /// The occupied bins from `bin` on, highest first.
    pub fn down_to(&self, bin: usize) -> impl Iterator<Item = usize> + use<> {
        let mut bits = self.bits() >> bin << bin;
        core::iter::from_fn(move || bits.checked_ilog2().inspect(|bin| bits ^= 1 << bin))
            .map(|bin| bin as usize)
    }
}

zeroed_struct! {
    /// Runs sorted into bins by a size of the holder's choosing.
    pub struct Bins {
        pub occupied: Occupied,
        lists: [List; BINS],
    }
}

impl Bins {
    pub fn list(&self, bin: usize) -> &List {
        &self.lists[bin % BINS]
    }

    #[inline]
    pub fn insert(&self, bin: usize, run: &'static Run) {
        self.list(bin).push_front(run);
        self.occupied.set(bin, true);
    }

    #[inline]
    pub fn remove(&self, bin: usize, run: &'static Run) {
        self.list(bin).remove(run);
        if self.list(bin).front().is_none() {
            self.occupied.set(bin, false);
        }
    }

    /// The lists of the occupied bins from `bin` on, highest first.
    pub fn lists_down_to(&self, bin: usize) -> impl Iterator<Item = &List> {
        self.occupied.down_to(bin).map(|bin| self.list(bin))
    }

    pub fn runs(&self) -> impl Iterator<Item = &'static Run> {
        self.lists_down_to(0).flat_map(List::iter)
    }

    /// Next fit in each occupied bin from `bin` up, with few probes in each, so that the time does
    /// not depend on how many runs there are.
    #[inline]
    pub fn search<T>(
        &self,
        mut bin: usize,
        mut accept: impl FnMut(&'static Run) -> Option<T>,
    ) -> Option<T> {
        loop {
            bin = self.occupied.first_from(bin)?;
            let probes = if bin == BINS - 1 { usize::MAX } else { 4 };
            if let Some(found) = self.list(bin).next_fit(probes, &mut accept) {
                return Some(found);
            }
            bin += 1;
        }
    }

    #[cfg(any(test, feature = "unstable-internals"))]
    pub fn iter(&self) -> impl Iterator<Item = (usize, &'static Run)> {
        (0..BINS).flat_map(|bin| self.list(bin).iter().map(move |run| (bin, run)))
    }
}

//! What one thread withholds from the tiers, and its random numbers. They lie in metadata, out of a
//! block's reach. To the statistics, such a block is free.

use super::quarantine::Quarantine;
use crate::block::{Class, PerClass};
use crate::os::discard::discard_within;
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::{secret, sys};
use crate::page::{Kind, meta};
use crate::thread::{Thread, gate};

/// The large blocks that wait, and the resident bytes that they may have beside the latest.
const LARGE_WAIT: usize = 8;
const LARGE_BYTES: usize = 256 << 10;

zeroed_struct! {
    pub struct Lists {
        random: Plain<usize>,
        // The key of the slabs on the thread's node.
        pub slab_key: Plain<u16>,
        // For each class, and for large blocks: the latest, if its wait has been cut short. The next
        // allocation must not give it.
        pub shunned: PerClass<Plain<usize>>,
        pub shunned_large: Plain<usize>,
        // The oldest first, each with its resident bytes; then zeroes.
        large: [[Plain<usize>; 2]; LARGE_WAIT],
        quarantines: PerClass<Quarantine>,
    }
}

impl Lists {
    #[inline(always)]
    fn at(address: &Plain<usize>) -> Option<&'static Lists> {
        // SAFETY: it is zero or metadata.
        unsafe { (address.get() as *const Lists).as_ref() }
    }

    /// Those of `thread`, whose record the caller has.
    pub fn of(thread: &Thread) -> Option<&'static Lists> {
        Lists::at(&thread.withheld.lists)
    }

    /// The same, unless they must first be prepared.
    #[inline(always)]
    pub fn prepared(thread: &Thread) -> Option<&'static Lists> {
        Lists::at(&thread.withheld.prepared)
    }

    /// Those of the calling thread, which is inside, for its node and its process.
    #[inline(always)]
    pub fn prepare(me: &Thread) -> Option<&'static Lists> {
        #[cold]
        fn prepare(me: &Thread) -> Option<&'static Lists> {
            let lists = Lists::of(me).or_else(meta::new)?;
            let address = core::ptr::from_ref(lists) as usize;
            for seed in [address, gate::birth_order() as usize, sys::now_us() as usize] {
                lists.random.set(secret::hash(lists.random.get() ^ seed));
            }
            lists.slab_key.set(Kind::Slub.on(me.node.get()));
            me.withheld.lists.set(address);
            me.withheld.prepared.set(address);
            Some(lists)
        }
        Lists::prepared(me).or_else(|| prepare(me))
    }

    /// The next random number. The caller has seen that the gate is not that of a new child.
    #[inline(always)]
    pub fn random(&self) -> usize {
        const STEP: usize = 0x9e37_79b9_7f4a_7c15;
        let state = self.random.get().wrapping_add(STEP);
        self.random.set(state);
        secret::fold(state, state ^ STEP)
    }

    #[inline(always)]
    pub fn quarantine(&self, class: Class) -> &Quarantine {
        &self.quarantines[class.index()]
    }

    /// Returns the pages of the quarantines, which have all been drained.
    pub fn discard_quarantines(&self) {
        let quarantines = self.quarantines.as_ptr_range();
        // SAFETY: a quarantine that has been drained needs none of its words, and may have any of them zero.
        unsafe { discard_within(quarantines.start as usize..quarantines.end as usize) };
    }

    /// Takes out the large block that has waited longest.
    pub fn take_large(&self, thread: &Thread) -> Option<usize> {
        let [oldest, bytes] = self.large[0].each_ref().map(Plain::get);
        let words = self.large.as_flattened();
        let later = words[2..].iter().map(Plain::get).chain([0; 2]);
        words.iter().zip(later).for_each(|(word, value)| word.set(value));
        thread.withheld.bytes.sub(bytes);
        Some(oldest).filter(|&block| block != 0)
    }

    /// Takes a large block that has been erased, and has `release` take those that have waited enough.
    pub fn put_large(&self, thread: &Thread, block: usize, bytes: usize, release: impl Fn(usize)) {
        let is_over = || {
            let held: usize = self.large.iter().map(|entry| entry[1].get()).sum();
            held > LARGE_BYTES || self.large[LARGE_WAIT - 1][0].get() != 0
        };
        while is_over() {
            self.take_large(thread).into_iter().for_each(&release);
        }
        if let Some([place, its_bytes]) = self.large.iter().find(|entry| entry[0].get() == 0) {
            place.set(block);
            its_bytes.set(bytes);
            thread.withheld.bytes.add(bytes);
        }
    }
}

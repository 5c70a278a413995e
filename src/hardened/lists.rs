//! What one thread withholds from the tiers: for each size class a quarantine, and behind that the blocks
//! that are *ready*, from which an allocation draws one at random. They lie in metadata, out of a
//! block's reach.
//!
//! To the statistics, such a block is free.

use crate::block::{Class, PerClass};
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::{secret, sys};
use crate::page::meta;
use crate::thread::{Thread, gate};

const LONGEST_WAIT: usize = 16;
const MOST_READY: usize = 32;
/// The large blocks that wait, and the resident bytes that they may have beside the latest.
const LARGE_WAIT: usize = 8;
const LARGE_BYTES: usize = 1 << 20;

/// For how many frees of its class a block waits, and the fewest blocks that a draw is from. Larger ones
/// get less, since each keeps its pages resident.
#[inline(always)]
fn terms(class: Class) -> (usize, usize) {
    match class.size() {
        ..=256 => (LONGEST_WAIT, MOST_READY / 2),
        257..=2048 => (8, 8),
        _ => (2, 4),
    }
}

zeroed_struct! {
    #[repr(C)]
    struct OfClass {
        hand: Plain<u8>,
        count: Plain<u8>,
        waiting: [Plain<usize>; LONGEST_WAIT],
        ready: [Plain<usize>; MOST_READY],
    }
}

zeroed_struct! {
    pub struct Lists {
        random: Plain<usize>,
        // That of the process in which `random` was seeded.
        generation: Plain<u32>,
        // The oldest first, each with its resident bytes; then zeroes.
        large: [[Plain<usize>; 2]; LARGE_WAIT],
        classes: PerClass<OfClass>,
    }
}

impl Lists {
    /// Those of `thread`, whose record the caller has.
    #[inline(always)]
    pub fn of(thread: &Thread) -> Option<&'static Lists> {
        // SAFETY: it is zero or metadata.
        unsafe { (thread.withheld.lists.get() as *const Lists).as_ref() }
    }

    pub fn make(thread: &Thread) -> Option<&'static Lists> {
        Lists::of(thread).or_else(|| {
            meta::new().inspect(|&lists| {
                thread.withheld.lists.set(core::ptr::from_ref::<Lists>(lists) as usize)
            })
        })
    }

    /// A random number below `bound`. The child of a `fork` goes its own way.
    #[inline(always)]
    pub fn below(&self, bound: usize) -> usize {
        #[cold]
        fn seed(lists: &Lists) {
            lists.generation.set(gate::generation());
            let moment = secret::hash(sys::now_us() as usize ^ core::ptr::from_ref(lists) as usize);
            lists.random.set(secret::hash(lists.random.get() ^ moment));
        }
        if self.generation.get() != gate::generation() {
            seed(self);
        }
        self.random.add(0x9e37_79b9_7f4a_7c15);
        (secret::fold(self.random.get(), secret::hash(self.random.get())) as u32 as usize * bound)
            >> u32::BITS
    }

    /// A ready block of `class`, once `get` has brought enough of them. With `even_if_few`, any will do.
    #[inline(always)]
    pub fn draw(
        &self,
        thread: &Thread,
        class: Class,
        even_if_few: bool,
        get: impl Fn() -> Option<usize>,
    ) -> Option<usize> {
        let own = &self.classes[class.index()];
        let mut count = usize::from(own.count.get());
        while count < terms(class).1 {
            let Some(block) = get() else { break };
            // SAFETY: the block has just left its slab, and begins with its link there.
            unsafe { (block as *mut u16).write(0) };
            thread.slub.count_calls(class, -1, 0);
            thread.withheld.bytes.add(class.size());
            own.ready[count % MOST_READY].set(block);
            count += 1;
            own.count.set(count as u8);
        }
        if count < terms(class).1 && !even_if_few || count == 0 {
            return None;
        }
        let (place, last) =
            (&own.ready[self.below(count) % MOST_READY], own.ready[(count - 1) % MOST_READY].get());
        let block = place.get();
        place.set(last);
        own.count.set(count as u8 - 1);
        thread.slub.count_calls(class, 1, 0);
        thread.withheld.bytes.sub(class.size());
        Some(block)
    }

    /// Takes a block of `class` that has been erased, and gives any that is to go back to its slab.
    #[inline(always)]
    pub fn put(&self, thread: &Thread, class: Class, block: usize) -> Option<usize> {
        let (own, (wait, fewest)) = (&self.classes[class.index()], terms(class));
        let (hand, count) =
            (usize::from(own.hand.get()) % LONGEST_WAIT, usize::from(own.count.get()));
        let oldest = own.waiting[hand].get();
        own.waiting[hand].set(block);
        own.hand.set(((hand + 1) & (wait - 1)) as u8);
        if oldest != 0 && count >= 2 * fewest {
            return Some(oldest);
        }
        if oldest != 0 {
            own.ready[count % MOST_READY].set(oldest);
            own.count.set(count as u8 + 1);
        }
        thread.slub.count_calls(class, 0, 1);
        thread.withheld.bytes.add(class.size());
        None
    }

    fn take_large(&self, thread: &Thread) -> Option<usize> {
        let [oldest, bytes] = self.large[0].each_ref().map(Plain::get);
        let later =
            self.large[1..].iter().map(|entry| entry.each_ref().map(Plain::get)).chain([[0; 2]]);
        self.large
            .iter()
            .zip(later)
            .for_each(|(to, [block, bytes])| (_, _) = (to[0].set(block), to[1].set(bytes)));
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

    /// Takes out every block. `release` gets each, with its class if it has one.
    pub fn drain(&self, thread: &Thread, release: impl Fn(usize, Option<Class>)) {
        for class in Class::all() {
            let own = &self.classes[class.index()];
            let ready = &own.ready[..usize::from(own.count.get()).min(MOST_READY)];
            for place in own.waiting.iter().chain(ready).filter(|place| place.get() != 0) {
                own.count.set(0);
                release(place.take(), Some(class));
            }
        }
        core::iter::from_fn(|| self.take_large(thread)).for_each(|block| release(block, None));
        thread.withheld.bytes.set(0);
    }
}

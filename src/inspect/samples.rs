//! What the sampled blocks add up to, for each stack and name of a thread.
//!
//! The command of any later version reads these records while the process does nothing for it. So
//! their first fields, and the length of a stack, stay as they are.

use super::stack::{DEPTH, Site, Sum};
use crate::os::arch::syscall;
use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use crate::os::stack::{Node, Stack};
use crate::os::view::{Own, View};
use crate::page::meta;
use crate::thread::{self, Thread};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};

/// Counts of blocks are kept in these fractions.
pub const PARTS: usize = 16;
/// A stack tells this many threads apart. Some programs give each of their short threads a new name.
const MOST_NAMES: usize = 64;

zeroed_struct! {
    #[repr(C)]
    pub struct Samples {
        next: Plain<usize>,
        // The address of the stack's return addresses, innermost first, then zeroes.
        frames: Plain<usize>,
        pub live: Sum,
        pub total: Sum,
        // The thread's name, padded with zeroes, or else one more than its id.
        name: [Plain<u64>; 2],
        id: Plain<usize>,
        // The next record of the same stack, and the number of the profile that this one is in.
        sibling: Link<Samples>,
        epoch: Plain<usize>,
        link: AtomicU64,
    }
}

impl Node for Samples {
    fn below(&self) -> &AtomicU64 {
        &self.link
    }
}

/// The address of the newest record. Release pairs with the Acquire in `all` and `start_afresh`.
pub static FIRST: AtomicUsize = AtomicUsize::new(0);
/// Relaxed: a sample that is taken as it changes may count for either profile.
static EPOCH: AtomicUsize = AtomicUsize::new(0);
/// The records of earlier profiles that had live blocks when the last one ended, and those that had none.
static ENDED: Stack<Samples> = Zeroed::ZERO;
static SPARE: Stack<Samples> = Zeroed::ZERO;
/// A sandbox may forbid the call that gives a thread's name.
pub static SPARES_NAMES: Plain<bool> = Plain::zero();

/// Who has allocated.
pub enum Caller {
    Named([u8; 16]),
    /// Zero for the first thread of the process.
    Numbered(u32),
    Unknown,
}

/// Whether any block may have been sampled.
pub fn exist() -> bool {
    FIRST.load(Relaxed) | EPOCH.load(Relaxed) != 0
}

/// Begins a new profile, and reuses the old records that no live block leads to. A sample that is being
/// taken meanwhile may count for the wrong stack.
pub fn start_afresh() {
    // Acquire pairs with the Release in `here`.
    let first @ 1.. = FIRST.swap(0, Acquire) else { return };
    EPOCH.fetch_add(1, Relaxed);
    let old = Stack::default();
    let ended = core::iter::from_fn(|| ENDED.pop());
    Samples::starting_at(&Own, first).chain(ended).for_each(|record| old.push(record));
    while let Some(record) = old.pop() {
        if record.live.get().0 == 0 { &SPARE } else { &ENDED }.push(record);
    }
}

fn calling_thread() -> ([u64; 2], usize) {
    let mut name = [0u64; 2];
    if SPARES_NAMES.get() {
        return (name, thread::current().and_then(Thread::id).map_or(0, |id| id as usize + 1));
    }
    let args = [libc::PR_GET_NAME as usize, name.as_mut_ptr() as usize, 0, 0, 0, 0];
    // SAFETY: the kernel writes 16 bytes.
    unsafe { syscall(libc::SYS_prctl, args) };
    (name, 0)
}

impl Samples {
    /// The record for the caller's stack and thread.
    pub fn here() -> Option<&'static Samples> {
        let (site, epoch) = (Site::here(DEPTH), EPOCH.load(Relaxed));
        // SAFETY: it is zero or the address of a record. Acquire pairs with the Release below.
        let first = unsafe { (site.samples.load(Acquire) as *const Samples).as_ref() };
        let first = first.filter(|first| {
            (first.epoch.get(), first.frames.get()) == (epoch, site.frames_address())
        });
        // Bounded, since records that are reused meanwhile may form a circle.
        let known =
            || core::iter::successors(first, |record| record.sibling.get()).take(2 * MOST_NAMES);
        let find = |caller| {
            known()
                .find(|record| (record.name.each_ref().map(Plain::get), record.id.get()) == caller)
        };
        let caller = calling_thread();
        let caller = if find(caller).is_none() && known().count() >= MOST_NAMES {
            ([0; 2], 0)
        } else {
            caller
        };
        find(caller).or_else(|| {
            let record = SPARE.pop().or_else(meta::new)?;
            let (blocks, bytes) = record.total.get();
            record.total.sub(blocks, bytes);
            record.frames.set(site.frames_address());
            record.name.iter().zip(caller.0).for_each(|(to, from)| to.set(from));
            record.id.set(caller.1);
            record.sibling.set(first);
            record.epoch.set(epoch);
            // After a race, a stack and a name have two records, and readers add them up.
            site.samples.store(record as *const Samples as usize, Release);
            let link = |first: usize| {
                record.next.set(first);
                Some(record as *const Samples as usize)
            };
            _ = FIRST.fetch_update(Release, Relaxed, link);
            Some(record)
        })
    }

    /// The records of the process in `view`, whose `FIRST` is at `first`. Each clone gives the same.
    pub fn all(view: &dyn View, first: usize) -> impl Iterator<Item = &Samples> + Clone {
        // Acquire pairs with the Release in `here`.
        Samples::starting_at(
            view,
            view.get::<AtomicUsize>(first).map_or(0, |first| first.load(Acquire)),
        )
    }

    /// The record at `address`, if that is not zero, and the older ones of its profile.
    fn starting_at(view: &dyn View, address: usize) -> impl Iterator<Item = &Samples> + Clone {
        core::iter::successors(view.get(address), |record: &&Samples| view.get(record.next.get()))
    }

    pub fn frames<'a>(&self, view: &'a dyn View) -> impl Iterator<Item = usize> + use<'a> {
        let frames = view.slice::<Plain<usize>>(self.frames.get(), DEPTH).unwrap_or_default();
        frames.iter().map(Plain::get).take_while(|&frame| frame != 0)
    }

    pub fn caller(&self) -> Caller {
        let name = u128::from(self.name[1].get()) << 64 | u128::from(self.name[0].get());
        match (name, self.id.get()) {
            (0, 0) => Caller::Unknown,
            (0, id) => Caller::Numbered((id - 1) as u32),
            _ => Caller::Named(name.to_le_bytes()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use core::ptr::eq;

    #[test]
    fn a_new_profile_reuses_the_records_without_live_blocks() {
        let afresh = || {
            start_afresh();
            Samples::here().unwrap()
        };
        let first = afresh();
        first.live.add(PARTS, 100);
        first.total.add(PARTS, 100);
        let second = afresh();
        assert!(!eq(first, second) && eq(afresh(), second));
        first.live.sub(PARTS, 100);
        second.live.add(PARTS, 100);
        assert!(eq(afresh(), first) && first.total.get() == (0, 0));
        assert_eq!(Samples::all(&Own, &raw const FIRST as usize).count(), 1);
    }
}

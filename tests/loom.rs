//! Model checks of the lock-free code. The modules are the real files, compiled against loom's
//! atomics. Each model also runs with its Acquires or its Releases relaxed, and must then fail.
#![allow(dead_code, reason = "the models use a part of each module")]

#[path = "../src/genalloc/bitmap.rs"]
mod bitmap;
#[path = "../src/thread/reach.rs"]
mod reach;
#[path = "../src/slub/remote.rs"]
mod remote;
#[path = "../src/os/stack.rs"]
mod stack;
#[path = "../src/slub/word.rs"]
mod word;

mod os {
    pub(crate) use super::{atomic, plain};
}

mod plain {
    /// # Safety
    /// Stands in for the real trait, and nothing relies on it.
    pub unsafe trait Zeroed {}
}

mod atomic {
    pub use std::sync::atomic::Ordering;
    use std::sync::atomic::Ordering::*;

    thread_local! {
        /// The half of each ordering that is dropped. loom runs a model's threads on one thread.
        pub static WEAKENED: std::cell::Cell<Option<Ordering>> = const { std::cell::Cell::new(None) };
    }

    pub use loom::sync::atomic::AtomicU8;

    pub fn local_add<const AT: usize, const N: i8>(byte: &AtomicU8) {
        byte.store(byte.load(Relaxed).wrapping_add_signed(N), Relaxed);
    }

    pub fn is_below(word: &AtomicU64, bound: u64) -> bool {
        word.load(Acquire) < bound
    }

    pub unsafe fn load_own(word: &AtomicU64) -> u64 {
        word.load(Relaxed)
    }

    /// Together, this and the reclaimer's heavy fence do what a full fence on each side does.
    pub fn light_fence() {
        if WEAKENED.get() != Some(SeqCst) {
            loom::sync::atomic::fence(SeqCst);
        }
    }

    fn weak(order: Ordering) -> Ordering {
        match (order, WEAKENED.get()) {
            (AcqRel, Some(Acquire)) => Release,
            (AcqRel, Some(Release)) => Acquire,
            (order, Some(weakened)) if order == weakened => Relaxed,
            _ => order,
        }
    }

    #[derive(Default)]
    pub struct AtomicU64(loom::sync::atomic::AtomicU64);

    impl AtomicU64 {
        pub fn new(value: u64) -> Self {
            Self(loom::sync::atomic::AtomicU64::new(value))
        }
        pub fn load(&self, order: Ordering) -> u64 {
            self.0.load(weak(order))
        }
        pub fn store(&self, value: u64, order: Ordering) {
            self.0.store(value, weak(order))
        }
        pub fn swap(&self, value: u64, order: Ordering) -> u64 {
            self.0.swap(value, weak(order))
        }
        pub fn fetch_or(&self, value: u64, order: Ordering) -> u64 {
            self.0.fetch_or(value, weak(order))
        }
        pub fn fetch_and(&self, value: u64, order: Ordering) -> u64 {
            self.0.fetch_and(value, weak(order))
        }
        pub fn compare_exchange(
            &self,
            old: u64,
            new: u64,
            set: Ordering,
            get: Ordering,
        ) -> Result<u64, u64> {
            self.0.compare_exchange(old, new, weak(set), weak(get))
        }
        pub fn fetch_update(
            &self,
            set: Ordering,
            get: Ordering,
            change: impl FnMut(u64) -> Option<u64>,
        ) -> Result<u64, u64> {
            self.0.fetch_update(weak(set), weak(get), change)
        }
    }
}

use atomic::{AtomicU64, Ordering};
use loom::cell::Cell;
use loom::sync::Mutex;
use loom::thread::spawn;
use remote::{Chain, Freed, Links, Remote, Thawed};
use std::sync::Arc;

/// A slab of two objects, both in use. The cells are plain memory, so loom reports any race.
#[derive(Default)]
struct Slab {
    remote: Remote,
    links: [Cell<u16>; 2],
    /// The owner's count of objects that are not on the slab's own list.
    out: Cell<u16>,
    /// The node's list.
    listed: Mutex<bool>,
    releases: std::sync::atomic::AtomicU8,
}

// SAFETY: loom checks every access to the cells.
unsafe impl Sync for Slab {}

impl Links for Slab {
    unsafe fn link(&self, object: u16, next: u16) {
        Slab::link(self, object, next);
    }
}

impl Slab {
    fn link(&self, object: u16, next: u16) {
        self.links[usize::from(object)].set(next);
    }

    fn send(&self, chain: Chain, has_node_lock: bool) -> Freed {
        // SAFETY: loom checks every access to the links.
        unsafe { self.remote.free(chain, self, has_node_lock) }
    }
    fn new() -> Arc<Slab> {
        Arc::new(Slab { out: Cell::new(2), ..Slab::default() })
    }

    /// Walks a chain, as the owner does when it hands the objects out again.
    fn take_back(&self, chain: Chain) {
        let last =
            (1..chain.count).fold(chain.head, |object, _| self.links[usize::from(object)].get());
        assert_eq!(last, chain.tail);
        self.link(last, remote::NIL);
        self.out.set(self.out.get() - chain.count);
    }

    fn collect(&self) {
        self.remote.freeze_and_collect().into_iter().for_each(|chain| self.take_back(chain));
    }

    fn release(&self) {
        (0..2).for_each(|object| self.link(object, 0));
        self.releases.fetch_add(1, Ordering::Relaxed);
    }

    fn unfreeze(&self) {
        let mut listed = self.listed.lock().unwrap();
        match self.remote.unfreeze(self.out.get(), self.out.get() < 2) {
            Thawed::Empty => self.release(),
            thawed => *listed = thawed == Thawed::Listed,
        }
    }

    /// A free by a thread that gives up at once any slab that it adopts.
    fn free(&self, object: u16) {
        self.link(object, 77);
        let chain = Chain { head: object, tail: object, count: 1 };
        let mut freed = self.send(chain, false);
        if freed == Freed::NeedsLock {
            let mut listed = self.listed.lock().unwrap();
            freed = self.send(chain, true);
            assert!(freed != Freed::Emptied || std::mem::take(&mut *listed));
        }
        match freed {
            Freed::Adopted => {
                self.take_back(chain);
                self.unfreeze();
            }
            Freed::Emptied => self.release(),
            _ => {}
        }
    }

    /// Runs `owner` beside a free of each object. The slab must end up released exactly once.
    fn race(self: &Arc<Slab>, objects: std::ops::Range<u16>, owner: impl FnOnce(&Slab)) {
        let frees: Vec<_> = objects
            .map(|object| (object, self.clone()))
            .map(|(object, slab)| spawn(move || slab.free(object)))
            .collect();
        owner(self);
        frees.into_iter().for_each(|thread| thread.join().unwrap());
    }

    fn assert_released_once(&self) {
        assert_eq!(
            (self.releases.load(Ordering::Relaxed), *self.listed.lock().unwrap()),
            (1, false)
        );
    }
}

fn remote_frees_reach_the_owner() {
    let slab = Slab::new();
    slab.race(0..2, |slab| {
        slab.collect();
        loom::thread::yield_now();
        slab.collect();
    });
    slab.collect();
    assert_eq!(slab.out.get(), 0);
}

fn unfreezing_races_with_frees() {
    let slab = Slab::new();
    slab.race(0..2, |slab| {
        slab.out.set(2);
        if !slab.remote.unfreeze_if_full() {
            slab.unfreeze();
        }
    });
    slab.assert_released_once();
}

fn freezing_races_with_the_last_frees() {
    let slab = Slab::new();
    slab.take_back(Chain { head: 1, tail: 1, count: 1 });
    slab.unfreeze();
    slab.race(0..1, |slab| {
        let mut listed = slab.listed.lock().unwrap();
        if std::mem::take(&mut *listed) {
            slab.collect();
            drop(listed);
            slab.unfreeze();
        }
    });
    slab.assert_released_once();
}

/// Two ranges share unit 64, so the first can clash in its second word and must undo its first.
fn a_clash_is_undone() {
    struct Chunk([AtomicU64; 2], Cell<u8>);
    // SAFETY: loom checks every access to the cell.
    unsafe impl Sync for Chunk {}
    let chunk = Arc::new(Chunk(Default::default(), Cell::new(0)));
    let users = [60..66, 64..70].map(|units| {
        let chunk = chunk.clone();
        spawn(move || {
            let map = bitmap::Bitmap::new(&chunk.0, 128);
            let claimed = map.claim(units.clone());
            if claimed {
                chunk.1.set(chunk.1.get() + 1);
                assert!(map.release(units));
            }
            u8::from(claimed)
        })
    });
    let claims: u8 = users.map(|thread| thread.join().unwrap()).iter().sum();
    assert!(claims >= 1 && claims == chunk.1.get());
    assert_eq!(bitmap::Bitmap::new(&chunk.0, 128).holes(0).next(), Some(0..128));
}

fn a_stack_gives_each_node_to_one_thread() {
    struct Node(AtomicU64, Cell<u8>);
    impl stack::Node for Node {
        fn below(&self) -> &AtomicU64 {
            &self.0
        }
    }
    let stack = Arc::new(stack::Stack::<Node>::default());
    (0..2).for_each(|_| stack.push(Box::leak(Box::new(Node(AtomicU64::new(0), Cell::new(0))))));
    let take =
        |stack: &stack::Stack<Node>| stack.pop().inspect(|node| node.1.set(node.1.get() + 1));
    let other = stack.clone();
    // Pops two and pushes the first back, under the other thread's pop: ABA.
    let thread = spawn(move || {
        let (first, second) = (take(&other), take(&other));
        first.into_iter().for_each(|node| other.push(node));
        usize::from(second.is_some())
    });
    let held = usize::from(take(&stack).is_some()) + thread.join().unwrap();
    assert_eq!(held + stack.iter().count(), 2);
}

/// A thread's record, with a cache in plain memory.
#[derive(Default)]
struct Record(reach::Reach, Cell<u8>);

// SAFETY: loom checks every access to the cell.
unsafe impl Sync for Record {}

impl Record {
    /// These say how often they got at the cache.
    fn use_as_owner(&self) -> u8 {
        let enter = || self.0.enter(reach::Mark::InRecord);
        let entered = enter() || matches!(self.0.take_back(), reach::Return::Owned(_)) && enter();
        if entered {
            self.1.set(self.1.get() + 1);
            self.0.leave();
        }
        entered.into()
    }

    /// The second time, the record is parked, and needs no fence.
    fn use_as_reclaimer(&self) -> u8 {
        self.0.ask(reach::Reason::Age);
        atomic::light_fence();
        let hold = |_: &u8| {
            let is_held = self.0.hold(1);
            if is_held {
                self.1.set(self.1.get() + 1);
                self.0.park();
            }
            is_held
        };
        (0..2).filter(hold).count() as u8
    }
}

fn a_record_has_one_user_at_a_time() {
    let record = Arc::new(Record::default());
    let reclaimer = spawn({
        let record = record.clone();
        move || record.use_as_reclaimer()
    });
    let uses = record.use_as_owner() + reclaimer.join().unwrap();
    assert_eq!(record.1.get(), uses);
}

#[test]
#[should_panic(expected = "Causality violation")]
fn taking_a_record_needs_the_fence() {
    atomic::WEAKENED.set(Some(Ordering::SeqCst));
    loom::model(a_record_has_one_user_at_a_time);
}

/// The owner's unlocked exchange is a load and then a store, with any time between them, as under
/// an emulator.
fn take_a_claim() {
    #[derive(Default)]
    struct Claim {
        word: AtomicU64,
        begun: word::Begun<0>,
        is_shut: AtomicU64,
    }
    let claim = Arc::new(Claim::default());
    let allocate = |claim: &Claim| {
        let old = claim.word.load(Ordering::Relaxed);
        claim.begun.begin();
        if claim.is_shut.load(Ordering::Relaxed) != 0 {
            claim.begun.give_up();
            return 0;
        }
        claim.word.store(old + word::ONE_CALL + word::ONE_OBJECT, Ordering::Relaxed);
        1
    };
    let owner = spawn({
        let claim = claim.clone();
        move || allocate(&claim) + allocate(&claim)
    });
    claim.is_shut.store(1, Ordering::Relaxed);
    atomic::light_fence();
    let count = || word::Word(claim.word.load(Ordering::Relaxed)).count();
    let taken = claim.begun.is_settled(&claim.word).then(count);
    let allocated = owner.join().unwrap();
    assert!(taken.is_none_or(|count| count == allocated), "an object is both live and free");
    assert!(claim.begun.is_settled(&claim.word));
}

#[test]
fn a_settled_word_has_every_allocation() {
    loom::model(take_a_claim);
}

#[test]
#[should_panic(expected = "both live and free")]
fn taking_a_claim_needs_the_fence() {
    atomic::WEAKENED.set(Some(Ordering::SeqCst));
    loom::model(take_a_claim);
}

macro_rules! models {
    ($($model:ident),*) => {$(
        mod $model {
            use super::*;

            #[test]
            fn holds() {
                loom::model($model);
            }

            #[test]
            #[should_panic(expected = "Causality violation")]
            fn fails_without_acquire() {
                atomic::WEAKENED.set(Some(Ordering::Acquire));
                loom::model($model);
            }

            #[test]
            #[should_panic(expected = "Causality violation")]
            fn fails_without_release() {
                atomic::WEAKENED.set(Some(Ordering::Release));
                loom::model($model);
            }
        }
    )*};
}

models!(
    remote_frees_reach_the_owner,
    unfreezing_races_with_frees,
    freezing_races_with_the_last_frees,
    a_clash_is_undone,
    a_stack_gives_each_node_to_one_thread,
    a_record_has_one_user_at_a_time
);

//! The one lock of the allocator: a short spin, then a futex.
//!
//! No code holds two locks at once, so there is no lock order, and none makes a system call while
//! it holds one. A thread takes locks only while it is marked as inside the allocator, which keeps
//! its signal handlers and `fork` away from them.

use super::bits::signal_fence;
use super::clib::single_threaded;
use super::notes::notes;
use super::plain::Zeroed;
use super::sys;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};

const FREE: u32 = 0;
const HELD: u32 = 1;
/// Unlocking is a plain store, since a locked instruction would wait for all the holder's cache
/// misses. So it can miss a thread that goes to sleep in the same instant, which then wakes after
/// this long.
const NAP_US: u64 = 1000;

/// A value made of `Plain` cells, and the right to write them.
#[repr(C)]
pub struct Lock<T> {
    state: AtomicU32,
    /// A thread may be asleep. Relaxed: see `NAP_US`.
    is_wanted: AtomicBool,
    value: T,
}

// SAFETY: zero is `FREE`.
unsafe impl<T: Zeroed> Zeroed for Lock<T> {}

/// A value of which some parts may be read without its [`Lock`].
pub trait Peek {
    /// It offers no way to write.
    type Hints<'a>
    where
        Self: 'a;

    fn hints(&self) -> Self::Hints<'_>;
}

/// Declares `$hints` as the [`Peek::Hints`] of `$value`. Only the declaring module can see into it.
macro_rules! hints {
    ($vis:vis $hints:ident of $value:ident) => {
        #[derive(Clone, Copy)]
        $vis struct $hints<'a>(&'a $value);
        impl $crate::os::lock::Peek for $value {
            type Hints<'a> = $hints<'a>;

            #[inline(always)]
            fn hints(&self) -> $hints<'_> {
                $hints(self)
            }
        }
    };
}
pub(crate) use hints;

/// Holds a [`Lock`] until dropped.
pub struct Guard<'a, T>(&'a Lock<T>);

impl<T> Lock<T> {
    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        self.try_lock().unwrap_or_else(|| {
            contend(&self.state, &self.is_wanted);
            Guard(self)
        })
    }

    #[inline]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        if single_threaded() {
            // Relaxed: creating a second thread orders this store before its first load.
            self.state.store(HELD, Relaxed);
            signal_fence();
            return Some(Guard(self));
        }
        notes().locks.add(1);
        try_lock(&self.state).then(|| Guard(self))
    }

    /// What may be read without the lock, as hints and statistics.
    #[inline(always)]
    pub fn peek(&self) -> T::Hints<'_>
    where
        T: Peek,
    {
        self.value.hints()
    }
}

#[inline]
fn try_lock(state: &AtomicU32) -> bool {
    // Acquire pairs with the Release in `Guard::drop`.
    state.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok()
}

#[cold]
fn contend(state: &AtomicU32, is_wanted: &AtomicBool) {
    notes().waits.add(1);
    for _ in 0..200 {
        // Relaxed: a hint; `try_lock` decides.
        if state.load(Relaxed) == FREE && try_lock(state) {
            return;
        }
        core::hint::spin_loop();
    }
    loop {
        // Also by a thread that has been woken, on behalf of those that have not.
        is_wanted.store(true, Relaxed);
        if try_lock(state) {
            return;
        }
        notes().asleep.set(true);
        sys::wait(state, HELD, Some(NAP_US));
        notes().asleep.set(false);
        signal_fence();
    }
}

/// Any value, which only the lock's holder can see.
pub struct Mutex<T> {
    lock: Lock<()>,
    value: core::cell::UnsafeCell<T>,
}

// SAFETY: one thread at a time has the value.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        let lock =
            Lock { state: AtomicU32::new(FREE), is_wanted: AtomicBool::new(false), value: () };
        Mutex { lock, value: core::cell::UnsafeCell::new(value) }
    }

    /// Runs `work`, which takes no lock, on the value.
    #[inline]
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let _guard = self.lock.lock();
        // SAFETY: the lock keeps other threads out, and the thread's mark its signal handlers.
        work(unsafe { &mut *self.value.get() })
    }
}

impl<T> core::ops::Deref for Guard<'_, T> {
    type Target = T;
    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0.value
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        fn wake_one(state: &AtomicU32, is_wanted: &AtomicBool) {
            is_wanted.store(false, Relaxed);
            sys::wake(state);
        }
        // Release pairs with the Acquire in `try_lock`.
        self.0.state.store(FREE, Release);
        signal_fence();
        if self.0.is_wanted.load(Relaxed) {
            wake_one(&self.0.state, &self.0.is_wanted);
        }
    }
}

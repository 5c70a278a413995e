//! Hearing of a thread's death through a robust mutex that it holds. glibc has the kernel mark such
//! a mutex, and musl does it as the thread exits.

use super::clib::{functions, is_musl};
use super::plain::{Plain, zeroed_struct};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use libc::pthread_mutex_t;

functions! {
    SET_ROBUST = c"pthread_mutexattr_setrobust": fn(*mut u64, i32) -> i32;
    SET_TYPE = c"pthread_mutexattr_settype": fn(*mut u64, i32) -> i32;
    INIT = c"pthread_mutex_init": fn(*mut pthread_mutex_t, *const u64) -> i32;
    LOCK = c"pthread_mutex_lock": fn(*mut pthread_mutex_t) -> i32;
    UNLOCK = c"pthread_mutex_unlock": fn(*mut pthread_mutex_t) -> i32;
}

const OWNER_DIED: u32 = 0x4000_0000;

zeroed_struct! {
    /// The watched thread writes it, or whoever finds that dead.
    #[repr(align(8))]
    pub struct Watch {
        mutex: [AtomicU32; 12],
        is_on: Plain<bool>,
        // For a reader in another process.
        is_musls: Plain<bool>,
    }
}

const _: () = assert!(size_of::<pthread_mutex_t>() <= 48);

/// The attributes of a robust mutex. Zeroes are the default ones.
fn robust() -> Option<u64> {
    let mut attributes = 0;
    // SAFETY: it writes within the word, and does not allocate.
    (unsafe { SET_ROBUST.in_c_library()?(&mut attributes, libc::PTHREAD_MUTEX_ROBUST) } == 0)
        .then_some(attributes)
}

/// The first time, musl asks the kernel about robust mutexes. Later a sandbox may forbid that.
pub fn set_up() {
    if is_musl() {
        robust();
    }
}

impl Watch {
    fn as_mutex(&self) -> *mut pthread_mutex_t {
        self.mutex.as_ptr().cast_mut().cast()
    }

    /// The word that has the owner's id.
    fn owner(&self) -> &AtomicU32 {
        &self.mutex[usize::from(is_musl())]
    }

    /// # Safety
    /// No thread holds the mutex, which stays where it is until it is unlocked.
    unsafe fn lock(&self, attributes: u64) -> Option<()> {
        let (init, lock) = (INIT.in_c_library()?, LOCK.in_c_library()?);
        // SAFETY: the caller's promise. Neither allocates.
        unsafe {
            (init(self.as_mutex(), &attributes) == 0 && lock(self.as_mutex()) == 0).then_some(())
        }
    }

    fn unlock(&self) -> bool {
        // SAFETY: the mutex checks who its owner is.
        UNLOCK.in_c_library().is_some_and(|unlock| unsafe { unlock(self.as_mutex()) } == 0)
    }

    /// Watches the calling thread. It is watching no other.
    pub fn start(&'static self) {
        self.is_musls.set(is_musl());
        // SAFETY: so nobody holds the mutex.
        self.is_on.set(robust().and_then(|robust| unsafe { self.lock(robust) }).is_some());
    }

    /// For the watched thread, if there is one.
    pub fn stop(&self) {
        if self.is_on.get() {
            self.is_on.set(false);
            // After a `fork` the thread has another id. glibc has then forgotten the mutex, but musl
            // would still mark it.
            if !self.unlock() && is_musl() {
                self.take_over_and_unlock();
            }
        }
    }

    #[cold]
    fn take_over_and_unlock(&self) -> Option<()> {
        let (probe, mut attributes): (Watch, _) = (super::plain::Zeroed::ZERO, 0);
        // SAFETY: both are locals, and the mutex is unlocked below.
        unsafe {
            SET_TYPE.in_libc()?(&mut attributes, libc::PTHREAD_MUTEX_ERRORCHECK);
            probe.lock(attributes)?;
        }
        // Relaxed: only this thread uses either.
        self.owner().store(probe.owner().load(Relaxed), Relaxed);
        (probe.unlock() & self.unlock()).then_some(())
    }

    /// The id of the watched thread, or 0.
    pub fn thread_id(&self) -> u32 {
        let word = |index: usize| self.mutex[index].load(Relaxed) & (OWNER_DIED - 1);
        if self.is_on.get() { word(usize::from(self.is_musls.get())) } else { 0 }
    }

    /// For a thread that a `fork` has not copied.
    pub fn forget(&self) {
        self.is_on.set(false);
        // Relaxed: there is one thread.
        self.owner().store(0, Relaxed);
    }

    /// Whether the watched thread has died. Only one caller hears of it.
    pub fn take_death(&self) -> bool {
        let died = |word: u32| (word & OWNER_DIED != 0).then_some(0);
        // Acquire pairs with the marking of the mutex.
        let has_died = self.owner().fetch_update(Acquire, Relaxed, died).is_ok();
        if has_died {
            self.is_on.set(false);
        }
        has_died
    }
}

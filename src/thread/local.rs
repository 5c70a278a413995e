//! The thread-local words: the thread's record, and what its fast paths read.

use super::fast::{CLOSED, FastPaths};
use super::record::Thread;
use crate::os::arch::{tls_get, tls_set};
use crate::os::notes::NOBODYS;
use crate::os::tls::{self, FOR_FREE, FOR_MALLOC, THREAD};

// A new thread starts with closed fast paths and no record.
core::arch::global_asm!(
    ".pushsection .tdata.slubmalloc,\"awT\",%progbits",
    ".p2align 3",
    concat!(".globl ", tls::symbol!()),
    concat!(".hidden ", tls::symbol!()),
    concat!(".type ", tls::symbol!(), ",%tls_object"),
    concat!(".size ", tls::symbol!(), ",48"),
    concat!(tls::symbol!(), ": .quad {closed}, {closed}, 0, 0, {notes}, 0"),
    ".popsection",
    closed = sym CLOSED,
    notes = sym NOBODYS,
);

// What the `THREAD` word holds in place of a record.
pub(super) const NEW: usize = 0;
pub(super) const ATTACHING: usize = 1;
pub(super) const EXITED: usize = 2;

/// What the fast path of `malloc` reads.
#[inline(always)]
pub fn for_malloc() -> &'static FastPaths {
    // SAFETY: the word is `CLOSED` or a part of this thread's record.
    unsafe { (tls_get::<FOR_MALLOC>() as *const FastPaths).as_ref().unwrap_unchecked() }
}

/// What the fast path of `free` reads.
#[inline(always)]
pub fn for_free() -> &'static FastPaths {
    // SAFETY: as in `for_malloc`.
    unsafe { (tls_get::<FOR_FREE>() as *const FastPaths).as_ref().unwrap_unchecked() }
}

/// Opens or closes the fast paths of the calling thread, whose record is `thread`.
#[inline]
pub(super) fn open_fast_paths(thread: &Thread, of_malloc: bool, of_free: bool) {
    let (open, closed) = (thread as *const Thread as usize, &raw const CLOSED as usize);
    thread.choices.counts_quickly.set(false);
    let address = |is_open: bool| if is_open { open } else { closed };
    // SAFETY: records are never freed.
    unsafe {
        tls_set::<FOR_MALLOC>(address(of_malloc));
        tls_set::<FOR_FREE>(address(of_free));
    }
}

#[inline(always)]
pub(super) fn word() -> usize {
    tls_get::<THREAD>()
}

pub(super) fn set_word(word: usize) {
    // SAFETY: callers pass a special value or the address of a record that they hold.
    unsafe { tls_set::<THREAD>(word) }
}

/// This thread's record, if it has one.
#[inline(always)]
pub fn current() -> Option<&'static Thread> {
    let word = word();
    // SAFETY: past the three special values, the word is the address of a record.
    (word > EXITED).then(|| unsafe { &*(word as *const Thread) })
}

/// The calling thread and its fast paths, if those are closed only because it counts its bytes.
#[inline(always)]
pub fn for_counting() -> Option<(&'static Thread, &'static FastPaths)> {
    let thread = current().filter(|thread| thread.choices.counts_quickly.get())?;
    // SAFETY: a record begins as `FastPaths` does.
    Some((thread, unsafe { &*(thread as *const Thread).cast() }))
}

//! What a program may ask for one thread: that its bytes are counted, and that a separate heap serves
//! its plain requests. Such a thread closes its fast paths, so that `modes` sees its calls.

use crate::block::Class;
use crate::heap;
use crate::separate::Heap;
use crate::settings::modes::{self, PER_THREAD};
use crate::thread::{self, Thread};

/// Makes a choice for the calling thread. `None` if that cannot have a record just now.
fn choose(choice: impl FnOnce(&Thread)) -> Option<&'static Thread> {
    let me = thread::current().or_else(|| heap::inside(|_| ()).and_then(|()| thread::current()))?;
    modes::switch(PER_THREAD, true);
    choice(me);
    me.update_fast_paths();
    Some(me)
}

/// Has the calling thread count from now on, and gives its record.
pub fn count_bytes() -> Option<&'static Thread> {
    counting().or_else(|| choose(|me| me.choices.counts_bytes.set(true)))
}

/// The calling thread, if it counts.
#[inline(always)]
pub(super) fn counting() -> Option<&'static Thread> {
    thread::current().filter(|me| me.choices.counts_bytes.get())
}

/// Has `heap`, or with `None` the main one, serve the calling thread's plain requests.
pub fn choose_heap(heap: Option<&'static Heap>) -> bool {
    let note = |me: &Thread| {
        me.choices.heap[1].set(heap.map_or(0, Heap::number));
        me.choices.heap[0].set(heap.map_or(0, |heap| heap as *const Heap as usize));
    };
    heap.is_none() && !modes::any(PER_THREAD) || choose(note).is_some()
}

/// The heap that the calling thread has chosen, for as long as that is live.
#[inline(always)]
pub fn chosen_heap() -> Option<&'static Heap> {
    let [address, number] = &thread::current()?.choices.heap;
    // SAFETY: it is zero or the address of a record.
    unsafe { Heap::at(address.get()) }.filter(|heap| heap.number() == number.get())
}

/// SLUB's fast path of `malloc`, for a thread that counts. A library's probe for jemalloc is enough
/// to make it one for life.
#[inline(always)]
pub(super) fn alloc_counted(size: usize) -> Option<usize> {
    let ((me, paths), class) = (thread::for_counting()?, Class::of(size)?);
    let block = paths.slub.alloc(size)?.ok()?;
    me.choices.allocated.add(class.size());
    Some(block)
}

/// The same for `free`.
///
/// # Safety
/// The caller gives up `block` if this is true.
#[inline(always)]
pub(super) unsafe fn free_counted(block: usize) -> bool {
    let free = || {
        let (me, paths) = thread::for_counting()?;
        let slot = paths.slub.quick_slot(block);
        let size = slot.size_of(block)?;
        // SAFETY: the caller's promise.
        unsafe { slot.push(block) }.ok().map(|()| me.choices.freed.add(size))
    };
    free().is_some()
}

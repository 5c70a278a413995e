//! Work on the heap as a whole, by a thread that has not come in through an allocation or a free.

use super::route::{carry_out_deferred, finish};
use super::start::started;
use crate::reclaim;
use crate::separate::Heap;
use crate::thread::{self, Inside, Thread};

/// Runs `work` inside the allocator. `None` if the thread cannot enter.
pub fn inside<T>(work: impl FnOnce(&Thread) -> T) -> Option<T> {
    entered(thread::enter, work)
}

fn entered<T>(enter: fn() -> Option<Inside>, work: impl FnOnce(&Thread) -> T) -> Option<T> {
    let thread = if started() { enter()? } else { return None };
    carry_out_deferred(&thread, usize::MAX);
    Some(work(&thread))
}

/// The same for work that frees much. That is reported, as at the end of a `free`.
pub fn freeing<T>(work: impl FnOnce(&Thread) -> T) -> Option<T> {
    inside(|thread| {
        let result = work(thread);
        finish(thread, false);
        result
    })
}

/// Returns all free pages but `keep` bytes to the system, and says how many bytes went.
pub fn trim(keep: usize) -> usize {
    entered(thread::enter_soon, |thread| reclaim::trim(thread, keep)).unwrap_or(0)
}

/// The same for the free pages inside the spans of `heap`, which is live.
pub fn trim_heap(heap: &Heap) {
    entered(thread::enter_soon, |thread| reclaim::trim_heap(thread, heap));
}

/// Checks every structure; panics on a fault. No other thread may be allocating.
#[cfg(any(test, feature = "unstable-internals"))]
pub fn validate() {
    let checked = inside(|thread| {
        thread.slub.validate();
        crate::slub::validate();
        crate::slob::validate();
        crate::genalloc::HEAPS[thread.node.get()].validate(&thread.chunks);
        crate::slab::general::caches().into_iter().flatten().for_each(|cache| cache.validate());
        crate::page::validate();
    });
    checked.expect("the thread can enter");
}

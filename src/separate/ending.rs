//! Who holds a heap, how it ends, and what the reclaimer does for it.

use super::record::{Contents, ENDING, FORSAKEN, HEAPS, Heap, ORPHANED};
use crate::block::Source;
use crate::block::header::HEADER;
use crate::budget::{FreePages, Scan};
use crate::os::stack::Stack;
use crate::settings::PurgeDelay;
use crate::thread::{self, Thread};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

impl Heap {
    /// Keeps its runs from going until [`Heap::let_go`]. The caller has a block of it.
    pub fn hold(&self) {
        // Relaxed: that block keeps the heap until this is done.
        self.holds.fetch_add(1, Relaxed);
    }

    fn try_hold(&self) -> bool {
        // Acquire pairs with the Release in `create` and in `clear_if_unheld`.
        self.holds.fetch_update(Acquire, Relaxed, |holds| (holds > 0).then_some(holds + 1)).is_ok()
    }

    /// Gives up one hold. `me` is the thread, if it is inside.
    pub fn let_go(&'static self, me: Option<&Thread>) {
        // Release pairs with the Acquire of the last holder.
        if self.holds.fetch_sub(1, AcqRel) > 1 {
            return;
        }
        if let Some(me) = me {
            self.clear(me);
            return self.make_unused();
        }
        // Release pairs with the Acquire in `try_hold`.
        self.state.store(FORSAKEN, Relaxed);
        self.holds.store(1, Release);
    }

    /// Gives up the program's handle, and all the blocks.
    ///
    /// # Safety
    /// The heap is live. Nothing uses it or its blocks again.
    pub unsafe fn destroy(&'static self, me: Option<&Thread>) {
        // Relaxed: `let_go` orders it.
        self.state.store(ENDING, Relaxed);
        self.let_go(me);
    }

    /// Gives up the program's handle. The blocks stay until they are freed.
    ///
    /// # Safety
    /// The heap is live, and nothing uses it again.
    pub unsafe fn orphan(&'static self, me: Option<&Thread>) {
        self.hold();
        // Relaxed: a free that misses it comes before the look below, or before the reclaimer's.
        self.state.store(ORPHANED, Relaxed);
        if me.is_some() && self.ends_if_orphaned(&self.lock()) {
            self.let_go(me);
        }
        self.let_go(me);
    }

    /// Whether it is an orphan that has become empty. The caller must then let go for the handle.
    #[inline(always)]
    pub(super) fn ends_if_orphaned(&self, contents: &Contents) -> bool {
        // Relaxed: the lock orders those who ask.
        let is_ending = contents.in_spans.get() == 0
            && contents.wholes.front().is_none()
            && self.state.load(Relaxed) == ORPHANED;
        if is_ending {
            self.state.store(ENDING, Relaxed);
        }
        is_ending
    }

    /// Frees all the blocks, unless anything but the program's handle holds the heap.
    ///
    /// # Safety
    /// The heap is live. Nothing uses its blocks again, or allocates from it meanwhile.
    pub unsafe fn clear_if_unheld(&self, me: &Thread) -> bool {
        // As in `let_go`.
        let is_alone = self.holds.compare_exchange(1, 0, Acquire, Relaxed).is_ok();
        if is_alone {
            self.clear(me);
            self.holds.store(1, Release);
        }
        is_alone
    }

    /// Releases all the runs. Nothing holds the heap.
    fn clear(&self, me: &Thread) {
        let contents = self.lock();
        let (blocks, bytes) = (contents.in_spans.take(), self.bytes_in_spans.take());
        contents.recent.forget();
        self.frees.set(self.allocs.get());
        drop(contents);
        self.discharge(bytes);
        me.magazines.count_frees(Source::SPAN, blocks, bytes + blocks * HEADER);
        let next = || {
            let contents = self.lock();
            contents.wholes.pop_front().or_else(|| contents.spans.pop())
        };
        // SAFETY: each has just left its list, and the program has given up the blocks.
        core::iter::from_fn(next).for_each(|run| unsafe { self.release_run(me, run) });
    }

    /// Whether it has served no request since an earlier pass of the reclaimer than `pass`.
    fn is_idle_since(&self, pass: u32) -> bool {
        if self.allocs_seen.get() != self.allocs.get() {
            self.allocs_seen.set(self.allocs.get());
            self.busy_in_pass.set(pass);
        }
        self.busy_in_pass.get() != pass
    }

    /// Returns the free pages of one span. False if the pass has had them all. The caller holds the
    /// heap, and is inside.
    pub fn shrink_one(&self, me: &Thread, scan: &Scan) -> bool {
        // What its supplier's pages are, and what discarding them would do, is not known.
        if self.supplier_context().is_some() {
            return false;
        }
        // Under a steady load they come back at once, so only an idle or a trimmed heap gives them up.
        if (scan.everything || self.is_idle_since(scan.pass)) && self.lock().give_up_recent(256) {
            return true;
        }
        let Some((run, due)) = self.lock().spans.next_to_shrink(scan) else { return false };
        // SAFETY: the pages are free, and their span serves no request. Then it has left its list.
        unsafe {
            if due != 0 {
                let gone = FreePages::discard(run, due);
                let has_left = self.lock().spans.put_back(run, gone);
                if has_left {
                    self.release_run(me, run);
                }
            }
        }
        true
    }
}

/// The shrinker of the heaps. It also ends those whose last holder could not.
pub fn shrink(scan: &mut Scan) -> bool {
    const AT_THE_END: usize = 1;
    let heap = match scan.cursor {
        0 => HEAPS.iter().next(),
        AT_THE_END => None,
        // SAFETY: the cursor is the address of a record.
        address => Some(unsafe { &*(address as *const Heap) }),
    };
    let (Some(heap), Some(me)) = (heap, thread::current()) else { return false };
    let mut has_more = false;
    if heap.try_hold() {
        let keeps_pages = heap.delay() == PurgeDelay::Never && !scan.everything;
        has_more = !keeps_pages && heap.shrink_one(me, scan);
        // Relaxed: `try_hold` has acquired.
        let is_forsaken = heap.state.compare_exchange(FORSAKEN, ENDING, Relaxed, Relaxed).is_ok();
        if is_forsaken || heap.ends_if_orphaned(&heap.lock()) {
            heap.let_go(Some(me));
        }
        heap.let_go(Some(me));
    }
    let next = Stack::from_node(Some(heap)).nth(usize::from(!has_more));
    scan.cursor = next.map_or(AT_THE_END, |next| next as *const Heap as usize);
    true
}

//! The partial slabs that no thread owns: a list for each node and class.

use super::remote::{Chain, Freed, Thawed};
use super::slab::Slab;
use crate::os::lock::Lock;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::page::{self, Class, List, MAX_NODES, PerClass};

zeroed_struct! {
    struct Partial {
        slabs: List,
        len: Plain<usize>,
    }
}

zeroed_struct! {
    #[repr(align(64))]
    struct Line {
        partial: Lock<Partial>,
    }
}

static NODES: [PerClass<Line>; MAX_NODES] = Zeroed::ZERO;

fn partial(node: usize, class: Class) -> &'static Lock<Partial> {
    &NODES[node % MAX_NODES][class.index()].partial
}

impl Partial {
    /// Freezes a slab of this list for the caller.
    fn freeze(&self, slab: Slab) {
        self.slabs.remove(slab.0);
        self.len.sub(1);
        slab.listed_head.set(0);
        slab.collect();
    }

    fn pop_and_list(&self, slab: Slab) -> usize {
        let block = slab.pop(1);
        self.unfreeze(slab, List::push_front);
        block
    }

    fn unfreeze(&self, slab: Slab, place: fn(&List, &'static page::Run)) -> Thawed {
        let thawed = slab.remote.unfreeze(slab.out.get(), slab.available() > 0);
        if thawed == Thawed::Listed {
            slab.listed_head.set(slab.head.get().wrapping_add(1));
            place(&self.slabs, slab.0);
            self.len.add(1);
        }
        thawed
    }
}

/// Lets go of a frozen slab. If it is `Empty`, the caller still has it.
pub fn unfreeze(slab: Slab) -> Thawed {
    partial(slab.0.node(), slab.class()).lock().unfreeze(slab, List::push_back)
}

/// Freezes one of the first few slabs that `accept` takes.
#[inline]
pub fn take(node: usize, class: Class, accept: impl Fn(Slab) -> bool) -> Option<Slab> {
    partial(node, class).peek().slabs.front()?;
    let partial = partial(node, class).lock();
    let slab = partial.slabs.next_fit(4, |run| Some(Slab(run)).filter(|&slab| accept(slab)))?;
    partial.freeze(slab);
    Some(slab)
}

/// One object from a listed slab, which stays with the node.
pub fn alloc_one(node: usize, class: Class) -> Option<usize> {
    let partial = partial(node, class).lock();
    let slab = Slab(partial.slabs.front()?);
    partial.freeze(slab);
    Some(partial.pop_and_list(slab))
}

/// One object from a frozen slab, which then goes to the node.
pub fn alloc_and_unfreeze(slab: Slab) -> usize {
    partial(slab.0.node(), slab.class()).lock().pop_and_list(slab)
}

/// Frees objects of a slab that the caller does not own. After `Adopted` or `Emptied` it does.
#[inline]
pub fn free(slab: Slab, objects: Chain) -> Freed {
    #[cold]
    fn free_last(slab: Slab, objects: Chain) -> Freed {
        let partial = partial(slab.0.node(), slab.class()).lock();
        let freed = slab.remote.free(objects, &slab, true);
        if freed == Freed::Emptied {
            partial.slabs.remove(slab.0);
            partial.len.sub(1);
        }
        freed
    }
    match slab.remote.free(objects, &slab, false) {
        Freed::NeedsLock => free_last(slab, objects),
        freed => freed,
    }
}

/// Calls `visit` once on each listed slab, frozen for the time.
pub fn for_each(mut visit: impl FnMut(Slab)) {
    for node in 0..page::config::nodes() {
        for class in Class::all() {
            for _ in 0..partial(node, class).peek().len.get() {
                let Some(slab) = take(node, class, |_| true) else { break };
                visit(slab);
                if unfreeze(slab) == Thawed::Empty {
                    page::free(slab.retire());
                }
            }
        }
    }
}

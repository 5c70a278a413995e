//! The partial slabs that no thread owns: a list for each node and class.

use super::loose::Loose;
use super::remote::{Freed, Thawed};
use super::slab::Slab;
use crate::block::{Class, PerClass};
use crate::os::lock::{Guard, Lock, hints};
use crate::os::notes::notes;
use crate::os::plain::{Padded, Zeroed, zeroed_struct};
use crate::os::single_threaded;
use crate::page::{List, Run};
use crate::settings::MAX_NODES;

/// Slabs with pages that have gone back are on the second list, and are used last, so that they
/// drain.
pub const LISTS: usize = 2;

zeroed_struct! {
    struct Partial {
        lists: [List; LISTS],
    }
}

hints!(Hints of Partial);

impl Hints<'_> {
    #[inline]
    fn is_empty(self) -> bool {
        self.0.front().is_none()
    }
}

static NODES: [PerClass<Padded<Lock<Partial>>>; MAX_NODES] = Zeroed::ZERO;

fn partial(node: usize, class: Class) -> &'static Lock<Partial> {
    &NODES[node % MAX_NODES][class.index()]
}

/// The machine's threads all share it.
#[inline]
fn lock(node: usize, class: Class) -> Guard<'static, Partial> {
    notes().central_writes.add(usize::from(!single_threaded()));
    partial(node, class).lock()
}

impl Partial {
    fn list_of(&self, slab: Slab) -> &List {
        &self.lists[usize::from(slab.list.get()) % LISTS]
    }

    fn front(&self) -> Option<Slab> {
        self.lists.iter().find_map(List::front).map(Slab)
    }

    /// Takes a slab off this list. The caller goes on to freeze it.
    fn remove(&self, slab: Slab) {
        self.list_of(slab).remove(slab.0);
    }

    /// Freezes a slab of this list for the caller.
    fn freeze(&self, slab: Slab) {
        self.remove(slab);
        slab.collect();
    }

    fn pop_and_list(&self, slab: Slab) -> usize {
        slab.note_use();
        let block = slab.pop(1);
        self.unfreeze(slab, List::push_front);
        block
    }

    fn unfreeze(&self, slab: Slab, place: fn(&List, &'static Run)) -> Thawed {
        let thawed = slab.remote.unfreeze(slab.out.get(), slab.available() > 0);
        if thawed == Thawed::Listed {
            slab.list.set(slab.pages.has_absent().into());
            place(self.list_of(slab), slab.0);
        }
        thawed
    }
}

/// Lets go of a frozen slab. If it is `Empty`, the caller still has it.
pub fn unfreeze(slab: Slab) -> Thawed {
    lock(slab.0.node(), slab.class()).unfreeze(slab, List::push_back)
}

/// Freezes one of the first few slabs that `accept` takes.
#[inline]
pub fn take(node: usize, class: Class, accept: impl Fn(Slab) -> bool) -> Option<Slab> {
    if partial(node, class).peek().is_empty() {
        return None;
    }
    let partial = lock(node, class);
    let fit = |list: &List| list.next_fit(4, |run| Some(Slab(run)).filter(|&slab| accept(slab)));
    let slab = partial.lists.iter().find_map(fit)?;
    partial.freeze(slab);
    Some(slab)
}

/// Freezes `slab`, of which the caller has a live object, if it is listed.
pub fn take_if_listed(slab: Slab) -> bool {
    let partial = lock(slab.0.node(), slab.class());
    let is_listed = slab.remote.is_listed();
    if is_listed {
        partial.freeze(slab);
    }
    is_listed
}

/// Shows `wanted` the next slab of one list that the reclaimer's pass has not had, and freezes it
/// if that says so. It comes with its remote frees. `None` at the end of the list.
pub fn visit(
    (node, class, list): (usize, Class, usize),
    pass: u32,
    wanted: impl Fn(Slab) -> bool,
) -> Option<Option<(Slab, Option<Loose>)>> {
    if partial(node, class).peek().is_empty() {
        return None;
    }
    let partial = lock(node, class);
    let slab = Slab(partial.lists[list].visit_front(pass)?);
    if !wanted(slab) {
        return Some(None);
    }
    partial.remove(slab);
    Some(Some((slab, slab.take_remote())))
}

/// One object from a listed slab, which stays with the node.
pub fn alloc_one(node: usize, class: Class) -> Option<usize> {
    if partial(node, class).peek().is_empty() {
        return None;
    }
    let partial = lock(node, class);
    let slab = partial.front()?;
    partial.freeze(slab);
    Some(partial.pop_and_list(slab))
}

/// One object from a frozen slab, which then goes to the node.
pub fn alloc_and_unfreeze(slab: Slab) -> usize {
    lock(slab.0.node(), slab.class()).pop_and_list(slab)
}

/// Frees objects of a slab that the caller does not own. After `Adopted` or `Emptied` it does.
#[inline]
pub fn free(objects: Loose) -> Freed {
    #[cold]
    fn free_last(objects: Loose) -> Freed {
        let slab = objects.slab();
        let partial = lock(slab.0.node(), slab.class());
        let freed = objects.free_remotely(true).unwrap_or(Freed::NeedsLock);
        if freed == Freed::Emptied {
            partial.list_of(slab).remove(slab.0);
        }
        freed
    }
    notes().shared_writes.add(1);
    objects.free_remotely(false).unwrap_or_else(free_last)
}

/// Checks every listed slab; panics on a fault. No other thread may be allocating.
#[cfg(any(test, feature = "unstable-internals"))]
pub fn validate() {
    for node in 0..crate::settings::settings().nodes {
        for class in Class::all() {
            let partial = lock(node, class);
            for (index, list) in partial.lists.iter().enumerate() {
                for slab in list.iter().map(Slab) {
                    assert!(slab.remote.is_listed() && usize::from(slab.list.get()) == index);
                    slab.validate();
                }
            }
        }
    }
}

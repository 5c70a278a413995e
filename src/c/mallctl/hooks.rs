//! jemalloc's extent hooks, through which a program supplies a created arena's memory. folly and
//! RocksDB use them for huge pages, and to keep caches out of core dumps.
//!
//! An extent is never split, merged or decommitted, so those hooks are not called.

use super::arenas::{self, created};
use super::call::{Answer, Call};
use crate::os::sys::{self, page_size};
use crate::os::{align_up, discard::discard};
use crate::separate::{Heap, Supplier};
use crate::settings::PurgeDelay;
use core::ops::Range;
use libc::{EAGAIN, EFAULT};

/// Each takes its table first and the arena's index last, and says true for failure.
type OnPart = Option<unsafe extern "C" fn(&Hooks, usize, usize, usize, usize, u32) -> bool>;

#[repr(C)]
struct Hooks {
    alloc: unsafe extern "C" fn(&Hooks, usize, usize, usize, &mut bool, &mut bool, u32) -> usize,
    dalloc: Option<unsafe extern "C" fn(&Hooks, usize, usize, bool, u32) -> bool>,
    destroy: Option<unsafe extern "C" fn(&Hooks, usize, usize, bool, u32)>,
    commit: OnPart,
    decommit: OnPart,
    purge_lazy: OnPart,
    purge_forced: OnPart,
    split: Option<extern "C" fn() -> bool>,
    merge: Option<extern "C" fn() -> bool>,
}

extern "C" fn map(
    _: &Hooks,
    at: usize,
    len: usize,
    align: usize,
    zero: &mut bool,
    commit: &mut bool,
    _: u32,
) -> usize {
    let slack = align.saturating_sub(page_size());
    let mapping = len.checked_add(slack).filter(|_| at == 0).and_then(|len| sys::map(0, len));
    let Some(mapping) = mapping else { return 0 };
    let start = align_up(mapping, align.max(1));
    for unused in [mapping..start, start + len..mapping + len + slack] {
        // SAFETY: it is part of the new mapping.
        _ = !unused.is_empty() && unsafe { sys::unmap(unused.start, unused.len()) };
    }
    (*zero, *commit) = (true, true);
    start
}

/// Like jemalloc's, it declines. Programs pair it with an `alloc` that cuts up a mapping of their own.
extern "C" fn retain(_: &Hooks, _: usize, _: usize, _: bool, _: u32) -> bool {
    true
}

unsafe extern "C" fn unmap(_: &Hooks, start: usize, len: usize, _: bool, _: u32) {
    // SAFETY: the hook's contract.
    unsafe { sys::unmap(start, len) };
}

unsafe extern "C" fn purge(
    _: &Hooks,
    start: usize,
    _: usize,
    offset: usize,
    len: usize,
    _: u32,
) -> bool {
    // SAFETY: the hook's contract.
    unsafe { !discard(start + offset..start + offset + len) }
}

/// Mapped memory is always committed.
extern "C" fn commit(_: &Hooks, _: usize, _: usize, _: usize, _: usize, _: u32) -> bool {
    false
}

extern "C" fn decommit(_: &Hooks, _: usize, _: usize, _: usize, _: usize, _: u32) -> bool {
    true
}

/// Any parts of mappings can stand alone or together, whatever the arguments are.
extern "C" fn agree() -> bool {
    false
}

/// What a program reads, and calls from its own hooks.
static DEFAULTS: Hooks = Hooks {
    alloc: map,
    dalloc: Some(retain),
    destroy: Some(unmap),
    commit: Some(commit),
    decommit: Some(decommit),
    purge_lazy: Some(purge),
    purge_forced: Some(purge),
    split: Some(agree),
    merge: Some(agree),
};

/// The hooks of an arena's heap, and its index.
fn hooks_of(heap: &Heap) -> (&'static Hooks, u32) {
    // SAFETY: a program keeps the table for as long as the arena.
    let own = heap.supplier_context().map(|table| unsafe { &*(table as *const Hooks) });
    (own.unwrap_or(&DEFAULTS), heap.tag.get() as u32)
}

fn take(heap: &Heap, len: usize, align: usize) -> Option<(usize, bool)> {
    let ((hooks, index), mut is_zero, mut is_committed) = (hooks_of(heap), false, true);
    // SAFETY: the program has given the hook for this.
    let start =
        unsafe { (hooks.alloc)(hooks, 0, len, align, &mut is_zero, &mut is_committed, index) };
    (start != 0).then_some((start, is_zero))
}

fn give_back(heap: &Heap, extent: Range<usize>) -> bool {
    let ((hooks, index), start, len) = (hooks_of(heap), extent.start, extent.len());
    if heap.delay() == PurgeDelay::Never {
        return false;
    }
    // SAFETY: the extent came from these hooks, and is unused.
    unsafe {
        let is_taken = hooks.dalloc.is_some_and(|dalloc| !dalloc(hooks, start, len, true, index));
        if !is_taken && let Some(purge) = hooks.purge_forced.or(hooks.purge_lazy) {
            purge(hooks, start, len, 0, len, index);
        }
        is_taken
    }
}

fn end(heap: &Heap, extent: Range<usize>) {
    let ((hooks, index), start, len) = (hooks_of(heap), extent.start, extent.len());
    // SAFETY: as in `give_back`.
    unsafe {
        let is_taken = hooks.dalloc.is_some_and(|dalloc| !dalloc(hooks, start, len, true, index));
        if !is_taken && let Some(destroy) = hooks.destroy {
            destroy(hooks, start, len, true, index);
        }
    }
}

static THROUGH_HOOKS: Supplier = Supplier { take, give_back, end };

fn set(heap: &Heap, table: usize) -> Answer {
    let is_as_it_was = table == &raw const DEFAULTS as usize && heap.supplier_context().is_none();
    if is_as_it_was || heap.set_supplier(&THROUGH_HOOKS, table) { Ok(()) } else { Err(EAGAIN) }
}

/// The main heap's memory is always our own.
pub fn of_arena(call: &Call) -> Answer {
    let (wanted, heap) = (call.given::<usize>()?, created(call.index));
    call.give(heap.map_or(&DEFAULTS, |heap| hooks_of(heap).0))?;
    wanted.map_or(Ok(()), |table| set(heap.filter(|_| table != 0).ok_or(EFAULT)?, table))
}

/// A new arena may come with its hooks.
pub fn create_arena(call: &Call) -> Answer {
    let table = call.given::<usize>()?.filter(|&table| table != 0);
    call.give(0u32)?;
    let heap = arenas::create()?;
    table.map_or(Ok(()), |table| set(heap, table))?;
    call.give(heap.tag.get() as u32)
}

//! Blocks that have a run to themselves. The descriptor says where the block starts and how long it
//! is, so the side table is only a shorter way to the same answer. A block gets its entry there
//! when it is first looked up, so blocks that lie untouched cost no page of the table.

use super::class::UNIT;
use super::colour::{self, Colour};
use super::measured::{Measured, Source};
use super::table;
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::sys::page_size;
use crate::os::{Misuse, align_up, misuse};
use crate::page::{self, Kind, Order, Payload, Run};

/// A block of up to this size takes in all of its last page.
const ROUNDED_MAX: usize = 32 << 10;

zeroed_struct! {
    /// What the profiler keeps about a block; zeroes unless it is sampled.
    pub struct Sample {
        pub record: Plain<usize>,
        pub blocks: Plain<usize>,
        pub bytes: Plain<usize>,
    }
}

zeroed_struct! {
    /// The payload of a run that is one block.
    pub struct Fields {
        len: Plain<usize>,
        // Its colour.
        offset: Plain<u16>,
        is_rationed: Plain<bool>,
        // The shard of the thread that has had it cut.
        pub home: Plain<u8>,
        has_entry: Plain<bool>,
        // The program has asked for zeroes.
        pub was_cleared: Plain<bool>,
        // What the program has made of it is known already, or says nothing.
        is_noted: Plain<bool>,
        pub sample: Sample,
    }
}
// SAFETY: integers alone.
unsafe impl Payload for Fields {}

/// The length of a block for `size` bytes that are aligned to `align`, a unit or more.
#[inline(always)]
pub fn length_for(size: usize, align: usize) -> usize {
    let step = if size <= ROUNDED_MAX || align >= page_size() { page_size() } else { UNIT };
    align_up(size.max(1), step)
}

/// The block in `run`, which is one.
#[inline(always)]
pub fn of(run: &Run) -> Measured {
    let fields = run.payload::<Fields>();
    Measured::new(run.start() + usize::from(fields.offset.get()), fields.len.get(), Source::RUN)
}

/// The same. Aborts if it does not start at `address`.
#[inline(always)]
pub fn measure(run: &Run, address: usize) -> Measured {
    let block = of(run);
    if run.kind() != Kind::Block || block.address != address {
        misuse(Misuse::NoBlock, address);
    }
    block
}

/// Gives the block in `run` an entry in the side table, unless it is sampled: the profiler must see
/// its `free`.
///
/// # Safety
/// The caller holds the block.
#[inline]
pub unsafe fn add_entry(run: &Run) {
    let fields = run.payload::<Fields>();
    if !fields.has_entry.get() && fields.sample.record.get() == 0 {
        fields.has_entry.set(true);
        // SAFETY: the caller's promise.
        unsafe { table::enter(of(run), run.node()) };
    }
}

/// Undoes [`add_entry`].
///
/// # Safety
/// As for that.
#[inline]
pub unsafe fn remove_entry(run: &Run) {
    let fields = run.payload::<Fields>();
    if fields.has_entry.get() {
        fields.has_entry.set(false);
        // SAFETY: the caller's promise.
        unsafe { table::erase(of(run)) };
    }
}

/// The run of a new block of `len` bytes, which is from [`length_for`]. `turn` counts the caller's
/// blocks.
pub fn alloc(
    kind: Kind,
    len: usize,
    align: usize,
    node: usize,
    zero: bool,
    turn: usize,
) -> Option<&'static Run> {
    let Colour { offset, is_rationed } = colour::choose(len, align, turn);
    let order = Order { len: offset + len, align, kind, node, dense: false };
    let Some(run) = page::alloc(order) else {
        if is_rationed {
            colour::give_back();
        }
        return None;
    };
    if zero {
        page::clear(run, offset + len);
    }
    let fields = run.payload::<Fields>();
    fields.was_cleared.set(zero);
    fields.len.set(len);
    fields.offset.set(offset as u16);
    fields.is_rationed.set(is_rationed);
    Some(run)
}

/// Makes the block in `run` `len` bytes long without copying it. Its address may change if
/// `may_move`.
///
/// # Safety
/// The caller holds the block, and takes the result as its address.
pub unsafe fn resize(run: &'static Run, len: usize, may_move: bool) -> Option<usize> {
    // SAFETY: the caller's promise.
    unsafe { remove_entry(run) };
    if !page::resize(run, of(run).address - run.start() + len, may_move) {
        return None;
    }
    run.payload::<Fields>().len.set(len);
    // Blocks that grow are better off where `mremap` can move them.
    run.payload::<Fields>().is_noted.set(true);
    Some(of(run).address)
}

/// Has the page allocator learn, once, whether the program has filled the block in `run`.
///
/// # Safety
/// The caller holds the block.
#[inline]
pub unsafe fn note_use(run: &Run) {
    let fields = run.payload::<Fields>();
    if !fields.is_noted.get() {
        fields.is_noted.set(true);
        // SAFETY: the caller's promise.
        unsafe { page::note_use(run, fields.was_cleared.get()) };
    }
}

/// # Safety
/// The caller gives up the block in `run`.
pub unsafe fn free(run: &'static Run) {
    let fields = run.payload::<Fields>();
    if fields.is_rationed.get() {
        colour::give_back();
    }
    // SAFETY: the caller's promise.
    unsafe {
        note_use(run);
        remove_entry(run);
        page::free(run);
    }
}

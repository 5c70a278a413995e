//! Hardened objects of slabs. The usual call is served from the thread's quarantine for its class.

use super::lists::Lists;
use super::trailer::{self, TRAILER};
use crate::block::{Class, UNIT};
use crate::heap;
use crate::os::opaque;
use crate::os::plain::Plain;
use crate::os::zeroes::Units;
use crate::page::{self, Kind, Run, STEP};
use crate::slub;
use crate::thread::{self, Thread, gate};
use core::ffi::c_void;

/// Up to this size, an object is checked and erased without a call.
const SHORT: usize = 256;
const LINE: usize = 4 * UNIT;

/// Shows `visit` the addresses of four units at a time, which cover a block of `room` bytes, at most
/// [`SHORT`]. Some come twice, so that it takes few branches.
#[inline(always)]
fn for_units(block: usize, room: usize, mut visit: impl FnMut([usize; 4])) {
    let line = |at: usize| [at, at + UNIT, at + 2 * UNIT, at + 3 * UNIT];
    if room <= LINE {
        let (middle, last) = ((room / 2) & !(UNIT - 1), block + room - UNIT);
        return visit([block, block + middle, last - middle, last]);
    }
    visit(line(block));
    visit(line(block + room - LINE));
    if room > 2 * LINE {
        visit(line(block + LINE));
        visit(line(block + room - 2 * LINE));
    }
}

/// Aborts if the program has written to a free object of `room` bytes.
///
/// # Safety
/// The caller holds it.
#[inline(always)]
unsafe fn check_long(block: usize, room: usize) {
    let check = if room > STEP { page::check_erased_if_used } else { page::check_erased };
    // SAFETY: the caller's promise.
    unsafe { check(block..block + room) }
}

/// Checks an object of `room` bytes that is about to be handed out, and makes it one of `size`.
///
/// # Safety
/// The caller holds it.
#[inline(always)]
pub(super) unsafe fn hand_out(block: usize, room: usize, size: usize) -> *mut c_void {
    #[inline(never)]
    unsafe extern "C" fn hand_out_long(block: usize, room: usize, size: usize) -> *mut c_void {
        // SAFETY: the caller's promise.
        unsafe {
            check_long(block, room);
            trailer::write(block, room, size);
        }
        // If the caller knew that this is its argument, it would keep that in a stack frame.
        opaque(block) as *mut c_void
    }
    // SAFETY: the caller's promise.
    unsafe {
        if room <= SHORT {
            let mut all = Units::none();
            for_units(block, room, |units| units.into_iter().for_each(|unit| all.add(unit)));
            if all.are_zero() {
                trailer::write(block, room, size);
                return block as *mut c_void;
            }
        }
        hand_out_long(block, room, size)
    }
}

#[inline(always)]
fn count_drawn(me: &Thread, class: Class, room: usize) {
    me.slub.count_alloc(class, room);
    me.withheld.bytes.sub(room);
}

/// An object of `class` from what the thread has at hand.
#[inline(always)]
fn draw(class: Class, room: usize) -> Option<usize> {
    thread::with_record(
        #[inline(always)]
        |me| {
            let lists =
                Lists::prepared(me).filter(|_| !gate::is_new_child() && me.count_quick_call())?;
            let block = lists.quarantine(class).draw(|| lists.random())?;
            count_drawn(me, class, room);
            Some(block)
        },
    )
}

/// The same from any slab. `None` if the thread cannot enter, or there is no memory.
#[inline(never)]
fn refill_and_draw(class: Class) -> Option<usize> {
    heap::in_call(true, |me| {
        let (node, lists) = (me.home(), Lists::prepare(me)?);
        let quarantine = lists.quarantine(class);
        quarantine.start(class);
        quarantine.refill(lists.shunned[class.index()].take(), |places| {
            let count = me.slub.alloc_bulk(class, node, places);
            me.withheld.bytes.add(count * class.size());
            count
        });
        quarantine.draw_any(lists.random()).inspect(|_| count_drawn(me, class, class.size()))
    })
}

/// A block of `size` bytes that can grow to `roomy`, if the thread has one at hand, and else what
/// `otherwise` gives.
#[inline(always)]
pub fn alloc_or(size: usize, roomy: usize, otherwise: impl FnOnce() -> *mut c_void) -> *mut c_void {
    if let Some(class) = Class::of_with(roomy, TRAILER)
        && let room = class.size()
        && let Some(block) = draw(class, room)
    {
        // SAFETY: it has just been drawn.
        return unsafe { hand_out(block, room, size) };
    }
    core::hint::cold_path();
    otherwise()
}

/// A block of `size` bytes in an object of `class`.
#[inline(always)]
pub(super) fn alloc(class: Class, size: usize) -> Option<usize> {
    let block = draw(class, class.size()).or_else(|| refill_and_draw(class))?;
    // SAFETY: it has just been drawn.
    Some(unsafe { hand_out(block, class.size(), size) } as usize)
}

/// An object of a slab, which the program takes to be a live block. Each method aborts if it is not.
#[derive(Clone, Copy)]
pub struct Object {
    block: usize,
    room: usize,
    class: Class,
    key: u16,
}

impl Object {
    /// The object at `block`, which may be any address.
    #[inline(always)]
    pub fn at(block: usize) -> Option<Object> {
        Object::in_run(page::lookup(block)?, block)
    }

    #[inline(always)]
    pub(super) fn in_run(run: &'static Run, block: usize) -> Option<Object> {
        let key = run.key();
        let class = if key as u8 == Kind::Slub as u8 { slub::class_at(run, block) } else { None }?;
        Some(Object { block, room: class.size(), class, key })
    }

    /// # Safety
    /// No other thread is freeing it.
    #[inline(always)]
    pub unsafe fn size(self) -> usize {
        // SAFETY: the caller's promise.
        unsafe { trailer::size(self.block, self.room) }
    }

    /// Makes it `size` bytes long where it is, if that suits. The error is the size that it keeps.
    ///
    /// # Safety
    /// The caller holds it.
    #[inline(always)]
    pub unsafe fn resize(self, size: usize) -> Result<(), usize> {
        let Object { block, room, class, .. } = self;
        // SAFETY: the caller's promise.
        unsafe {
            let old = trailer::check(block, room);
            if !trailer::suits(room, old, size) && Class::of_with(size, TRAILER) != Some(class) {
                return Err(old);
            }
            trailer::erase(block, room, old);
            if size < old {
                ((block + size) as *mut u8).write_bytes(0, old - size);
            }
            trailer::write(block, room, size);
        }
        Ok(())
    }

    /// Frees it. `claimed` is what the program says its size is.
    ///
    /// # Safety
    /// The caller gives it up.
    #[inline(always)]
    pub unsafe fn free(self, claimed: Option<usize>) {
        // SAFETY: the caller's promise.
        unsafe {
            let size = trailer::check(self.block, self.room);
            trailer::check_claim(self.block, size, claimed);
            self.free_checked(size);
        }
    }

    /// The same, once `resize` has failed and has given its `size`.
    ///
    /// # Safety
    /// As for that.
    #[inline(always)]
    pub unsafe fn free_checked(self, size: usize) {
        #[inline(never)]
        unsafe extern "C" fn free_long(block: usize, size: usize, class: u8, key: u16) {
            let class = Class::from_index(class);
            // SAFETY: the caller's promise.
            unsafe {
                trailer::erase(block, class.size(), size);
                page::erase(block..block + size);
                if class.size() > STEP {
                    page::note_used(block..block + class.size());
                }
                Object { block, room: class.size(), class, key }.withhold();
            }
        }
        let Object { block, room, class, key } = self;
        // SAFETY: the caller's promise.
        unsafe {
            if room > SHORT {
                return free_long(block, size, class.index() as u8, key);
            }
            let erase = |unit: usize| (unit as *mut [usize; 2]).write([0; 2]);
            for_units(block, room, |units| units.into_iter().for_each(erase));
            self.withhold();
        }
    }

    /// # Safety
    /// The caller gives it up, and has erased it.
    #[inline(always)]
    unsafe fn withhold(self) {
        let put = |me: &Thread| self.put(me, Lists::prepared(me)?);
        if thread::with_record(put).is_none() {
            core::hint::cold_path();
            // SAFETY: the caller's promise.
            unsafe { make_room_and_withhold(self.block) };
        }
    }

    /// Puts it in its quarantine, if that has room and is for its node.
    #[inline(always)]
    fn put(self, me: &Thread, lists: &Lists) -> Option<()> {
        (self.key == lists.slab_key.get() && lists.quarantine(self.class).put(self.block)).then(
            || {
                me.slub.count_free(self.class, self.room);
                me.withheld.bytes.add(self.room);
            },
        )
    }
}

/// # Safety
/// As for [`Object::withhold`].
#[inline(never)]
unsafe extern "C" fn make_room_and_withhold(block: usize) {
    let Some(run) = page::lookup(block) else { return };
    let put = |me: &Thread| {
        let (object, lists) = (Object::in_run(run, block)?, Lists::prepare(me)?);
        let quarantine = lists.quarantine(object.class);
        quarantine.start(object.class);
        // SAFETY: they have just left the quarantine.
        quarantine.make_room(|objects| unsafe { release(me, me, object.class, objects) });
        object.put(me, lists)
    };
    if heap::in_call(false, put).is_none() {
        // SAFETY: the caller's promise.
        unsafe { heap::free(run, block) };
    }
}

/// Gives `objects`, which `holder` has withheld, back to their slabs.
///
/// # Safety
/// They have left its quarantine. `me` is the calling thread, which is inside.
#[inline(always)]
unsafe fn release(me: &Thread, holder: &Thread, class: Class, objects: &[Plain<usize>]) {
    holder.withheld.bytes.sub(objects.len() * class.size());
    // SAFETY: the caller's promise.
    unsafe { me.slub.free_bulk(class, objects) };
}

/// Empties the quarantines of `holder`, whose record the caller has. Aborts if the program has written to
/// any of their blocks.
pub(super) fn drain(me: &Thread, holder: &Thread, lists: &Lists) {
    for class in Class::all() {
        // SAFETY: they are leaving the quarantine.
        let latest = lists.quarantine(class).drain(|objects| unsafe {
            for block in objects.iter().map(Plain::get) {
                check_long(block, class.size());
            }
            release(me, holder, class, objects);
        });
        latest.into_iter().for_each(|latest| lists.shunned[class.index()].set(latest));
    }
    if !holder.is(me) {
        lists.discard_quarantines();
    }
}

//! Call stacks, each stored once, with the sums that leak reports and profiles keep for it.

use super::unwind;
use crate::os::arch::{Registers, tls_get, tls_set};
use crate::os::clib::{FIND_OBJECT, functions};
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::stack::{Node, Stack as List};
use crate::os::tls::UNWINDING;
use crate::os::{elf, keeping_errno};
use crate::page::meta;
use crate::thread::{self, gate};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicU64, AtomicUsize};

/// The most frames in a stack.
pub const DEPTH: usize = 32;
/// Room for our own frames, and for those of a signal handler.
const EXTRA: usize = 12;
const BUCKETS: usize = 1 << 16;

zeroed_struct! {
    /// Blocks and their bytes. Relaxed: statistics.
    #[repr(C)]
    pub struct Sum {
        blocks: AtomicUsize,
        bytes: AtomicUsize,
    }
}

impl Sum {
    pub fn add(&self, blocks: usize, bytes: usize) {
        self.blocks.fetch_add(blocks, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }

    pub fn sub(&self, blocks: usize, bytes: usize) {
        self.add(blocks.wrapping_neg(), bytes.wrapping_neg());
    }

    pub fn get(&self) -> (usize, usize) {
        (self.blocks.load(Relaxed), self.bytes.load(Relaxed))
    }
}

zeroed_struct! {
    /// A stack that has called the allocator.
    pub struct Site {
        link: AtomicU64,
        // The next site in its bucket.
        next: AtomicUsize,
        // Of the frames. Two stacks that agree in all its 64 bits count as one.
        hash: Plain<usize>,
        pub live: Sum,
        // Return addresses, innermost first, then zeroes.
        frames: [Plain<usize>; DEPTH],
        // The address of the newest of its records in the profile.
        pub(super) samples: AtomicUsize,
    }
}

impl Node for Site {
    fn below(&self) -> &AtomicU64 {
        &self.link
    }
}

static TABLE: once_cell::race::OnceRef<'static, [AtomicUsize; BUCKETS]> =
    once_cell::race::OnceRef::new();
static IS_SHUT_DOWN: Plain<bool> = Plain::zero();
static HAS_UNWINDER: Plain<bool> = Plain::zero();
static ALL: List<Site> = Zeroed::ZERO;
/// Stands for every stack that could not be recorded.
static UNKNOWN: Site = Zeroed::ZERO;
/// Where our own code is, if we are a library of our own.
static OWN: [Plain<usize>; 2] = Zeroed::ZERO;

/// Makes stacks available; blocks from before then have none. glibc loads its unwinder on first use,
/// which allocates, so that is used only if this is called `at_start`, from a constructor.
pub fn set_up(at_start: bool) {
    if TABLE.get().is_some() {
        return;
    }
    if at_start {
        HAS_UNWINDER.set(true);
        backtrace(&mut [0]);
    }
    let own = elf::object_at(set_up as *const () as usize);
    if let Some(own) =
        own.filter(|own| own.symbol(c"slm_cache_create").is_some() && !own.path.is_empty())
    {
        OWN[0].set(own.bias);
        OWN[1].set(own.end());
    }
    unwind::set_up(at_start);
    meta::new().map(|table| TABLE.set(table));
}

/// Stops taking stacks, before libc unloads its unwinder.
pub fn shut_down() {
    IS_SHUT_DOWN.set(true);
}

fn is_own(frame: usize) -> bool {
    (OWN[0].get()..OWN[1].get()).contains(&frame)
}

/// Fills `raw` with return addresses by glibc's unwinder, which knows every kind of frame that has
/// rules. musl has none.
fn backtrace(raw: &mut [usize]) -> usize {
    functions! { BACKTRACE = c"backtrace": fn(*mut usize, i32) -> i32; }
    let Some(backtrace) = BACKTRACE.in_libc().filter(|_| HAS_UNWINDER.get()) else { return 0 };
    // Where glibc lacks this function, the unwinder takes the loader's lock.
    if !elf::may_lock() && FIND_OBJECT.in_libc().is_none() {
        return 0;
    }
    // SAFETY: it writes within `raw`.
    keeping_errno(|| unsafe { backtrace(raw.as_mut_ptr(), raw.len() as i32) }) as usize
}

impl Site {
    /// The caller's stack, to `depth` frames outside the library.
    #[inline(never)]
    pub fn here(depth: usize) -> &'static Site {
        Self::walked(|raw| {
            unwind::walk(Registers::here(), &mut raw[..depth], is_own).unwrap_or_else(|len| {
                Self::or_by_libc(raw, len, |all| Some(0..all.len())).min(depth)
            })
        })
    }

    /// For a signal handler: the stack that it has interrupted.
    pub fn interrupted_at(from: Registers) -> &'static Site {
        Self::walked(|raw| {
            raw[0] = from.address;
            let above = unwind::walk(from, &mut raw[1..DEPTH], is_own);
            let interrupted = |all: &mut [usize]| {
                let first = all.iter().position(|&frame| frame == from.address - 1)?;
                all[first] = from.address;
                Some(first..all.len())
            };
            above.map_or_else(
                |len| Self::or_by_libc(raw, len + 1, interrupted).min(DEPTH),
                |len| len + 1,
            )
        })
    }

    /// Replaces the `len` frames in `raw` by those of libc's that `choose` picks, unless they are
    /// fewer, and counts them.
    #[inline(never)]
    fn or_by_libc(
        raw: &mut [usize; DEPTH + EXTRA],
        len: usize,
        choose: impl FnOnce(&mut [usize]) -> Option<core::ops::Range<usize>>,
    ) -> usize {
        let mut others = [0; DEPTH + EXTRA];
        let count = backtrace(&mut others);
        let chosen = choose(&mut others[..count]).unwrap_or(0..0);
        let count = Self::keep_others(&mut others, chosen);
        if count >= len {
            *raw = others;
        }
        count.max(len)
    }

    /// Moves the frames in `range` that are not the library's to the start, and counts them.
    fn keep_others(raw: &mut [usize], range: core::ops::Range<usize>) -> usize {
        range.fold(0, |kept, index| {
            raw[kept] = raw[index];
            kept + usize::from(!is_own(raw[index]))
        })
    }

    #[inline(always)]
    fn walked(walk: impl FnOnce(&mut [usize; DEPTH + EXTRA]) -> usize) -> &'static Site {
        gate::examine_if_new(thread::current());
        // libc's unwinder allocates in a program that registers frames at run time.
        let Some(table) =
            TABLE.get().filter(|_| tls_get::<UNWINDING>() == 0 && !IS_SHUT_DOWN.get())
        else {
            return &UNKNOWN;
        };
        let mut raw = [0; DEPTH + EXTRA];
        // SAFETY: the word is a flag.
        let len = unsafe {
            tls_set::<UNWINDING>(1);
            let len = walk(&mut raw);
            tls_set::<UNWINDING>(0);
            len
        };
        Self::intern(table, &raw[..len]).unwrap_or(&UNKNOWN)
    }

    #[inline]
    fn intern(table: &[AtomicUsize; BUCKETS], frames: &[usize]) -> Option<&'static Site> {
        // The products do not wait for each other.
        let mix = |hash: usize, frame: &usize| {
            hash.rotate_left(23).wrapping_add(frame.wrapping_mul(0x9e37_79b9_7f4a_7c15))
        };
        let hash = frames.iter().fold(0, mix);
        let mut link = &table[hash >> 48];
        loop {
            // Acquire pairs with the Release of the exchange below.
            let mut address = link.load(Acquire);
            if address == 0 {
                let site: &Site = meta::new()?;
                site.hash.set(hash);
                site.frames.iter().zip(frames).for_each(|(to, &frame)| to.set(frame));
                match link.compare_exchange(0, site as *const Site as usize, AcqRel, Acquire) {
                    Err(other) => address = other,
                    Ok(_) => {
                        ALL.push(site);
                        return Some(site);
                    }
                }
            }
            // SAFETY: links hold addresses of sites, which are metadata.
            let site = unsafe { &*(address as *const Site) };
            if site.hash.get() == hash {
                return Some(site);
            }
            link = &site.next;
        }
    }

    pub fn all() -> impl Iterator<Item = &'static Site> {
        ALL.iter().chain([&UNKNOWN])
    }

    pub fn address(&self) -> usize {
        self as *const Site as usize
    }

    /// The site at `address`, if there is one. Slow, for reports: the address may be garbage.
    pub fn at(address: usize) -> Option<&'static Site> {
        Self::all().find(|site| site.address() == address)
    }

    pub(super) fn frames_address(&self) -> usize {
        self.frames.as_ptr() as usize
    }

    pub fn frames(&self) -> impl Iterator<Item = usize> {
        self.frames.iter().map(Plain::get).take_while(|&frame| frame != 0)
    }
}

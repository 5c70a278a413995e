//! Call stacks, each stored once, with the sums that leak reports and profiles keep for it.

use crate::os::arch::{tls_get, tls_set};
use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use crate::os::stack::{Node, Stack as List};
use crate::os::tls::UNWINDING;
use crate::os::{elf, keeping_errno};
use crate::page::meta;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicU64, AtomicUsize};

const DEPTH: usize = 32;
const BUCKETS: usize = 1 << 16;

zeroed_struct! {
    /// Blocks and their bytes. Relaxed: statistics.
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
        // Return addresses, innermost first, then zeroes.
        frames: [Plain<usize>; DEPTH],
        pub live: Sum,
        // The profile's estimates, in sixteenths of a block.
        pub sampled_live: Sum,
        pub sampled_total: Sum,
    }
}

impl Node for Site {
    fn below(&self) -> &AtomicU64 {
        &self.link
    }
}

static TABLE: Link<[AtomicUsize; BUCKETS]> = Plain::zero();
static ALL: List<Site> = Zeroed::ZERO;
/// Stands for every stack that could not be recorded.
static UNKNOWN: Site = Zeroed::ZERO;
/// Where our own code is, if we are a library of our own.
static OWN: [Plain<usize>; 2] = Zeroed::ZERO;

/// Makes stacks available. glibc loads its unwinder on first use, which allocates, so a constructor
/// calls this; blocks from before then have no stack.
pub fn set_up() {
    let mut frame = core::ptr::null_mut();
    // SAFETY: it writes one frame.
    unsafe { libc::backtrace(&mut frame, 1) };
    let own = elf::object_at(set_up as *const () as usize);
    if let Some(own) =
        own.filter(|own| own.symbol(c"slm_cache_create").is_some() && !own.path.is_empty())
    {
        OWN[0].set(own.bias);
        OWN[1].set(own.end());
    }
    TABLE.set(meta::new());
}

/// Stops taking stacks, before libc unloads its unwinder.
pub fn shut_down() {
    TABLE.set(None);
}

impl Site {
    /// The caller's stack.
    #[inline(never)]
    pub fn here() -> &'static Site {
        // The unwinder allocates in a program that registers frames at run time.
        let Some(table) = TABLE.get().filter(|_| tls_get::<UNWINDING>() == 0) else {
            return &UNKNOWN;
        };
        let mut raw = [0usize; DEPTH + 8];
        // SAFETY: the word is a flag, and `backtrace` writes within `raw`.
        let depth = keeping_errno(|| unsafe {
            tls_set::<UNWINDING>(1);
            let depth = libc::backtrace(raw.as_mut_ptr().cast(), raw.len() as i32);
            tls_set::<UNWINDING>(0);
            depth as usize
        });
        let own =
            raw.iter().take_while(|frame| (OWN[0].get()..OWN[1].get()).contains(frame)).count();
        Self::intern(table, &raw[own..depth.min(own + DEPTH)]).unwrap_or(&UNKNOWN)
    }

    fn intern(table: &[AtomicUsize; BUCKETS], frames: &[usize]) -> Option<&'static Site> {
        let mix = |hash: usize, frame: &usize| {
            (hash.rotate_left(23) ^ frame).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        let mut link = &table[frames.iter().fold(0, mix) >> 48];
        loop {
            // Acquire pairs with the Release of the exchange below.
            let mut address = link.load(Acquire);
            if address == 0 {
                let site: &Site = meta::new()?;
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
            if site.frames().eq(frames.iter().copied()) {
                return Some(site);
            }
            link = &site.next;
        }
    }

    pub fn all() -> impl Iterator<Item = &'static Site> {
        ALL.iter().chain([&UNKNOWN])
    }

    /// The site at `address`, if there is one. Slow, for reports: the address may be garbage.
    pub fn at(address: usize) -> Option<&'static Site> {
        Self::all().find(|site| *site as *const Site as usize == address)
    }

    pub fn frames(&self) -> impl Iterator<Item = usize> {
        self.frames.iter().map(Plain::get).take_while(|&frame| frame != 0)
    }
}

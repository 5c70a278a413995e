//! gperftools' `MallocExtension`: the functions behind its C names, and an object with the virtual
//! functions of its C++ class.

use crate::c::bytes::bytes;
use crate::c::host::TCMALLOC;
use crate::c::info::malloc_trim;
use crate::entry::{self, Block};
use crate::heap::{self, Request};
use crate::inspect::{report, totals};
use crate::os::plain::Plain;
use crate::reclaim;
use crate::settings::{Format, PurgeDelay};
use core::ffi::{CStr, c_char, c_int};

/// What the program has set, to be read back. Our caches size themselves.
static CACHE_LIMIT: Plain<usize> = Plain::zero();
/// The bits of the rate that the program has set, over those of the usual one.
static RATE: Plain<u64> = Plain::zero();
const USUAL_RATE: u64 = 1f64.to_bits();

unsafe fn bytes_of(name: *const c_char) -> &'static [u8] {
    // SAFETY: the C contract.
    unsafe { name.as_ref().map_or(b"", |name| CStr::from_ptr(name).to_bytes()) }
}

fn property(name: &[u8]) -> Option<usize> {
    Some(match name {
        b"generic.current_allocated_bytes" => bytes().allocated,
        b"generic.total_physical_bytes" => Some(bytes()).map(|it| it.resident() + it.metadata)?,
        b"generic.heap_size" => Some(bytes()).map(|it| it.resident() + it.retained)?,
        b"tcmalloc.pageheap_committed_bytes" => bytes().resident(),
        b"tcmalloc.pageheap_free_bytes" => bytes().dirty,
        b"tcmalloc.pageheap_unmapped_bytes" => bytes().retained,
        b"tcmalloc.slack_bytes" => Some(bytes()).map(|it| it.dirty + it.retained)?,
        b"tcmalloc.thread_cache_free_bytes" | b"tcmalloc.current_total_thread_cache_bytes" => {
            totals::read().1
        }
        b"tcmalloc.central_cache_free_bytes" => {
            Some(bytes()).map(|it| it.active.saturating_sub(it.allocated + totals::read().1))?
        }
        b"tcmalloc.transfer_cache_free_bytes" => 0,
        b"tcmalloc.max_total_thread_cache_bytes" => CACHE_LIMIT.get(),
        b"tcmalloc.aggressive_memory_decommit" => {
            (reclaim::purge_delay() == PurgeDelay::After(0)).into()
        }
        _ => return None,
    })
}

pub unsafe fn get_property(name: *const c_char, value: *mut usize) -> bool {
    // SAFETY: the C contract.
    heap::started() && unsafe { property(bytes_of(name)).map(|found| value.write(found)) }.is_some()
}

/// Puts `delay` in force or, if it is not wanted and is in force, the automatic one.
fn switch_delay(delay: PurgeDelay, is_wanted: bool) -> bool {
    let new = if is_wanted { delay } else { PurgeDelay::Auto };
    let is_so = is_wanted == (reclaim::purge_delay() == delay);
    is_so || heap::inside(|me| reclaim::set_purge_delay(me, new)).is_some()
}

pub unsafe fn set_property(name: *const c_char, value: usize) -> bool {
    // SAFETY: the C contract.
    match unsafe { bytes_of(name) } {
        b"tcmalloc.max_total_thread_cache_bytes" => CACHE_LIMIT.set(value),
        b"tcmalloc.aggressive_memory_decommit" => {
            return heap::started() && switch_delay(PurgeDelay::After(0), value != 0);
        }
        _ => return false,
    }
    true
}

/// Our statistics as text, or as much as fits with a NUL.
pub unsafe fn get_stats(buffer: *mut c_char, len: c_int) {
    struct Room<'a>(&'a mut [u8]);
    impl core::fmt::Write for Room<'_> {
        fn write_str(&mut self, text: &str) -> core::fmt::Result {
            let fits = text.len().min(self.0.len() - 1);
            self.0[..fits].copy_from_slice(&text.as_bytes()[..fits]);
            self.0[fits] = 0;
            self.0 = &mut core::mem::take(&mut self.0)[fits..];
            Ok(())
        }
    }
    if let Ok(len @ 1..) = usize::try_from(len) {
        // SAFETY: the C contract.
        let room = unsafe { core::slice::from_raw_parts_mut(buffer.cast(), len) };
        room[0] = 0;
        _ = report::write(&mut Room(room), Format::Text);
    }
}

/// As in tcmalloc, there is no histogram of blocks.
pub unsafe fn memory_stats(
    blocks: *mut c_int,
    total: *mut usize,
    histogram: *mut [c_int; 64],
) -> bool {
    // SAFETY: the C contract.
    unsafe { (*blocks, *total, *histogram) = (0, 0, [0; 64]) };
    true
}

pub fn mark_idle() {
    heap::inside(|me| me.flush());
}

/// Returns at least `wanted` bytes, if that many are free.
pub fn release(wanted: usize) {
    if wanted > 0 && heap::started() {
        malloc_trim(bytes().dirty.saturating_sub(wanted));
    }
}

pub fn estimated_size(size: usize) -> usize {
    TCMALLOC.rounded_size(Request::new(size.max(1)))
}

/// 0 for unknown, 1 for ours and 2 for not.
pub fn ownership(block: Block) -> c_int {
    if TCMALLOC.is_direct() { 2 - c_int::from(entry::owns(block)) } else { 0 }
}

/// The calling thread's.
pub fn cache_size() -> usize {
    heap::inside(|me| me.cached()).unwrap_or(0)
}

fn set_rate(rate: f64) {
    RATE.set(rate.to_bits() ^ USUAL_RATE);
    _ = heap::started() && switch_delay(PurgeDelay::Never, rate <= 0.0);
}

/// Declares the table of virtual functions, in the order of the class.
macro_rules! virtual_functions {
    ($($name:ident($($arg:ident: $type:ty),*) $(-> $result:ty)? = $body:expr;)*) => {
        #[repr(C)]
        struct Table {
            $($name: unsafe extern "C" fn(&Extension $(, $type)*) $(-> $result)?,)*
        }

        /// Before the functions come the offset of the whole object, and its type.
        #[repr(C)]
        struct WithPrefix([usize; 2], Table);

        static TABLE: WithPrefix = WithPrefix([0; 2], Table {
            $($name: {
                #[allow(unused_unsafe)]
                unsafe extern "C" fn $name(_: &Extension $(, $arg: $type)*) $(-> $result)? {
                    // SAFETY: the C++ caller keeps the contract of the function.
                    unsafe { $body }
                }
                $name
            },)*
        });
    };
}

virtual_functions! {
    destroy() = ();
    delete() = ();
    verify_all_memory() -> bool = true;
    verify_new_memory() -> bool = true;
    verify_array_new_memory() -> bool = true;
    verify_malloc_memory() -> bool = true;
    malloc_memory_stats(blocks: *mut c_int, total: *mut usize, histogram: *mut [c_int; 64]) -> bool
        = memory_stats(blocks, total, histogram);
    stats(buffer: *mut c_char, len: c_int) = get_stats(buffer, len);
    heap_sample() = ();
    heap_growth_stacks() = ();
    ranges() = ();
    get_numeric_property(name: *const c_char, value: *mut usize) -> bool = get_property(name, value);
    set_numeric_property(name: *const c_char, value: usize) -> bool = set_property(name, value);
    mark_thread_idle() = mark_idle();
    mark_thread_busy() = ();
    system_allocator() -> usize = 0;
    set_system_allocator() = ();
    release_to_system(wanted: usize) = release(wanted);
    release_free_memory() = release(usize::MAX);
    set_release_rate(rate: f64) = set_rate(rate);
    release_rate() -> f64 = f64::from_bits(RATE.get() ^ USUAL_RATE);
    estimated_allocated_size(size: usize) -> usize = estimated_size(size);
    allocated_size(block: Block) -> usize = TCMALLOC.usable_size(block);
    get_ownership(block: Block) -> c_int = ownership(block);
    free_list_sizes() = ();
    read_stack_traces() -> usize = 0;
    read_heap_growth_stack_traces() -> usize = 0;
    thread_cache_size() -> usize = cache_size();
    mark_thread_temporarily_idle() = mark_idle();
}

#[repr(C)]
pub struct Extension(&'static Table);

pub static INSTANCE: Extension = Extension(&TABLE.1);

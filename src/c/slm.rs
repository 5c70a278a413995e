//! The functions of `slubmalloc.h`.

use super::malloc::refuse;
use crate::api::{Error, Pool};
use crate::entry::{self, Block, heaps};
use crate::genalloc::{AlignedFit, BestFit, Bitmap, FirstFit, Fit, Search};
use crate::heap::{self, Backing, Request};
use crate::inspect::debug::Family;
use crate::inspect::{guard, report};
use crate::os::plain::Plain;
use crate::os::text::Writer;
use crate::settings::Format;

use core::ffi::{CStr, c_char, c_int, c_uint, c_void};

pub use crate::heap::{Hook, ObjectCache};
pub use crate::separate::Heap;

const CACHE_SLUB: c_uint = 1;
const CACHE_SLOB: c_uint = 2;
const CACHE_HWALIGN: c_uint = 4;

pub unsafe fn slm_cache_create(
    name: *const c_char,
    size: usize,
    align: usize,
    flags: c_uint,
    ctor: Hook,
    dtor: Hook,
) -> *const ObjectCache {
    let backing = match flags & !CACHE_HWALIGN {
        0 => Backing::Slab,
        CACHE_SLUB => Backing::Slub,
        CACHE_SLOB => Backing::Slob,
        _ => return refuse(libc::EINVAL),
    };
    if name.is_null() || align != 0 && !align.is_power_of_two() {
        return refuse(libc::EINVAL);
    }
    // By default, what any type of this size can need.
    let align = if align == 0 { 1 << size.trailing_zeros().clamp(3, 4) } else { align };
    let align = align.max(if flags & CACHE_HWALIGN != 0 { 64 } else { 8 });
    // SAFETY: the header's contract.
    match unsafe {
        ObjectCache::create(CStr::from_ptr(name).to_bytes(), size, align, backing, [ctor, dtor])
    } {
        Ok(cache) => cache,
        Err(error) => refuse(error),
    }
}

#[inline(always)]
pub fn slm_cache_alloc(cache: Option<&'static ObjectCache>) -> Block {
    cache.map_or_else(|| refuse(libc::EINVAL), |cache| entry::cache::alloc(cache, None))
}

fn node(node: c_int) -> Option<u8> {
    heap::node(usize::try_from(node).ok()?)
}

pub fn slm_cache_alloc_node(cache: Option<&'static ObjectCache>, on: c_int) -> Block {
    let wanted = cache.zip(node(on));
    wanted.map_or_else(
        || refuse(libc::EINVAL),
        |(cache, node)| entry::cache::alloc(cache, Some(node)),
    )
}

#[inline(always)]
pub unsafe fn slm_cache_free(cache: Option<&'static ObjectCache>, object: Block) {
    if let Some(cache) = cache.filter(|_| !object.is_null()) {
        // SAFETY: the header's contract.
        unsafe { entry::cache::free(cache, object) }
    }
}

pub fn slm_cache_reap(cache: Option<&'static ObjectCache>) -> usize {
    cache.map_or(0, ObjectCache::reap)
}

pub unsafe fn slm_cache_destroy(cache: Option<&'static ObjectCache>) -> c_int {
    // SAFETY: the header's contract.
    if cache.is_none_or(|cache| unsafe { cache.destroy() }) { 0 } else { libc::EBUSY }
}

pub unsafe fn slm_heap_create(name: *const c_char, limit: usize) -> *const Heap {
    // SAFETY: the header's contract.
    let name = unsafe { name.as_ref().map(|name| CStr::from_ptr(name)) }.ok_or(libc::EINVAL);
    match name
        .and_then(|name| heaps::create(name.to_bytes(), Some(limit).filter(|&limit| limit > 0)))
    {
        Ok(heap) => heap,
        Err(error) => refuse(error),
    }
}

fn alloc_in(heap: Option<&'static Heap>, request: Request) -> Block {
    if heap.is_some() {
        entry::alloc(request.in_heap(heap), Family::Malloc)
    } else {
        refuse(libc::EINVAL)
    }
}

pub fn slm_heap_malloc(heap: Option<&'static Heap>, size: usize) -> Block {
    alloc_in(heap, Request::new(size))
}

pub fn slm_heap_calloc(heap: Option<&'static Heap>, count: usize, size: usize) -> Block {
    alloc_in(heap, Request::new(count.saturating_mul(size)).zeroed())
}

pub fn slm_heap_aligned_alloc(heap: Option<&'static Heap>, align: usize, size: usize) -> Block {
    if align.is_power_of_two() {
        alloc_in(heap, Request::aligned(size, align))
    } else {
        refuse(libc::EINVAL)
    }
}

pub fn slm_heap_bytes(heap: Option<&'static Heap>) -> usize {
    heap.map_or(0, |heap| heap.figures().bytes)
}

pub unsafe fn slm_heap_destroy(heap: Option<&'static Heap>) {
    if let Some(heap) = heap.filter(|heap| heap.is_live()) {
        // SAFETY: the header's contract.
        unsafe { heaps::destroy(heap) }
    }
}

pub fn slm_malloc_node(size: usize, on: c_int) -> Block {
    node(on).map_or_else(
        || refuse(libc::EINVAL),
        |node| entry::alloc(Request::new(size).on_node(Some(node)), Family::Malloc),
    )
}

pub unsafe fn slm_node_of(block: *const c_void) -> c_int {
    let otherwise = || if guard::contains(block as usize) { 0 } else { -1 };
    crate::page::lookup(block as usize).map_or_else(otherwise, |run| run.node() as c_int)
}

pub fn slm_stats_write(fd: c_int, format: c_int) -> c_int {
    let Some(&format) = [Format::Text, Format::Json].get(format as usize) else {
        return libc::EINVAL;
    };
    let mut out = Writer::new(fd);
    let _ = report::write(&mut out, format);
    out.flush().err().unwrap_or(0)
}

/// `slm_pool_search`.
#[repr(C)]
pub struct PoolSearch {
    map: *const u64,
    map_units: usize,
    units: usize,
    base: usize,
    order: c_uint,
}

/// `slm_pool_algo`.
pub type PoolAlgo = Option<unsafe extern "C" fn(&PoolSearch, *mut c_void) -> usize>;

/// `slm_pool`.
pub struct CPool {
    pool: Pool,
    algo: Plain<usize>,
    data: Plain<usize>,
}

impl Fit for CPool {
    fn find(&self, search: &Search) -> Option<usize> {
        // SAFETY: `slm_pool_set_algo` stored a `PoolAlgo`, for which its caller vouches.
        unsafe {
            let Some(algo) = core::mem::transmute::<usize, PoolAlgo>(self.algo.get()) else {
                return FirstFit.find(search);
            };
            let Search { map, units, base, order } = *search;
            let search = PoolSearch {
                map: map.words().as_ptr().cast(),
                map_units: map.units(),
                units,
                base,
                order,
            };
            // `SLM_POOL_NO_FIT` is past the end of any chunk.
            Some(algo(&search, self.data.get() as *mut c_void))
        }
    }
}

unsafe fn find(fit: impl Fit, search: &PoolSearch) -> usize {
    let PoolSearch { map, map_units, units, base, order } = *search;
    // SAFETY: the header's contract: the map has a bit for each unit.
    let words = unsafe { core::slice::from_raw_parts(map.cast(), map_units.div_ceil(64)) };
    fit.find(&Search { map: Bitmap::new(words, map_units), units, base, order })
        .unwrap_or(usize::MAX)
}

pub unsafe fn slm_pool_first_fit(search: &PoolSearch, _: *mut c_void) -> usize {
    // SAFETY: the header's contract.
    unsafe { find(FirstFit, search) }
}

pub unsafe fn slm_pool_best_fit(search: &PoolSearch, _: *mut c_void) -> usize {
    // SAFETY: the header's contract.
    unsafe { find(BestFit, search) }
}

pub unsafe fn slm_pool_aligned_fit(search: &PoolSearch, align: *mut c_void) -> usize {
    // SAFETY: the header's contract: `align` is null or points to a `size_t`.
    unsafe { find(AlignedFit(align.cast::<usize>().as_ref().map_or(1, |align| *align)), search) }
}

pub fn slm_pool_create(min_order: c_uint) -> *mut CPool {
    let Ok(pool) = Pool::new(min_order) else { return refuse(libc::EINVAL) };
    let block = entry::malloc(size_of::<CPool>()).cast::<CPool>();
    if !block.is_null() {
        // SAFETY: the block is new and large enough.
        unsafe { block.write(CPool { pool, algo: Plain::zero(), data: Plain::zero() }) };
    }
    block
}

fn errno(result: Option<Result<(), Error>>) -> c_int {
    match result {
        Some(Ok(())) => 0,
        Some(Err(Error::Overlap)) => libc::EEXIST,
        Some(Err(Error::OutOfMemory)) => libc::ENOMEM,
        None | Some(Err(Error::Invalid)) => libc::EINVAL,
    }
}

pub fn slm_pool_add(pool: Option<&CPool>, base: Block, phys: u64, size: usize) -> c_int {
    errno(pool.filter(|_| !base.is_null()).map(|pool| pool.pool.add(base as usize, phys, size)))
}

pub fn slm_pool_alloc(pool: Option<&CPool>, size: usize) -> Block {
    pool.and_then(|pool| pool.pool.alloc_with(size, pool)).unwrap_or(0) as Block
}

pub fn slm_pool_free(pool: Option<&CPool>, block: Block, size: usize) -> c_int {
    errno(pool.map(|pool| pool.pool.free(block as usize, size)))
}

pub unsafe fn slm_pool_set_algo(pool: Option<&CPool>, algo: PoolAlgo, data: *mut c_void) {
    if let Some(pool) = pool {
        pool.algo.set(algo.map_or(0, |algo| algo as usize));
        pool.data.set(data as usize);
    }
}

pub fn slm_pool_avail(pool: Option<&CPool>) -> usize {
    pool.map_or(0, |pool| pool.pool.avail())
}

pub fn slm_pool_size(pool: Option<&CPool>) -> usize {
    pool.map_or(0, |pool| pool.pool.size())
}

pub fn slm_pool_virt_to_phys(pool: Option<&CPool>, address: *const c_void) -> u64 {
    pool.and_then(|pool| pool.pool.virt_to_phys(address as usize)).unwrap_or(u64::MAX)
}

pub unsafe fn slm_pool_destroy(pool: *mut CPool) -> c_int {
    // SAFETY: the header's contract: the pool is null or from `slm_pool_create`, and unused.
    unsafe {
        match pool.as_ref() {
            None => return 0,
            Some(CPool { pool, .. }) if pool.avail() != pool.size() => return libc::EBUSY,
            Some(_) => pool.drop_in_place(),
        }
        entry::free(pool.cast());
    }
    0
}

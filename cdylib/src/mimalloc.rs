//! mimalloc's names. A function that ignores its last arguments leaves them out.

use crate::Block;
use crate::cxx::THROWS;
use allocator::c::cxx::{new_of, or_throw};
use allocator::c::mimalloc::{self as mi, Handle, Output, Shape, Visitor, telling_size};
use allocator::c::{self, Aligning, MIMALLOC};
use core::ffi::{c_char, c_int, c_void};

/// Each function under its first name, and under the others with a heap before its arguments.
macro_rules! with_heaps {
    ($heap:ident: $($name:ident $($others:ident)* ($($arg:ident: $type:ty),*) -> $result:ty = $call:expr;)*) => {$(
        export! { $name($($arg: $type),*) -> $result = { let $heap = Handle::DEFAULT; $call }; }
        with_heaps!(@each [$($others)*] ($heap: Handle, $($arg: $type),*) -> $result = $call);
    )*};
    (@each [$($name:ident)*] $args:tt -> $result:ty = $call:expr) => {
        export! { $($name $args -> $result = $call;)* }
    };
}

with_heaps! { heap:
    mi_malloc mi_heap_malloc mi_theap_malloc (size: usize) -> Block = heap.alloc(Shape::of(size));
    mi_malloc_small mi_heap_malloc_small mi_theap_malloc_small (size: usize) -> Block = heap.alloc(Shape::of(size));
    mi_mallocn mi_heap_mallocn (count: usize, size: usize) -> Block = heap.alloc(Shape::array(count, size));
    mi_zalloc mi_heap_zalloc mi_theap_zalloc (size: usize) -> Block = heap.alloc(Shape::of(size).zeroed());
    mi_zalloc_small mi_heap_zalloc_small mi_theap_zalloc_small (size: usize) -> Block
        = heap.alloc(Shape::of(size).zeroed());
    mi_calloc mi_heap_calloc mi_theap_calloc (count: usize, size: usize) -> Block
        = heap.alloc(Shape::array(count, size).zeroed());

    mi_malloc_aligned mi_heap_malloc_aligned mi_theap_malloc_aligned (size: usize, align: usize) -> Block
        = heap.alloc(Shape::of(size).aligned(align, 0));
    mi_zalloc_aligned mi_heap_zalloc_aligned (size: usize, align: usize) -> Block
        = heap.alloc(Shape::of(size).aligned(align, 0).zeroed());
    mi_calloc_aligned mi_heap_calloc_aligned (count: usize, size: usize, align: usize) -> Block
        = heap.alloc(Shape::array(count, size).aligned(align, 0).zeroed());
    mi_malloc_aligned_at mi_heap_malloc_aligned_at (size: usize, align: usize, offset: usize) -> Block
        = heap.alloc(Shape::of(size).aligned(align, offset));
    mi_zalloc_aligned_at mi_heap_zalloc_aligned_at (size: usize, align: usize, offset: usize) -> Block
        = heap.alloc(Shape::of(size).aligned(align, offset).zeroed());
    mi_calloc_aligned_at mi_heap_calloc_aligned_at (count: usize, size: usize, align: usize, offset: usize) -> Block
        = heap.alloc(Shape::array(count, size).aligned(align, offset).zeroed());

    mi_realloc mi_heap_realloc mi_theap_realloc (block: Block, size: usize) -> Block
        = heap.realloc(block, Shape::of(size));
    mi_reallocn mi_heap_reallocn (block: Block, count: usize, size: usize) -> Block
        = heap.realloc(block, Shape::array(count, size));
    mi_reallocf mi_heap_reallocf (block: Block, size: usize) -> Block = heap.reallocf(block, size);
    mi_rezalloc mi_heap_rezalloc (block: Block, size: usize) -> Block = heap.realloc(block, Shape::of(size).zeroed());
    mi_recalloc mi_heap_recalloc (block: Block, count: usize, size: usize) -> Block
        = heap.realloc(block, Shape::array(count, size).zeroed());

    mi_realloc_aligned mi_heap_realloc_aligned (block: Block, size: usize, align: usize) -> Block
        = heap.realloc(block, Shape::of(size).aligned(align, 0));
    mi_rezalloc_aligned mi_heap_rezalloc_aligned (block: Block, size: usize, align: usize) -> Block
        = heap.realloc(block, Shape::of(size).aligned(align, 0).zeroed());
    mi_recalloc_aligned mi_heap_recalloc_aligned (block: Block, count: usize, size: usize, align: usize) -> Block
        = heap.realloc(block, Shape::array(count, size).aligned(align, 0).zeroed());
    mi_realloc_aligned_at mi_heap_realloc_aligned_at (block: Block, size: usize, align: usize, offset: usize) -> Block
        = heap.realloc(block, Shape::of(size).aligned(align, offset));
    mi_rezalloc_aligned_at mi_heap_rezalloc_aligned_at (block: Block, size: usize, align: usize, offset: usize) -> Block
        = heap.realloc(block, Shape::of(size).aligned(align, offset).zeroed());
    mi_recalloc_aligned_at mi_heap_recalloc_aligned_at
        (block: Block, count: usize, size: usize, align: usize, offset: usize) -> Block
        = heap.realloc(block, Shape::array(count, size).aligned(align, offset).zeroed());

    mi_strdup mi_heap_strdup (text: *const u8) -> *mut u8 = heap.duplicate(text, usize::MAX);
    mi_strndup mi_heap_strndup (text: *const u8, most: usize) -> *mut u8 = heap.duplicate(text, most);
    mi_realpath mi_heap_realpath (path: *const c_char, resolved: *mut c_char) -> *mut c_char
        = heap.realpath(path, resolved);
}

export! {
    mi_free(block: Block) = MIMALLOC.free(block);
    mi_free_small(block: Block) = MIMALLOC.free(block);
    mi_free_size(block: Block) = MIMALLOC.free(block);
    mi_free_aligned(block: Block) = MIMALLOC.free(block);
    mi_free_size_aligned(block: Block) = MIMALLOC.free(block);
    mi_cfree(block: Block) = if mi::is_in_heap_region(block) { MIMALLOC.free(block) };

    mi_usable_size(block: Block) -> usize = MIMALLOC.usable_size(block);
    mi_malloc_size(block: Block) -> usize = MIMALLOC.usable_size(block);
    mi_malloc_usable_size(block: Block) -> usize = MIMALLOC.usable_size(block);
    mi_good_size(size: usize) -> usize = mi::good_size(size);
    mi_malloc_good_size(size: usize) -> usize = mi::good_size(size);
    mi_expand(block: Block, size: usize) -> Block = mi::expand(block, size);
    mi__expand(block: Block, size: usize) -> Block = mi::expand(block, size);

    mi_umalloc(size: usize, got: *mut usize) -> Block = telling_size(MIMALLOC.malloc(size), got);
    mi_umalloc_small(size: usize, got: *mut usize) -> Block = telling_size(MIMALLOC.malloc(size), got);
    mi_uzalloc_small(size: usize, got: *mut usize) -> Block = telling_size(DEFAULT.alloc(Shape::of(size).zeroed()), got);
    mi_ucalloc(count: usize, size: usize, got: *mut usize) -> Block
        = telling_size(DEFAULT.alloc(Shape::array(count, size).zeroed()), got);
    mi_umalloc_aligned(size: usize, align: usize, got: *mut usize) -> Block
        = telling_size(MIMALLOC.aligned_alloc(align, size), got);
    mi_uzalloc_aligned(size: usize, align: usize, got: *mut usize) -> Block
        = telling_size(DEFAULT.alloc(Shape::of(size).aligned(align, 0).zeroed()), got);
    mi_urealloc(block: Block, size: usize, had: Option<&mut usize>, got: *mut usize) -> Block = {
        had.into_iter().for_each(|had| *had = MIMALLOC.usable_size(block));
        telling_size(DEFAULT.realloc(block, Shape::of(size)), got)
    };
    mi_ufree(block: Block, had: *mut usize) = MIMALLOC.free(telling_size(block, had));

    mi_posix_memalign(out: *mut Block, align: usize, size: usize) -> c_int = MIMALLOC.posix_memalign(out, align, size);
    mi_memalign(align: usize, size: usize) -> Block = MIMALLOC.memalign(align, size);
    mi_aligned_alloc(align: usize, size: usize) -> Block = MIMALLOC.aligned_alloc(align, size);
    mi_valloc(size: usize) -> Block = MIMALLOC.valloc(size);
    mi_pvalloc(size: usize) -> Block = MIMALLOC.pvalloc(size);
    mi_reallocarray(block: Block, count: usize, size: usize) -> Block = DEFAULT.realloc(block, Shape::array(count, size));
    mi_reallocarr(place: Option<&mut Block>, count: usize, size: usize) -> c_int = mi::reallocarr(place, count, size);
    mi_aligned_recalloc(block: Block, count: usize, size: usize, align: usize) -> Block
        = DEFAULT.realloc(block, Shape::array(count, size).aligned(align, 0).zeroed());
    mi_aligned_offset_recalloc(block: Block, count: usize, size: usize, align: usize, offset: usize) -> Block
        = DEFAULT.realloc(block, Shape::array(count, size).aligned(align, offset).zeroed());
    mi_mbsdup(text: *const u8) -> *mut u8 = DEFAULT.duplicate(text, usize::MAX);
    mi_wcsdup(text: *const u32) -> *mut u32 = DEFAULT.duplicate(text, usize::MAX);
    mi_dupenv_s(copy: Option<&mut *mut c_char>, len: Option<&mut usize>, name: *const c_char) -> c_int
        = mi::dupenv(copy, len, name);

    mi_new(size: usize) -> Block = new_of(&MIMALLOC, size, 1, THROWS);
    mi_new_n(count: usize, size: usize) -> Block = new_of(&MIMALLOC, count.saturating_mul(size), 1, THROWS);
    mi_new_aligned(size: usize, align: usize) -> Block = new_of(&MIMALLOC, size, align, THROWS);
    mi_new_nothrow(size: usize) -> Block = new_of(&MIMALLOC, size, 1, !THROWS);
    mi_new_aligned_nothrow(size: usize, align: usize) -> Block = new_of(&MIMALLOC, size, align, !THROWS);
    mi_new_realloc(block: Block, size: usize) -> Block = or_throw(size, || DEFAULT.realloc(block, Shape::of(size)));
    mi_new_reallocn(block: Block, count: usize, size: usize) -> Block
        = or_throw(size, || DEFAULT.realloc(block, Shape::array(count, size)));
    mi_heap_alloc_new(heap: Handle, size: usize) -> Block = or_throw(size, || heap.alloc(Shape::of(size)));
    mi_heap_alloc_new_n(heap: Handle, count: usize, size: usize) -> Block
        = or_throw(size, || heap.alloc(Shape::array(count, size)));
}

const DEFAULT: Handle = Handle::DEFAULT;
const WITH_BLOCKS: bool = true;

export! {
    mi_heap_new() -> Handle = Handle::create();
    mi_heap_new_ex() -> Handle = Handle::create();
    mi_heap_new_in_arena() -> Handle = Handle::create();
    mi_heap_delete(heap: Handle) = heap.end(!WITH_BLOCKS);
    mi_heap_destroy(heap: Handle) = heap.end(WITH_BLOCKS);
    mi_heap_main() -> Handle = Handle::main();
    mi_heap_get_backing() -> Handle = Handle::main();
    mi_heap_theap(heap: Handle) -> Handle = heap;
    mi_heap_get_default() -> Handle = Handle::chosen();
    mi_theap_get_default() -> Handle = Handle::chosen();
    mi_heap_set_default(heap: Handle) -> Handle = heap.choose();
    mi_theap_set_default(heap: Handle) -> Handle = heap.choose();

    mi_collect(force: bool) = DEFAULT.collect(force);
    mi_collect_reduce() = DEFAULT.collect(true);
    mi_heap_collect(heap: Handle, force: bool) = heap.collect(force);
    mi_theap_collect(heap: Handle, force: bool) = heap.collect(force);

    mi_heap_of(block: Block) -> Handle = Handle::holding(block);
    mi_heap_contains(heap: Handle, block: Block) -> bool = heap.contains(block);
    mi_heap_contains_block(heap: Handle, block: Block) -> bool = heap.contains(block);
    mi_heap_check_owned(heap: Handle, block: Block) -> bool = heap.contains(block);
    mi_check_owned(block: Block) -> bool = Handle::chosen().contains(block);
    mi_is_in_heap_region(block: Block) -> bool = mi::is_in_heap_region(block);
    mi_any_heap_contains(block: Block) -> bool = mi::is_in_heap_region(block);
    mi_heap_visit_blocks(heap: Handle, shows_blocks: bool, visitor: Visitor, argument: *mut c_void) -> bool
        = heap.visit(shows_blocks, visitor, argument);
    mi_theap_visit_blocks(heap: Handle, shows_blocks: bool, visitor: Visitor, argument: *mut c_void) -> bool
        = heap.visit(shows_blocks, visitor, argument);
}

// mimalloc's own definitions of these would look inside our heaps' handles.
export! {
    mi_heap_visit_abandoned_blocks() -> bool = true;
    mi_unsafe_heap_page_is_under_utilized() -> bool = false;
    mi_heap_set_numa_affinity() = ();
    mi_heap_guarded_set_sample_rate() = ();
    mi_heap_guarded_set_size_bound() = ();
    mi_theap_guarded_set_sample_rate() = ();
    mi_theap_guarded_set_size_bound() = ();
    mi_thread_init() = ();
    mi_thread_done() = ();
    mi_thread_set_in_threadpool() = ();
    mi_process_done() = ();
    mi_stats_reset() = ();
    mi_stats_merge() = ();
    mi_heap_stats_merge_to_subproc() = ();
    mi_stats_get() -> bool = false;
    mi_heap_stats_get() -> bool = false;
    mi_stats_get_json() -> usize = 0;
    mi_heap_stats_get_json() -> usize = 0;
    mi_stats_print() = c::malloc_stats();
    mi_debug_show_arenas() = c::malloc_stats();
    mi_arenas_print() = c::malloc_stats();
    mi_stats_print_out(out: Output, argument: *mut c_void) = mi::print_stats(out, argument);
    mi_thread_stats_print_out(out: Output, argument: *mut c_void) = mi::print_stats(out, argument);
    mi_heap_stats_print_out(_heap: Handle, out: Output, argument: *mut c_void) = mi::print_stats(out, argument);
}

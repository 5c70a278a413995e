/* Sets apart what a short-lived process touches, so that start-up faults in fewer pages.
 *
 * For each fault the kernel maps 64 KiB of a file or more, but never past the end of a segment. The
 * unwind tables are not executable, so here they divide the code that such a process runs from the rest.
 * Their index must stay below all code: lld sorts its offsets as unsigned. The test
 * `start_up_touches_little` fails if a function is missing here. */
SECTIONS {
  .rodata.large : { *(.rodata.*BY_LAST_UNIT*) }
} INSERT AFTER .eh_frame_hdr;

SECTIONS {
  .text.start : {
    *crtbegin*.o(.text)
    *(.text.malloc .text.free .text.calloc .text.realloc .text.*14malloc_or_free* .text._Zn[wa]m .text._Zd[la]Pv .text._Zd[la]Pvm)
    *(.text.*5entry5calls*malloc_* .text.*5entry5calls*free_medium* .text.*5calls13free_slowpath* .text.*7free_as*)
    *(.text.*5entry5calls5alloc17* .text.*5calls6zeroed* .text.*16realloc_slowpath* .text.*14copy_to_cached* .text.*14resize_or_move*)
    *(.text.*5route13free_uncached* .text.*5route6resize* .text.*4Span6resize* .text.*5whole6resize* .text.*6resize6resize* .text.*15look_after_free* .text.*tier..front..Front* .text.*tier..slub..Slub*)
    *(.text.*4slub5alloc*10slab_alloc* .text.*13refill_active* .text.*9next_slab* .text.*6charge* .text.*16take_cpu_partial*)
    *(.text.*11get_partial* .text.*8new_slab* .text.*Slab?GT?3pop17* .text.*13shrink_spares* .text.*11recount_all*)
    *(.text.*12alloc_shared* .text.*15alloc_from_node* .text.*18alloc_and_unfreeze* .text.*12pop_and_list* .text.*7Partial6freeze* .text.*5Watch4lock*)
    *(.text.*5lists10slob_alloc17* .text.*5Shard5alloc* .text.*15alloc_elsewhere* .text.*10free_units* .text.*4Span6format* .text.*4Span4free17*)
    *(.text.*5Local6shrink* .text.*9Magazines5evict* .text.*5tiers7release17* .text.*14hold_or_borrow* .text.*9Allowance6missed* .text.*9FreePages5start* .text.*9FreePages5clear*)
    *(.text.*5whole5alloc* .text.*5whole4free* .text.*4page5alloc* .text.*8note_use* .text.*4meta5bytes* .text.*7stocked* .text.*8lock_own*)
    *(.text.*5Arena5carve* .text.*5Arena4give* .text.*5Arena10give_range* .text.*5Arena4link* .text.*5Arena6unlink* .text.*Iterator8find_map5check*)
    *(.text.*6region3own* .text.*6region4grow* .text.*10add_border* .text.*16provide_metadata* .text.*10keep_pages* .text.*18prepare_side_table* .text.*5Plane9stretches*)
    *(.text.*4call8clean_up* .text.*4work4work* .text.*4work4tick* .text.*5pages5purge17* .text.*16most_free_beside* .text.*6Policy5terms* .text.*7publish*)
    *(.text.*6thread6totals* .text.*6thread4pace*4look* .text.*6totals6folded* .text.*10note_peaks* .text.*9directory3own*)
    *(.text.*5start5start* .text.*8at_start* .text.*9at_finish17* .text.*16attach_and_enter* .text.*14examine_if_new* .text.*4gate4pass* .text.*12recycle_dead*)
    *(.text.*3elf4find* .text.*6Object5entry* .text.*OnceNonZeroUsize4init* .text.*16without_handlers* .text.*11search_libc*)
  }
  .eh_frame : { KEEP(*(.eh_frame)) }
  .text : {
    /* What long-lived programs use comes first. */
    *(.text.*slubmalloc4slub* .text.*slubmalloc4slob* .text.*slubmalloc8magazine* .text.*slubmalloc4page* .text.*slubmalloc7reclaim*)
    *(.text.*slubmalloc6budget* .text.*slubmalloc6thread* .text.*slubmalloc5entry5calls* .text.*slubmalloc1c3cxx* .text.*4core4iter* .text.*core..iter*)
    *(.text .text.*)
  }
} INSERT AFTER .plt;

/* The variables that have a first value fit on one page, if they start on one. `CURRENT` joins them because
 * start-up reads it before it writes its neighbours, and a fresh page would fault for each. */
SECTIONS {
  .data.first : ALIGN(4096) { *(.data.*4fast6CLOSED*) *(.bss.*7current7CURRENT*) }
} INSERT BEFORE .data;

/* Without these large and sparse tables between them, the other variables share a page. The whole image
 * must stay under 2 MiB: the kernel would align it for a huge page, and each process would need more page tables. */
SECTIONS {
  .bss.tables (NOLOAD) : {
    /* Start-up writes the head of this one, which so shares the last page of the small variables. */
    *(.bss.*5lists6SHARDS*)
    /* The head of this one and its first arena fill most of a page. */
    . = ALIGN(4096);
    *(.bss.*6arenas6ARENAS*)
    *(.bss.*11SLAB_COUNTS* .bss.*3map4ROOT* .bss.*4node5NODES* .bss.*4life5SPARE*)
    *(.bss.*4heap5HEAPS* .bss.*5depot5DEPOT* .bss.*7mailbox5SLOTS*)
    *(.bss.*5cache15CACHE_OF_CACHES* .bss.*7signals4HELD* .bss.*4side4ROOT* .bss.*11ARENA_HEAPS*)
  }
} INSERT AFTER .bss;

/* Sets apart what most processes never touch, so that start-up faults in fewer pages.
 *
 * For each fault the kernel maps 64 KiB of a file or more, but never past the end of a segment. The
 * unwind tables are not executable, so here they divide the usual code from the rare. Their index
 * must stay below all code: lld sorts its offsets as unsigned. */
SECTIONS {
  .eh_frame : { KEEP(*(.eh_frame)) }
  .text.rare : {
    *(.text.*slubmalloc7inspect5debug* .text.*7inspect7endings* .text.*7inspect5fault*)
    *(.text.*7inspect11frame_rules* .text.*7inspect5guard* .text.*10guard_pool* .text.*slubmalloc8hardened* .text.*7inspect7samples* .text.*7inspect6limits* .text.*10prometheus* .text.*slubmalloc7control* .text.*2os9residence* .text.*7inspect5leaks* .text.*7inspect7profile*)
    *(.text.*7inspect12profile_file* .text.*7inspect6report* .text.*7inspect7signals* .text.*7inspect5stack*)
    *(.text.*7inspect5stats8Snapshot* .text.*7inspect6totals* .text.*7inspect7symbols*)
    *(.text.*7inspect3tag* .text.*7inspect6unwind* .text.*slubmalloc..inspect*)
    *(.text.*slubmalloc8genalloc* .text.*tier..slab*)
    *(.text.*slubmalloc4slab* .text.*4heap5cache* .text.*4heap7foreign* .text.*6thread7reserve*)
    *(.text.*7reclaim10background* .text.*7reclaim4trim* .text.*5route14alloc_at_limit*)
    *(.text.*8settings9variables* .text.*8settings6values* .text.*8settings5limit* .text.*7current8complete*)
    *(.text.*2os6output* .text.*2os4text* .text.*2os4file* .text.*2os6census* .text.*2os7imports* .text.*2os7symbols*)
    *(.text.*4core3fmt* .text.*core..fmt* .text.*4core3str* .text.*4core5slice4sort*)
    *(.text.*7reclaim7threads* .text.*7reclaim5aging* .text.*7reclaim5pages* .text.*7reclaim9shrinkers* .text.*4page5purge* .text.*4page5unmap* .text.*4page6resize*)
    *(.text.*4slub6shrink* .text.*5lists6shrink* .text.*5entry5modes* .text.*5entry8hardened* .text.*realloc_hardened* .text.*6erased* .text.*9alloc_bulk* .text.*9free_bulk* .text.*realloc_with_modes*)
    *(.text.*4heap5route5alloc17* .text.*4heap6inside* .text.*5entry5cache* .text.*4page4huge*)
    *(.text.*slubmalloc8separate* .text.*4slob7private* .text.*5entry5heaps* .text.*5entry7choices* .text.*13alloc_in_heap*)
    *(.text.*12stack_memory* .text.*slubmalloc3api* .text.*1c3slm* .text.*1c8jemalloc*)
    *(.text.*4page6direct* .text.*1c4host* .text.*15redefine_family* .text.*13redefine_once* .text.*9bad_alloc* .text.*1c5bytes* .text.*1c7mallctl* .text.*1c4info*)
    *(.text.slm_* .text.malloc_trim .text.malloc_info .text.malloc_stats* .text.mallinfo* .text.mallopt)
    *(.text.mallctl* .text.?allocx .text.tc_* .text.mi_* .text.*8mimalloc* .text.*MallocExtension* .text.*8tcmalloc* .text.__libc_mallinfo)
  }
} INSERT AFTER .plt;

/* Without these large and sparse tables between them, the other variables share a page. */
SECTIONS {
  .bss.tables (NOLOAD) : {
    *(.bss.*6arenas6ARENAS* .bss.*3map4ROOT* .bss.*5lists6SHARDS* .bss.*4node5NODES* .bss.*4life5SPARE*)
    *(.bss.*4heap5HEAPS* .bss.*5depot5DEPOT* .bss.*10quarantine5SLOTS* .bss.*7mailbox5SLOTS*)
    *(.bss.*5cache15CACHE_OF_CACHES* .bss.*7signals4HELD* .bss.*4side4ROOT* .bss.*11ARENA_HEAPS*)
  }
} INSERT AFTER .bss;

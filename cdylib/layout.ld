/* Sets apart what most processes never touch, so that start-up faults in fewer pages.
 *
 * For each fault the kernel maps 64 KiB of a file or more, but never past the end of a segment. The
 * unwind tables are not executable, so here they divide the usual code from the rare. Their index
 * must stay below all code: lld sorts its offsets as unsigned. */
SECTIONS {
  .eh_frame : { KEEP(*(.eh_frame)) }
  .text.rare : {
    *(.text.*slubmalloc7inspect* .text.*slubmalloc..inspect* .text.*slubmalloc8genalloc*)
    *(.text.*slubmalloc4slab* .text.*4heap5cache* .text.*4heap7reserve* .text.*4heap10background*)
    *(.text.*4heap8settings* .text.*4heap6values* .text.*4heap5alloc5again* .text.*4heap7reclaim*)
    *(.text.*2os6output* .text.*2os3elf* .text.*2os4text* .text.*4life7at_exit*)
    *(.text.*4core3fmt* .text.*core..fmt* .text.*4core3str* .text.*4core5slice4sort*)
    *(.text.*4core3ops8function6FnOnce* .text.*5front6resize* .text.*4page6direct*)
    *(.text.slm_* .text.malloc_trim .text.malloc_info .text.malloc_stats .text.mallinfo* .text.mallopt)
  }
} INSERT AFTER .plt;

/* Without these large and sparse tables between them, the other variables share a page. */
SECTIONS {
  .bss.tables (NOLOAD) : {
    *(.bss.*4page5ARENA* .bss.*3map4ROOT* .bss.*4slob3ALL* .bss.*4node5NODES*)
    *(.bss.*6thread5SPARE* .bss.*8stashing6CHUNKS* .bss.*8stashing*DEPOT* .bss.*10quarantine5SLOTS*)
  }
} INSERT AFTER .bss;

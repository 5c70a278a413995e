/* Envoy and Ceph read their heap's size and release memory through gperftools' MallocExtension. */
// flags: -ltcmalloc
#include "check.h"
#include <gperftools/malloc_extension.h>
#include <gperftools/malloc_extension_c.h>

extern "C" void tc_free_aligned_sized(void *, size_t, size_t) __attribute__((weak));

static MallocExtension *extension = MallocExtension::instance();

static size_t property(const char *name) {
    size_t value, by_c_name;
    CHECK(extension->GetNumericProperty(name, &value) && MallocExtension_GetNumericProperty(name, &by_c_name));
    CHECK(value == by_c_name);
    return value;
}

static void knows_blocks() {
    for (size_t size = 1; size < 3 * MIB; size += 1 + size / 2) {
        void *block = malloc(size);
        size_t least = extension->GetEstimatedAllocatedSize(size), usable = malloc_usable_size(block);
        CHECK(size <= least && least <= usable && MallocExtension_GetEstimatedAllocatedSize(size) == least);
        CHECK(extension->GetAllocatedSize(block) == usable && MallocExtension_GetAllocatedSize(block) == usable);
        CHECK(extension->GetOwnership(block) == MallocExtension::kOwned && extension->VerifyMallocMemory(block));
        CHECK(MallocExtension_GetOwnership(&size) == MallocExtension_kNotOwned);
        free(block), tc_free_aligned_sized(memalign(64, size), 64, size);
    }
    churn(1, 5000);
    CHECK(extension->GetThreadCacheSize() > 0);
    extension->MarkThreadIdle(), extension->MarkThreadBusy();
    CHECK(extension->GetThreadCacheSize() == 0);
}

static void releases_memory() {
    extension->SetMemoryReleaseRate(0);
    void *blocks[20];
    for (auto &block : blocks) block = stamped(4 * MIB);
    size_t live = property("generic.current_allocated_bytes");
    CHECK(live >= 80 * MIB && live < 82 * MIB && property("generic.total_physical_bytes") >= live);
    for (auto block : blocks) free(block);
    extension->MarkThreadTemporarilyIdle();
    long full = resident();
    CHECK(extension->GetMemoryReleaseRate() == 0 && property("tcmalloc.pageheap_free_bytes") >= 80 * MIB);
    extension->ReleaseToSystem(30 * MIB);
    CHECK_AT_MOST(labs(full - resident() - 32 * MIB), 8 * MIB);
    extension->ReleaseFreeMemory();
    CHECK_AT_MOST(resident(), full - 79 * MIB);
    CHECK_AT_MOST(property("generic.heap_size") - property("tcmalloc.pageheap_unmapped_bytes"), 2 * MIB);
}

int main() {
    CHECK(extension->GetMemoryReleaseRate() == 1 && extension->VerifyAllMemory());
    knows_blocks();
    releases_memory();
    for (const char *name : {"tcmalloc.max_total_thread_cache_bytes", "tcmalloc.aggressive_memory_decommit"})
        CHECK(extension->SetNumericProperty(name, 1) && property(name) == 1);
    size_t unknown;
    CHECK(!extension->GetNumericProperty("no.such", &unknown) && !MallocExtension_SetNumericProperty("generic.heap_size", 1));
    char text[40];
    memset(text, 'x', sizeof text);
    extension->GetStats(text, 30);
    CHECK(strlen(text) == 29 && text[30] == 'x' && strstr(text, "slubmalloc"));
}

/* Gives each query a heap with a limit, and throws away what the query leaves behind. */
#include <slubmalloc.h>
#include <stdio.h>
#include <stdlib.h>

static int run_query(slm_heap *heap, int rows) {
    for (int row = 0; row < rows; row++) {
        char *text = slm_heap_malloc(heap, 200);
        if (!text) return -1;
        snprintf(text, 200, "row %d", row);
        if (row % 2) free(text);
    }
    return 0;
}

int main(void) {
    for (int rows = 1000; rows <= 100000; rows *= 100) {
        slm_heap *heap = slm_heap_create("query", 1 << 20);
        if (!heap) return 1;
        const char *result = run_query(heap, rows) ? "over its limit" : "done";
        printf("%d rows: %s, with %zu bytes\n", rows, result, slm_heap_bytes(heap));
        slm_heap_destroy(heap);
    }
    return 0;
}

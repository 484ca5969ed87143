/* What the files of the native part share. It uses no header of Python's or NumPy's, so that one library
 * serves every interpreter on a machine. memory/native.py declares the exported functions. */
#define _GNU_SOURCE
#include <stddef.h>
#include <stdint.h>

#define EXPORT __attribute__((visibility("default")))
#define HUGE_PAGE ((size_t)2 << 20)

/* parallel.c */
typedef void (*Work)(char *target, const char *source, size_t size);
void in_parallel(Work work, char *target, const char *source, size_t size);

/* copy.c */
void fill_with_zeros(char *target, size_t size);

/* room.c */
int64_t available_memory(void);

/* segment.c: the same layout as in memory/segment.py and memory/memfd.py */
typedef struct {
    volatile uint64_t token, generation, nbytes, dropped, claimed, returned;
} Header;

typedef struct {
    char *data; /* on a huge page's boundary; NULL if there is no segment */
    size_t capacity, populated;
    int fd; /* -1 once the mapping is private */
} Segment;

int segment_create(Segment *segment, uint64_t token, size_t capacity);
int segment_populate(Segment *segment, size_t size);
Header *segment_header(const Segment *segment);
int segment_is_free(const Segment *segment);
void segment_make_private(Segment *segment);
void segment_forget(Segment *segment);
void segment_drop(Segment *segment);

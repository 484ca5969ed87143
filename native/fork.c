/* Keep parent and child from seeing each other's writes to an array in a segment, as memory/forking.py does
 * for received arrays. The first of these ways that works is taken.
 *
 * 1. The array moves to private pages, at the same address. No write of another thread is lost meanwhile.
 * 2. The child gets a copy in shared memory of its own, which `ulimit -d` does not count.
 * 3. The child loses access to the array, and says so.
 */
#include "native.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define POPULATE_WRITE 23 /* MADV_POPULATE_WRITE */
#define PUNCH_HOLE 3      /* FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE */
#define READ_WRITE (PROT_READ | PROT_WRITE)
#define ONTO (MREMAP_MAYMOVE | MREMAP_FIXED)
#define PIECE_BYTES (16 * MIB)
#define DATA_MARGIN (4 * MIB) /* the interpreter must be able to go on */

static void say(const char *text) {
    if (write(STDERR_FILENO, text, strlen(text)) < 0) return; /* there is nobody to tell */
}

/* Turn the mapping copy-on-write, and say whether that worked. */
static int map_privately(Segment *segment) {
    size_t size = segment->populated;
    if (data_room() < size + DATA_MARGIN) return 0;
    if (segment->twin) {
        if (mprotect(segment->twin, size, READ_WRITE) != 0) return 0;
        if (mremap(segment->twin, size, size, ONTO, segment->data) == MAP_FAILED) return 0;
        segment->twin = NULL;
        return 1;
    }
    if (!segment_has_descriptor(segment)) return 0;
    int flags = MAP_FIXED | MAP_NORESERVE;
    if (mmap(segment->data, size, READ_WRITE, MAP_PRIVATE | flags, segment->fd, 0) != MAP_FAILED) return 1;
    if (msync(segment->data, size, MS_ASYNC) != 0 && /* a late failure leaves the range unmapped */
        mmap(segment->data, size, READ_WRITE, MAP_SHARED | flags, segment->fd, 0) == MAP_FAILED) {
        say("wetlands-transfer: the system took an array's memory away at a fork. Set WETLANDS_NATIVE=0.\n");
        _exit(1);
    }
    return 0;
}

static void copy_pages(char *start, const char *unused, size_t size) {
    (void)unused;
    if (madvise(start, size, POPULATE_WRITE) == 0) return;
    for (char *page = start; page < start + size; page += sysconf(_SC_PAGESIZE)) { /* before Linux 5.14 */
        char same = *(volatile char *)page;
        while (!__atomic_compare_exchange_n(page, &same, same, 0, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {}
    }
}

/* Copy each page now and free its original, which would otherwise stay beside the copy for good. */
static int make_private(Segment *segment) {
    size_t size = segment->populated;
    char *original = segment->twin ? mremap(segment->data, 0, size, MREMAP_MAYMOVE) : MAP_FAILED;
    int has_worked = map_privately(segment);
    for (size_t at = 0; has_worked && at < size; at += PIECE_BYTES) {
        size_t piece = least(PIECE_BYTES, size - at);
        in_parallel(copy_pages, segment->data + at, NULL, piece);
        if (original != MAP_FAILED ? madvise(original + at, piece, MADV_REMOVE)
                                   : fallocate(segment->fd, PUNCH_HOLE, at, piece))
            break; /* the rest is private too, and is copied when it is written */
    }
    if (original != MAP_FAILED) munmap(original, size);
    return has_worked;
}

void segment_before_fork(Segment *segment, size_t size) {
    if (segment->is_private) return;
    if (segment->header && !segment->twin) segment_trim(segment, size);
    if (segment->header && make_private(segment)) {
        segment->header->dropped = 1;
        segment->is_private = 1;
        segment_disown(segment);
        return;
    }
    char *copy = mmap(NULL, segment->populated, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (copy != MAP_FAILED) segment->snapshot = memcpy(copy, segment->data, size);
}

void segment_after_fork_in_parent(Segment *segment) {
    if (segment->snapshot) munmap(segment->snapshot, segment->populated);
    segment->snapshot = NULL;
}

void segment_after_fork_in_child(Segment *segment) {
    if (segment->is_private) return;
    size_t size = segment->populated;
    char *copy = segment->snapshot;
    segment->snapshot = NULL;
    segment_disown(segment);
    if (copy && mremap(copy, size, size, ONTO, segment->data) != MAP_FAILED) return;
    say("wetlands-transfer: there was no room to give a forked process its own copy of an array, so it will "
        "crash if it uses that array. Raise ulimit -v and ulimit -d, or start processes with \"spawn\".\n");
    if (mprotect(segment->data, size, PROT_NONE) != 0) _exit(1);
    segment->is_private = 1;
}

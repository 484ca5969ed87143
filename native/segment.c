/* A memfd segment that a receiver cannot tell from one of memory/sending.py's. */
#include "native.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define POPULATE_WRITE 23 /* MADV_POPULATE_WRITE */
#define COLLAPSE 25       /* MADV_COLLAPSE */
#define MEMFD_FLAGS 3     /* MFD_CLOEXEC | MFD_ALLOW_SEALING */
#define ADD_SEALS 1033    /* F_ADD_SEALS */
#define SEAL_SHRINK 2     /* F_SEAL_SHRINK */

_Atomic int has_huge_pages = 1;
size_t mapped_bytes;

/* The memory that `size` bytes take. The last page is a huge one only if little of it is wasted. */
size_t pages_for(size_t size) {
    size_t padding = -size % HUGE_PAGE;
    return size + (padding <= size / 32 ? padding : -size % sysconf(_SC_PAGESIZE));
}

static char *map_on_huge_page(int fd, size_t size) {
    char *range = mmap(NULL, size + HUGE_PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (range == MAP_FAILED) return NULL;
    size_t lead = -(uintptr_t)range % HUGE_PAGE;
    if (mmap(range + lead, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, fd, 0) == MAP_FAILED) {
        munmap(range, size + HUGE_PAGE);
        return NULL;
    }
    if (lead) munmap(range, lead);
    munmap(range + lead + size, HUGE_PAGE - lead);
    return range + lead;
}

int segment_create(Segment *segment, uint64_t token, size_t capacity) {
    char name[32], *data = NULL;
    struct stat status;
    snprintf(name, sizeof name, "wetlands-%016llx", (unsigned long long)token);
    int fd = syscall(SYS_memfd_create, name, MEMFD_FLAGS);
    if (fd < 0) return 0;
    /* As a standard stream, which a task may have closed, it would be printed into. */
    if (fd > 2 && fchmod(fd, 0600) == 0 && ftruncate(fd, capacity + HEADER_BYTES) == 0 &&
        fcntl(fd, ADD_SEALS, SEAL_SHRINK) == 0 && fstat(fd, &status) == 0)
        data = map_on_huge_page(fd, capacity + HEADER_BYTES);
    if (!data) {
        close(fd);
        return 0;
    }
    *segment = (Segment){data, (Header *)(data + capacity), .capacity = capacity, .fd = fd, .inode = status.st_ino};
    segment->header->token = token;
    mapped_bytes += capacity;
    return 1;
}

/* Both calls are only for speed: if they fail, the pages come as they are written. */
static void get_pages(char *start, const char *unused, size_t size) {
    (void)unused;
    if (size == HUGE_PAGE && has_huge_pages) {
        *(volatile char *)start = 0; /* a range without any page is skipped */
        if (madvise(start, size, COLLAPSE) == 0) return;
        if (errno == EINVAL) has_huge_pages = 0;
    }
    madvise(start, size, POPULATE_WRITE);
}

/* Get the pages of the first `size` bytes, whose contents are of no more use. */
void segment_populate(Segment *segment, size_t size) {
    size_t start = segment->populated - segment->populated % HUGE_PAGE, stop = pages_for(size);
    if (stop <= segment->populated) return;
    in_parallel(get_pages, segment->data + start, NULL, stop - start);
    segment->populated = stop;
}

/* Free the pages that the first `size` bytes do not need, and return how many bytes that was. They count as
 * zeros from then on, so a failure must leave `populated` as it is. */
size_t segment_trim(Segment *segment, size_t size) {
    size_t stop = pages_for(size), freed = segment->populated - least(stop, segment->populated);
    if (!freed || madvise(segment->data + stop, freed, MADV_REMOVE) != 0) return 0;
    segment->populated = stop;
    return freed;
}

/* Whether no receiver has a view of it. */
int segment_is_free(const Segment *segment) {
    int is_free = segment->header->claimed == segment->header->returned;
    atomic_thread_fence(memory_order_acquire);
    return is_free;
}

/* From now on, a receiver either finds its value gone, or is seen to have claimed it. */
void segment_withdraw(Segment *segment) {
    segment->header->generation++;
    atomic_thread_fence(memory_order_seq_cst);
}

/* A task may have closed the descriptor, and its number may be another file's by now. */
int segment_has_descriptor(Segment *segment) {
    struct stat status;
    if (segment->fd >= 0 && (fstat(segment->fd, &status) != 0 || status.st_ino != segment->inode)) segment->fd = -1;
    return segment->fd >= 0;
}

/* Do without the descriptor from now on, and say whether that worked. The memory stays where it is. */
int segment_close_descriptor(Segment *segment) {
    if (!segment_has_descriptor(segment)) return 1;
    char *twin = mmap(NULL, segment->populated, PROT_NONE, MAP_PRIVATE | MAP_NORESERVE, segment->fd, 0);
    if (twin == MAP_FAILED) return 0;
    close(segment->fd);
    segment->fd = -1;
    segment->twin = twin;
    return 1;
}

/* Let go of all but the populated range. */
void segment_disown(Segment *segment) {
    if (segment_has_descriptor(segment)) close(segment->fd);
    if (segment->twin) munmap(segment->twin, segment->populated);
    if (segment->header) {
        munmap(segment->data + segment->populated, segment->capacity + HEADER_BYTES - segment->populated);
        mapped_bytes -= segment->capacity;
    }
    segment->fd = -1, segment->twin = NULL, segment->header = NULL;
}

/* Let go of it, and leave it as it is for others. */
void segment_forget(Segment *segment) {
    segment_disown(segment);
    if (segment->populated) munmap(segment->data, segment->populated);
    segment->data = NULL;
}

/* Let go of it. Unless a receiver has a view, free its memory even though that may have it mapped. If that
 * fails, the memory goes with the receiver's mapping. */
void segment_drop(Segment *segment) {
    if (segment->header) {
        segment->header->dropped = 1;
        if (segment_is_free(segment)) madvise(segment->data, segment->capacity, MADV_REMOVE);
    }
    segment_forget(segment);
}

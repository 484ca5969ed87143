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

#define HEADER_BYTES ((size_t)1 << 16)
#define COLLAPSE 25          /* MADV_COLLAPSE */
#define MEMFD_FLAGS 3        /* MFD_CLOEXEC | MFD_ALLOW_SEALING */
#define ADD_SEALS 1033       /* F_ADD_SEALS */
#define SEAL_SHRINK 2        /* F_SEAL_SHRINK */
#define READ_WRITE (PROT_READ | PROT_WRITE)

static char *map_on_huge_page(int fd, size_t size) {
    char *range = mmap(NULL, size + HUGE_PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (range == MAP_FAILED) return NULL;
    size_t lead = -(uintptr_t)range % HUGE_PAGE;
    if (mmap(range + lead, size, READ_WRITE, MAP_SHARED | MAP_FIXED, fd, 0) == MAP_FAILED) {
        munmap(range, size + HUGE_PAGE);
        return NULL;
    }
    if (lead) munmap(range, lead);
    munmap(range + lead + size, HUGE_PAGE - lead);
    return range + lead;
}

int segment_create(Segment *segment, uint64_t token, size_t capacity) {
    char name[32], *data = NULL;
    snprintf(name, sizeof name, "wetlands-%016llx", (unsigned long long)token);
    int fd = syscall(SYS_memfd_create, name, MEMFD_FLAGS);
    if (fd < 0) return 0;
    /* As a standard stream, which a task may have closed, it would be printed into. */
    if (fd > 2 && fchmod(fd, 0600) == 0 && ftruncate(fd, capacity + HEADER_BYTES) == 0 &&
        fcntl(fd, ADD_SEALS, SEAL_SHRINK) == 0)
        data = map_on_huge_page(fd, capacity + HEADER_BYTES);
    if (!data) {
        close(fd);
        return 0;
    }
    *segment = (Segment){.data = data, .capacity = capacity, .fd = fd};
    segment_header(segment)->token = token;
    return 1;
}

static atomic_int has_huge_pages = 1;

static void get_huge_page(char *page, const char *unused, size_t size) {
    (void)unused;
    *(volatile char *)page = 0; /* a range without any page is skipped */
    if (madvise(page, size, COLLAPSE) != 0 && errno == EINVAL) has_huge_pages = 0;
}

/* Get the first `size` bytes' pages. Return whether they come as huge pages on this system. */
int segment_populate(Segment *segment, size_t size) {
    size_t stop = segment->capacity < HUGE_PAGE ? segment->capacity : size + -size % HUGE_PAGE;
    if (stop > segment->populated) {
        if (stop >= HUGE_PAGE && has_huge_pages)
            in_parallel(get_huge_page, segment->data + segment->populated, NULL, stop - segment->populated);
        segment->populated = stop;
    }
    return has_huge_pages;
}

Header *segment_header(const Segment *segment) { return (Header *)(segment->data + segment->capacity); }

/* Whether no receiver has a view of it. */
int segment_is_free(const Segment *segment) {
    atomic_thread_fence(memory_order_seq_cst);
    int is_free = segment_header(segment)->claimed == segment_header(segment)->returned;
    atomic_thread_fence(memory_order_seq_cst);
    return is_free;
}

/* From now on, writes are copy-on-write over a file that nobody changes. No write is lost meanwhile. */
void segment_make_private(Segment *segment) {
    if (segment->fd < 0) return;
    mmap(segment->data, segment->capacity, READ_WRITE, MAP_PRIVATE | MAP_FIXED | MAP_NORESERVE, segment->fd, 0);
    close(segment->fd);
    segment->fd = -1;
}

/* Let go of it, and leave it as it is for others. */
void segment_forget(Segment *segment) {
    munmap(segment->data, segment->capacity + HEADER_BYTES);
    if (segment->fd >= 0) close(segment->fd);
    *segment = (Segment){0};
}

/* Let go of it. Unless a receiver has a view, free its memory even though that may have it mapped. */
void segment_drop(Segment *segment) {
    segment_header(segment)->dropped = 1;
    if (segment_is_free(segment)) madvise(segment->data, segment->capacity, MADV_REMOVE);
    segment_forget(segment);
}

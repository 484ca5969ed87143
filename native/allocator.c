/* A NumPy allocator (NEP 49) that serves large arrays from reused segments. memory/allocator.py drives it.
 *
 * - A block is handed over only after NumPy has freed it, which proves that nothing here can reach it.
 * - When in doubt, a request goes to NumPy's own allocator.
 * - NumPy may call from any thread, with or without the GIL. Its own allocator is never called under our lock.
 * - A block that is in use at a fork turns copy-on-write in parent and child, and is never used again.
 */
#include "native.h"

#include <pthread.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define MIN_BYTES ((size_t)512 << 10)
#define MAX_BYTES ((size_t)1 << (8 * sizeof(size_t) - 18))
#define MAX_BLOCKS 128
#define SPARE_BYTES ((int64_t)64 << 20)
#define SAMPLES 8

typedef struct {
    void *context;
    void *(*malloc)(void *context, size_t size);
    void *(*calloc)(void *context, size_t count, size_t size);
    void *(*realloc)(void *context, void *data, size_t size);
    void (*free)(void *context, void *data, size_t size);
} Allocator;

typedef struct {
    char name[127];
    uint8_t version;
    Allocator allocator;
} Handler;

typedef enum {
    IDLE,   /* for reuse, once no receiver has a view of it */
    IN_USE, /* an array's */
    FREED,  /* NumPy has freed it while it was pinned */
    SENT,   /* a payload names it */
} State;

typedef struct {
    Segment segment;
    State state;
    int pins;
    size_t size;
    double used_at;
} Block;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static Block blocks[MAX_BLOCKS];
static int block_count; /* how many we may use; none in a forked child */
static size_t budget;   /* for blocks that no receiver holds */
static uint64_t next_token;
static Allocator numpys;
static int is_eager = 1;
/* By power of two: how many arrays NumPy's allocator served that turned out to be written. */
static int credits[64];

#define EACH_BLOCK(block) for (Block *block = blocks; block < blocks + MAX_BLOCKS; block++) if (block->segment.data)

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static int power_for(size_t size) { return 64 - __builtin_clzll(size - 1); }

static int is_spare(const Block *block) { return block->state == IDLE && segment_is_free(&block->segment); }

static Block *block_at(const void *data) {
    EACH_BLOCK(block) if (block->segment.data == data && block->state == IN_USE) return block;
    return NULL;
}

static void set_idle(Block *block) {
    block->state = IDLE;
    block->used_at = now();
    if (block->segment.fd < 0) segment_forget(&block->segment);
}

static Block *oldest_idle(int must_be_spare) {
    Block *oldest = NULL;
    EACH_BLOCK(block)
        if ((must_be_spare ? is_spare(block) : block->state == IDLE) && (!oldest || block->used_at < oldest->used_at))
            oldest = block;
    return oldest;
}

/* Drop spare blocks until `more` bytes fit the budget, and say whether they do. */
static int fit_budget(size_t more) {
    size_t busy = more, spare = 0;
    EACH_BLOCK(block) {
        if (block->state != IDLE) busy += block->segment.populated;
        if (is_spare(block)) spare += block->segment.populated;
    }
    if (more && busy > budget) return 0;
    for (Block *block; busy + spare > budget && (block = oldest_idle(1)); segment_drop(&block->segment))
        spare -= spare < block->segment.populated ? spare : block->segment.populated;
    return 1;
}

/* Whoever allocates `more` bytes next, our spare blocks must not be why they are missing. */
static int has_room(size_t more) {
    if (more < HUGE_PAGE || available_memory() > 2 * (int64_t)more + SPARE_BYTES) return 1;
    for (Block *block; (block = oldest_idle(1));) segment_drop(&block->segment);
    return 0;
}

static Block *new_block(size_t capacity) {
    Block *block = blocks;
    while (block < blocks + block_count && block->segment.data) block++;
    if (block == blocks + block_count) {
        if (!(block = oldest_idle(0))) return NULL;
        segment_drop(&block->segment);
    }
    return segment_create(&block->segment, next_token += 2, capacity) ? block : NULL;
}

/* Return a block for `size` bytes, and in `dirty` how many of them may not be zero.
 *
 * A segment's pages have to be got at once, while NumPy's cost nothing until they are written. So zeros get
 * new pages only in place of an earlier array of their size that was written. */
static Block *find_block(size_t size, int is_zeros, size_t *dirty) {
    int power = power_for(size);
    Block *found = NULL;
    EACH_BLOCK(block)
        if (block->segment.capacity == (size_t)1 << power && is_spare(block) && (!found || block->used_at > found->used_at))
            found = block;
    size_t have = found ? found->segment.populated : 0;
    *dirty = have < size ? have : size;
    if (have < size) {
        if (found) found->state = IN_USE; /* so that it is not dropped to make room for itself */
        int may_grow = has_room(size - have) && (credits[power] || (is_eager && !is_zeros)) && fit_budget(size - have);
        if (found) found->state = IDLE;
        if (!may_grow || !(found = found ? found : new_block((size_t)1 << power))) return NULL;
        credits[power] -= credits[power] > 0;
        is_eager = segment_populate(&found->segment, size);
    }
    found->state = IN_USE;
    found->size = size;
    return found;
}

static void *from_segment(size_t size, int is_zeros) {
    if (size < MIN_BYTES || size > MAX_BYTES || !block_count) return NULL;
    size_t dirty;
    pthread_mutex_lock(&lock);
    Block *block = find_block(size, is_zeros, &dirty);
    pthread_mutex_unlock(&lock);
    if (block && is_zeros) fill_with_zeros(block->segment.data, dirty);
    return block ? block->segment.data : NULL;
}

static int is_written(char *data, size_t size) {
    uintptr_t page = sysconf(_SC_PAGESIZE);
    unsigned char resident = 1;
    for (int sample = 1; sample < 2 * SAMPLES && resident & 1; sample += 2)
        if (mincore((void *)((uintptr_t)(data + size / (2 * SAMPLES) * sample) & -page), 1, &resident)) return 0;
    return resident & 1;
}

/* The size of the block at `data`, or 0 if that is none. Most pointers are ruled out without the lock. */
static size_t size_of(void *data) {
    if ((uintptr_t)data % HUGE_PAGE) return 0;
    pthread_mutex_lock(&lock);
    Block *block = block_at(data);
    size_t size = block ? block->size : 0;
    pthread_mutex_unlock(&lock);
    return size;
}

static void release_block(void *data) {
    pthread_mutex_lock(&lock);
    Block *block = block_at(data);
    if (block->pins)
        block->state = FREED;
    else
        set_idle(block);
    pthread_mutex_unlock(&lock);
}

static void *allocate(void *context, size_t size) {
    (void)context;
    void *data = from_segment(size, 0);
    return data ? data : numpys.malloc(numpys.context, size);
}

static void *allocate_zeros(void *context, size_t count, size_t size) {
    (void)context;
    size_t total;
    void *data = __builtin_mul_overflow(count, size, &total) ? NULL : from_segment(total, 1);
    return data ? data : numpys.calloc(numpys.context, count, size);
}

static void release(void *context, void *data, size_t size) {
    (void)context;
    if (size_of(data)) {
        release_block(data);
        return;
    }
    if (data && size >= MIN_BYTES && size <= MAX_BYTES && is_written(data, size)) {
        pthread_mutex_lock(&lock);
        credits[power_for(size)] += credits[power_for(size)] < SAMPLES;
        pthread_mutex_unlock(&lock);
    }
    numpys.free(numpys.context, data, size);
}

/* An array that changes its size moves to NumPy's allocator, which is better at that. */
static void *reallocate(void *context, void *data, size_t size) {
    (void)context;
    size_t old_size = size_of(data);
    if (!old_size) return numpys.realloc(numpys.context, data, size);
    void *moved = numpys.realloc(numpys.context, NULL, size ? size : 1); /* its malloc needs the GIL */
    if (moved) {
        memcpy(moved, data, size < old_size ? size : old_size);
        release_block(data);
    }
    return moved;
}

static void before_fork(void) {
    pthread_mutex_lock(&lock);
    EACH_BLOCK(block) if (block->state == IN_USE) segment_make_private(&block->segment);
}

static void after_fork_in_parent(void) { pthread_mutex_unlock(&lock); }

static void after_fork_in_child(void) {
    block_count = 0;
    EACH_BLOCK(block) if (block->segment.fd >= 0) segment_forget(&block->segment);
    pthread_mutex_unlock(&lock);
}

/* Call once, with NumPy's own handler. Tokens count up from `token`. */
EXPORT const Handler *wetlands_handler(const Handler *default_handler, uint64_t token, size_t bytes, int count) {
    static const Handler handler = {"wetlands_segments", 1, {NULL, allocate, allocate_zeros, reallocate, release}};
    if (pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child)) return NULL;
    numpys = default_handler->allocator;
    next_token = token, budget = bytes, block_count = count < MAX_BLOCKS ? count : MAX_BLOCKS;
    return &handler;
}

/* Keep the block that starts at `data` as it is, even once it is freed, if `size` is most of it. Return its
 * number, or -1. */
EXPORT int wetlands_pin(const void *data, size_t size) {
    pthread_mutex_lock(&lock);
    Block *block = block_at(data);
    int is_fit = block && block->segment.fd >= 0 && size <= block->size && size > block->size / 2;
    if (is_fit) block->pins++;
    pthread_mutex_unlock(&lock);
    return is_fit ? block - blocks : -1;
}

EXPORT void wetlands_unpin(int number) {
    pthread_mutex_lock(&lock);
    Block *block = &blocks[number];
    if (block->segment.data && !--block->pins && block->state == FREED) set_idle(block);
    pthread_mutex_unlock(&lock);
}

/* If a pinned block has been freed, make it a value of `size` bytes, and give what its payload needs. */
EXPORT int wetlands_send(int number, size_t size, uint64_t facts[4]) {
    pthread_mutex_lock(&lock);
    Block *block = &blocks[number];
    int may = block->state == FREED && block->segment.data && block->segment.fd >= 0 && segment_is_free(&block->segment);
    if (may) {
        Header *header = segment_header(&block->segment);
        block->state = SENT;
        header->nbytes = size;
        facts[0] = header->token, facts[1] = block->segment.capacity, facts[2] = block->segment.fd;
        facts[3] = ++header->generation;
    }
    pthread_mutex_unlock(&lock);
    return may;
}

/* End the transfer of a block that is still pinned: its value can no longer be received. */
EXPORT void wetlands_retire(int number) {
    pthread_mutex_lock(&lock);
    Block *block = &blocks[number];
    if (block->segment.data && block->state == SENT) {
        segment_header(&block->segment)->generation++;
        block->state = FREED;
    }
    pthread_mutex_unlock(&lock);
}

/* Drop the idle blocks that were last used before `cutoff`, or are past the budget. */
EXPORT void wetlands_expire(double cutoff) {
    pthread_mutex_lock(&lock);
    EACH_BLOCK(block) if (block->state == IDLE && block->used_at < cutoff) segment_drop(&block->segment);
    fit_budget(0);
    pthread_mutex_unlock(&lock);
}

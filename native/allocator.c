/* A NumPy allocator (NEP 49) that serves large arrays from reused segments. memory/allocator.py drives it.
 *
 * - A block is handed over only after NumPy has freed it, which proves that nothing here can reach it.
 * - When in doubt, a request goes to NumPy's own allocator, and its block records why.
 * - NumPy may call from any thread, with or without the GIL. Its own allocator is never called under our lock.
 * - A block that is in use at a fork is neither handed over nor used again.
 */
#include "native.h"

#include <math.h>
#include <search.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define MIN_BYTES ((size_t)512 << 10)
#define MAX_BYTES ((size_t)1 << (8 * sizeof(size_t) - 18))
#define PIECE_BYTES (8 * MIB)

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

static Allocator numpys;
static void *in_use; /* a search tree of the blocks that arrays have, by address */
static int is_forked_child;

static const char FORKED[] = "it was alive when the worker forked";
static const char RESIZED[] = "it was resized in place";
static const char *const NOT_FORESEEN[] = {
    [FILLED] = "this system has no huge pages for segments, and it was not foreseen to be a result",
    [EMPTY] = "it began as np.empty, and was not foreseen to be a result that fills its memory",
    [ZEROS] = "it began as np.zeros, and was not foreseen to be a result that fills its memory",
    [COMPILED] = "a compiled library made it, and it was not foreseen to be a result that fills its memory",
    [UNSEEN] = "it was not foreseen to be a result that fills its memory",
};

static int is_large(size_t size) { return size >= MIN_BYTES && size <= MAX_BYTES && !is_forked_child; }

static int compare(const void *one, const void *other) {
    uintptr_t first = (uintptr_t)((const Block *)one)->data, second = (uintptr_t)((const Block *)other)->data;
    return (first > second) - (first < second);
}

static Block *block_at(const void *data) {
    Block key = {.data = (char *)data}, **found = tfind(&key, &in_use, compare);
    return found ? *found : NULL;
}

/* Say whether there was the memory to do so. */
static int enter(Block *block) {
    Block **entry = tsearch(block, &in_use, compare);
    if (entry && *entry != block) { /* NumPy's memory, which was freed without our knowledge */
        free(*entry);
        *entry = block;
    }
    return entry != NULL;
}

static void note_numpys(void *data, size_t size, Forecast forecast, const char *obstacle) {
    Block *block = data ? malloc(sizeof *block) : NULL;
    if (!block) return;
    *block = (Block){.data = data, .size = size, .forecast = forecast, .obstacle = obstacle};
    pthread_mutex_lock(&lock);
    if (!enter(block)) free(block);
    pthread_mutex_unlock(&lock);
}

/* NumPy is done with the block. */
static void leave(Block *block) {
    tdelete(block, &in_use, compare);
    note_end(block);
    if (block->pins)
        block->state = FREED;
    else
        set_idle(block);
}

static int give_up_idle_blocks(void) {
    pthread_mutex_lock(&lock);
    size_t before = mapped_bytes;
    drop_idle_blocks(INFINITY);
    int has_helped = mapped_bytes < before;
    pthread_mutex_unlock(&lock);
    return has_helped;
}

static void *from_numpy(size_t size, int is_zeros) {
    void *data = is_zeros ? numpys.calloc(numpys.context, size, 1) : numpys.malloc(numpys.context, size);
    return data || !give_up_idle_blocks() ? data : from_numpy(size, is_zeros);
}

static void *allocate_large(size_t size, Purpose purpose) {
    int is_sure = purpose == FILLED && has_huge_pages; /* without them, NumPy's new pages are faster than ours */
    uint64_t line = is_sure ? 0 : line_of_request();
    const char *obstacle = NOT_FORESEEN[purpose];
    Forecast forecast = {0};
    size_t dirty;
    pthread_mutex_lock(&lock);
    Grant grant = is_sure ? NEW_PAGES : foresee(&forecast, line, purpose, size);
    Block *block = grant == NO_PAGES ? NULL : take_block(size, grant == NEW_PAGES, &dirty, &obstacle);
    if (block && enter(block)) {
        block->forecast = forecast;
        note_risk(block);
        pthread_mutex_unlock(&lock);
        if (purpose == ZEROS) fill_with_zeros(block->data, dirty);
        return block->data;
    }
    if (block) set_idle(block);
    make_way(size, 0);
    pthread_mutex_unlock(&lock);
    void *data = from_numpy(size, purpose == ZEROS);
    note_numpys(data, size, forecast, obstacle);
    return data;
}

static void *allocate(void *context, size_t size) {
    (void)context;
    return is_large(size) ? allocate_large(size, purpose_of_request()) : from_numpy(size, 0);
}

static void *allocate_zeros(void *context, size_t count, size_t size) {
    (void)context;
    size_t total;
    if (__builtin_mul_overflow(count, size, &total)) return NULL;
    return is_large(total) ? allocate_large(total, ZEROS) : from_numpy(total, 1);
}

static void release(void *context, void *data, size_t size) {
    (void)context;
    int is_ours = 0;
    if (size >= MIN_BYTES || (uintptr_t)data % HUGE_PAGE == 0) { /* most are ruled out without the lock */
        pthread_mutex_lock(&lock);
        Block *block = block_at(data);
        if (block) {
            is_ours = block->segment.data != NULL;
            note_peak(block->size);
            leave(block);
        }
        pthread_mutex_unlock(&lock);
    }
    if (!is_ours) numpys.free(numpys.context, data, size);
}

/* Piece by piece, so that the array is never there twice. A piece that cannot be freed goes with the block. */
static void move_out(Block *block, char *target, size_t size) {
    int advice = block->segment.is_private ? MADV_DONTNEED : MADV_REMOVE;
    for (size_t at = 0; at < size; at += PIECE_BYTES) {
        memcpy(target + at, block->data + at, least(PIECE_BYTES, size - at));
        if (at + PIECE_BYTES <= size && !block->pins) madvise(block->data + at, PIECE_BYTES, advice);
    }
    if (size >= PIECE_BYTES) stop_reusing(block, RESIZED);
}

/* An array that changes its size moves to NumPy's allocator, which is better at that. */
static void *reallocate(void *context, void *data, size_t size) {
    (void)context;
    pthread_mutex_lock(&lock);
    Block *block = block_at(data);
    int is_ours = block && block->segment.data;
    if (block && size > block->size) make_way(size - block->size, 0);
    if (block && !is_ours) leave(block);
    pthread_mutex_unlock(&lock);
    void *moved;
    do moved = numpys.realloc(numpys.context, is_ours ? NULL : data, size ? size : 1); /* its malloc needs the GIL */
    while (!moved && give_up_idle_blocks());
    if (moved && is_ours) {
        pthread_mutex_lock(&lock);
        move_out(block, moved, least(size, block->size));
        leave(block);
        pthread_mutex_unlock(&lock);
    }
    if (is_large(size)) note_numpys(moved, size, (Forecast){0}, RESIZED);
    return moved;
}

static void (*visitor)(Block *block);

static void visit(const void *node, VISIT order, int depth) {
    (void)depth;
    Block *block = *(Block *const *)node;
    if ((order == postorder || order == leaf) && block->segment.data) visitor(block);
}

static void for_each_segment_in_use(void (*action)(Block *block)) {
    visitor = action;
    twalk(in_use, visit);
}

static void part_before_fork(Block *block) {
    stop_reusing(block, FORKED);
    segment_before_fork(&block->segment, block->size);
}

static void part_in_parent(Block *block) { segment_after_fork_in_parent(&block->segment); }

static void part_in_child(Block *block) { segment_after_fork_in_child(&block->segment); }

static void before_fork(void) {
    pthread_mutex_lock(&lock);
    for_each_segment_in_use(part_before_fork);
}

static void after_fork_in_parent(void) {
    for_each_segment_in_use(part_in_parent);
    pthread_mutex_unlock(&lock);
}

static void after_fork_in_child(void) {
    is_forked_child = 1;
    for_each_segment_in_use(part_in_child);
    EACH_BLOCK(block) {
        stop_reusing(block, FORKED);
        segment_forget(&block->segment);
    }
    pthread_mutex_unlock(&lock);
}

/* Call once, with NumPy's own handler. Tokens count up from `token`. */
EXPORT const Handler *wetlands_handler(const Handler *default_handler, uint64_t token, size_t bytes, int count) {
    static const Handler handler = {"wetlands_segments", 1, {NULL, allocate, allocate_zeros, reallocate, release}};
    if (pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child)) return NULL;
    numpys = default_handler->allocator;
    set_up_blocks(token, bytes, count);
    return &handler;
}

/* Why the array that owns `data` cannot be handed over: "" if it can, and NULL if we did not allocate it. */
EXPORT const char *wetlands_obstacle(const void *data) {
    pthread_mutex_lock(&lock);
    Block *block = block_at(data);
    const char *obstacle = !block ? NULL : block->obstacle ? block->obstacle : "";
    pthread_mutex_unlock(&lock);
    return obstacle;
}

/* Keep the block that starts at `data` as it is, even once it is freed, if `size` is most of it. */
EXPORT Block *wetlands_pin(const void *data, size_t size) {
    pthread_mutex_lock(&lock);
    Block *block = block_at(data);
    int is_whole = block && size <= block->size && size > block->size / 2, is_fit = is_whole && !block->obstacle;
    if (is_fit) block->pins++;
    note_result(is_whole ? block : NULL, size);
    pthread_mutex_unlock(&lock);
    return is_fit ? block : NULL;
}

/* A pinned block that no array has, for the copy of one that cannot be handed over. Or else NULL. */
EXPORT Block *wetlands_take(size_t size, char **data) {
    const char *obstacle;
    size_t dirty;
    pthread_mutex_lock(&lock);
    Block *block = is_large(size) ? take_block(size, 1, &dirty, &obstacle) : NULL;
    if (block) {
        block->state = FREED, block->pins = 1, *data = block->data;
        note_peak(size);
    }
    pthread_mutex_unlock(&lock);
    return block;
}

static void withdraw(Block *block) {
    if (block->state != SENT) return;
    segment_withdraw(&block->segment);
    block->state = FREED;
}

EXPORT void wetlands_unpin(Block *block) {
    pthread_mutex_lock(&lock);
    if (!--block->pins && block->state != IN_USE && !is_forked_child) {
        withdraw(block);
        set_idle(block);
    }
    pthread_mutex_unlock(&lock);
}

/* Make a pinned block a value of `size` bytes, and give what its payload needs. Or else say why not. */
EXPORT const char *wetlands_send(Block *block, size_t size, uint64_t facts[4]) {
    Segment *segment = &block->segment;
    const char *obstacle = NULL;
    pthread_mutex_lock(&lock);
    if (block->obstacle)
        obstacle = block->obstacle;
    else if (block->state == SENT || (block->pins > 1 && segment->populated >= 2 * size))
        obstacle = "another array of the result shares its memory";
    else if (block->state != FREED || !segment_is_free(segment))
        obstacle = "something in the worker can still reach its memory";
    else if (!segment_has_descriptor(segment))
        stop_reusing(block, obstacle = "the task closed the descriptor of its segment");
    else if (segment->populated >= 2 * size && !segment_trim(segment, size))
        obstacle = "the system would not free the rest of its segment";
    else {
        block->state = SENT;
        segment->header->nbytes = size;
        facts[0] = segment->header->token, facts[1] = segment->capacity, facts[2] = segment->fd;
        facts[3] = ++segment->header->generation;
    }
    pthread_mutex_unlock(&lock);
    return obstacle;
}

/* End the transfer of a block that is still pinned: its value can no longer be received. */
EXPORT void wetlands_retire(Block *block) {
    pthread_mutex_lock(&lock);
    if (!is_forked_child) withdraw(block);
    pthread_mutex_unlock(&lock);
}

EXPORT void wetlands_expire(double cutoff) {
    pthread_mutex_lock(&lock);
    drop_idle_blocks(cutoff);
    pthread_mutex_unlock(&lock);
}

/* The process is about to fill `size` bytes that do not come from NumPy. */
EXPORT void wetlands_make_way(size_t size) {
    pthread_mutex_lock(&lock);
    make_way(size, 0);
    pthread_mutex_unlock(&lock);
}

/* The blocks that can be reused or handed over. Each takes a descriptor, so there are only so many. */
#include "native.h"

#include <stdlib.h>
#include <time.h>

#define MAX_LENT 32              /* as many as memory/sending.py keeps for results that it has copied */
#define MAX_CLOSED 8192          /* each takes two of the 65,530 mappings that Linux allows by default */
#define SPARE_BYTES (64 * MIB)   /* of the machine's memory, which segments leave alone */
#define SHARE_OF_LIMITED_ROOM 16 /* under ulimit -v or -d, segments take this part at most of what is left */

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
Block *reusable[MAX_BLOCKS];
static int block_count;  /* how many of them we may use */
static int closed_count; /* blocks that gave up their descriptor, and are still in use */
static size_t budget;    /* for one block, and for all the spare ones */
static uint64_t next_token;
static const char CROWDED_OUT[] = "the worker made many more large arrays after it, and kept them";

void set_up_blocks(uint64_t token, size_t bytes, int count) {
    next_token = token, budget = bytes, block_count = least(count, MAX_BLOCKS);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int is_spare(const Block *block) { return block->state == IDLE && segment_is_free(&block->segment); }

static int is_lent(const Block *block) { return block->state == IDLE && !segment_is_free(&block->segment); }

void stop_reusing(Block *block, const char *obstacle) {
    EACH_BLOCK(each) if (each == block) *at = NULL;
    if (!block->obstacle) block->obstacle = obstacle;
}

static void drop(Block *block) {
    closed_count -= block->obstacle == CROWDED_OUT;
    stop_reusing(block, NULL);
    if (block->segment.data) segment_drop(&block->segment);
    free(block);
}

static Block *oldest(int (*is_wanted)(const Block *)) {
    Block *found = NULL;
    EACH_BLOCK(block) if (is_wanted(block) && (!found || block->used_at < found->used_at)) found = block;
    return found;
}

static int drop_oldest(int (*is_wanted)(const Block *)) {
    Block *block = oldest(is_wanted);
    if (block) drop(block);
    return block != NULL;
}

/* Whether segments can have `more` addresses, if need be without the idle ones, and leave the program nearly
 * all of what its limits allow. The data limit counts since a fork turns segments into data. */
static int fit_limits(size_t more) {
    size_t share = least(address_room(), data_room()) / SHARE_OF_LIMITED_ROOM;
    while (mapped_bytes + more > share)
        if (!drop_oldest(is_spare) && !drop_oldest(is_lent)) return 0;
    return 1;
}

static void drop_surplus(void) {
    size_t spare = 0, lent = 0;
    EACH_BLOCK(block) {
        if (block->state == IDLE && block->segment.header->returned == ABANDONED)
            drop(block);
        else if (is_spare(block))
            spare += block->segment.populated;
        else
            lent += block->state == IDLE;
    }
    while (lent-- > MAX_LENT) drop_oldest(is_lent);
    for (Block *block; spare > budget && (block = oldest(is_spare)); drop(block))
        spare -= least(spare, block->segment.populated);
}

/* Drop the idle blocks that were last used before `cutoff`, or that there is no room for. */
void drop_idle_blocks(double cutoff) {
    EACH_BLOCK(block) {
        if (block->used_at >= cutoff) continue;
        if (block->state == IN_USE) segment_trim(&block->segment, block->size);
        if (block->state != IDLE) continue;
        drop(block);
        forget_peak();
        forget_results();
    }
    drop_surplus();
    if (mapped_bytes) fit_limits(0);
}

void set_idle(Block *block) {
    block->state = IDLE;
    block->used_at = now();
    if (block->obstacle) drop(block);
    watch_growth();
}

/* The newer half may yet be results of the call that is running. */
static int is_in_older_half(const Block *block) {
    int newer = 0;
    EACH_BLOCK(other) newer += other->used_at >= block->used_at;
    return newer > block_count / 2;
}

/* Have an old array that is in use do without its descriptor: the smallest, which costs least to copy. */
static int crowd_out(void) {
    Block *found = NULL;
    EACH_BLOCK(block) {
        if (block->state != IN_USE || block->pins) continue;
        int is_better = !found || block->size < found->size ||
                        (block->size == found->size && block->used_at < found->used_at);
        if (is_better && is_in_older_half(block)) found = block;
    }
    if (!found || closed_count == MAX_CLOSED) return 0;
    segment_trim(&found->segment, found->size);
    if (!segment_close_descriptor(&found->segment)) return 0;
    closed_count++;
    stop_reusing(found, CROWDED_OUT);
    return 1;
}

static Block *new_block(size_t capacity, const char **obstacle) {
    int index = 0;
    while (index < block_count && reusable[index]) index++;
    if (index == block_count) {
        if (drop_oldest(is_spare) || drop_oldest(is_lent) || crowd_out()) return new_block(capacity, obstacle);
        *obstacle = "the worker keeps too many large arrays for the descriptors and mappings that it may use";
        return NULL;
    }
    Block *block = calloc(1, sizeof *block);
    if (block && segment_create(&block->segment, next_token += 2, capacity)) {
        block->data = block->segment.data;
        return reusable[index] = block;
    }
    free(block);
    *obstacle = "the system refused the worker a new segment";
    return NULL;
}

/* Whoever allocates `more` bytes next, our spare blocks must not be why they are missing. */
static int has_memory(size_t more) {
    if (more < HUGE_PAGE || available_memory() > (int64_t)(2 * more + SPARE_BYTES)) return 1;
    while (drop_oldest(is_spare)) {}
    return 0;
}

/* The spare block that needs the fewest new pages, and of those the one that was used last. */
static Block *best_spare(size_t capacity, size_t pages) {
    Block *found = NULL;
    EACH_BLOCK(block) {
        if (block->segment.capacity != capacity) continue;
        size_t has = least(block->segment.populated, pages), best = found ? least(found->segment.populated, pages) : 0;
        int is_better = !found || has > best || (has == best && block->used_at > found->used_at);
        if (is_better && is_spare(block)) found = block;
    }
    return found;
}

/* Return a block in use for `size` bytes, and in `dirty` how many of them may not be zero. Or else return
 * NULL and set `obstacle`, unless the only obstacle is that the block would need new pages. */
Block *take_block(size_t size, int may_grow, size_t *dirty, const char **obstacle) {
    size_t capacity = (size_t)1 << power_for(size), pages = pages_for(size);
    if (size > budget) {
        *obstacle = "it is larger than a quarter of the memory";
        return NULL;
    }
    Block *block = best_spare(capacity, pages);
    size_t has = block ? least(block->segment.populated, pages) : 0;
    if (has < pages && !may_grow) return NULL;
    if (block) block->state = IN_USE, block->size = size; /* so that it is not dropped to make room for itself */
    const char *refusal = !fit_limits(block ? 0 : capacity) ? "ulimit -v or ulimit -d leaves the worker little room"
                          : !has_memory(pages - has)        ? "less than twice its size was free"
                                                            : NULL;
    if (refusal) {
        if (block) drop(block);
        *obstacle = refusal;
        return NULL;
    }
    if (!block) drop_surplus();
    if (!block && !(block = new_block(capacity, obstacle))) return NULL;
    block->size = size;
    block->used_at = now();
    if (has < pages) make_way(pages - has, 1);
    segment_populate(&block->segment, size);
    watch_growth();
    *dirty = least(has, size);
    return block;
}

/* Keep idle pages from raising the process's peak.
 *
 * `peak` is the most memory that the process has needed, which is all that is resident but the idle pages.
 * Idle pages may fill the gap below it, and little more. They are given back before an array takes new
 * pages. Memory also grows where we are not asked, in other libraries and as zeros are written, so a thread
 * looks at it while the process computes.
 */
#include "native.h"

#include <malloc.h>
#include <time.h>

#define SLACK_BYTES (12 * MIB)
#define SLACK_SHARE 32 /* of the peak, besides */
#define UNSEEN_BYTES (4 * MIB)
#define HEAP_STEP (32 * MIB)
#define LOOK_NANOSECONDS 2000000

static size_t peak, peak_at_heap_trim;
static pthread_cond_t has_work = PTHREAD_COND_INITIALIZER;

/* How many of its first bytes are needed. */
static size_t needed_of(const Block *block) {
    return is_spare(block) ? 0 : block->state == IN_USE ? block->size : block->segment.populated;
}

static size_t idle_in(const Block *block) {
    return block->segment.populated - least(block->segment.populated, pages_for(needed_of(block)));
}

static size_t idle_bytes(void) {
    size_t idle = 0;
    EACH_BLOCK(block) idle += idle_in(block);
    return idle;
}

/* Free about `excess` idle bytes, from the ends of the blocks that were used longest ago. */
static void give_back(size_t excess) {
    for (size_t freed = 1; excess && freed; excess -= least(excess, freed)) {
        Block *found = NULL;
        EACH_BLOCK(block) if (idle_in(block) && (!found || block->used_at < found->used_at)) found = block;
        if (!found) return;
        size_t kept = found->segment.populated - least(excess, found->segment.populated), needed = needed_of(found);
        kept -= kept % HUGE_PAGE;
        freed = segment_trim(&found->segment, kept > needed ? kept : needed);
    }
}

/* Give back what would raise the peak if the process took `more` bytes, and return what it would need then. */
static size_t keep_below_peak(size_t more) {
    size_t idle = idle_bytes(), resident = resident_bytes();
    if (!resident) give_back(idle); /* we cannot tell */
    size_t needed = resident - least(idle, resident);
    if (needed > peak) peak = needed;
    size_t most = needed + more > peak ? needed + more : peak;
    most += SLACK_BYTES + most / SLACK_SHARE;
    if (resident + more > most) give_back(resident + more - most);
    return needed + more;
}

/* A look takes as long as filling a small array. With few segments none is needed, and else one in a while. */
static int is_worth_a_look(size_t *unseen, size_t size) {
    if (mapped_bytes <= SLACK_BYTES || (*unseen += size) < UNSEEN_BYTES) return 0;
    *unseen = 0;
    return 1;
}

/* Call before `size` bytes are freed, or may become idle. */
void note_peak(size_t size) {
    static size_t unseen;
    if (is_worth_a_look(&unseen, size)) keep_below_peak(0);
}

/* A peak of long ago is no reason to keep memory. */
void forget_peak(void) { peak = peak_at_heap_trim = 0; }

/* Call before the process takes `more` bytes, or may take them. */
void make_way(size_t more, int is_sure) {
    static size_t unseen;
    if (!is_worth_a_look(&unseen, more)) return;
    size_t needed = keep_below_peak(more);
#ifdef __GLIBC__
    /* Without us, the array might have gone into the free parts of the C library's heap. */
    if (is_sure && needed > peak_at_heap_trim + HEAP_STEP) {
        malloc_trim(0);
        peak_at_heap_trim = needed;
    }
#else
    (void)needed, (void)is_sure;
#endif
}

/* A receiver gives a block back without telling us, so those that are lent count too. */
static int may_have_idle_pages(void) {
    size_t bytes = 0;
    EACH_BLOCK(block) bytes += block->state == IDLE ? block->segment.populated : idle_in(block);
    return bytes > SLACK_BYTES;
}

static int64_t time_of_other_threads(void) {
    struct timespec all, own;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &own);
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &all);
    return (int64_t)(all.tv_sec - own.tv_sec) * 1000000000 + all.tv_nsec - own.tv_nsec;
}

/* Memory cannot grow while the process uses no processor, so then we sleep on its clock. We do not always,
 * because that makes the clock coarse for the program too. */
static void wait_for_growth(void) {
    static const struct timespec pause = {0, LOOK_NANOSECONDS}, work = {0, LOOK_NANOSECONDS / 2};
    static int quiet_looks;
    int64_t before = time_of_other_threads();
    if (quiet_looks < 50 || clock_nanosleep(CLOCK_PROCESS_CPUTIME_ID, 0, &work, NULL) != 0) nanosleep(&pause, NULL);
    quiet_looks = time_of_other_threads() - before > LOOK_NANOSECONDS / 20 ? 0 : least(quiet_looks + 1, 50);
}

/* It must not call malloc or free, for which the C library would reserve 64 MiB of addresses. */
static void *watch(void *unused) {
    pthread_mutex_lock(&lock);
    for (;;) {
        while (!may_have_idle_pages()) pthread_cond_wait(&has_work, &lock);
        pthread_mutex_unlock(&lock);
        wait_for_growth();
        pthread_mutex_lock(&lock);
        if (idle_bytes() > SLACK_BYTES) keep_below_peak(0);
    }
    return unused;
}

/* Call when there may be more idle pages than before. */
void watch_growth(void) {
    static int is_watching;
    if (!may_have_idle_pages()) return;
    if (!is_watching) {
        pthread_t thread;
        pthread_attr_t attributes;
        pthread_attr_init(&attributes);
        pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
        is_watching = start_thread(&thread, &attributes, watch, NULL);
        pthread_attr_destroy(&attributes);
    }
    if (is_watching)
        pthread_cond_signal(&has_work);
    else
        give_back(SIZE_MAX);
}

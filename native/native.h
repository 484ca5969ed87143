/* What the files of the native part share. It uses no header of Python's or NumPy's, so that one library
 * serves every interpreter on a machine. memory/native.py declares the exported functions. */
#define _GNU_SOURCE
#include <pthread.h>
#include <stddef.h>
#include <stdint.h>

#define EXPORT __attribute__((visibility("default")))
#define MIB ((size_t)1 << 20)
#define HUGE_PAGE (2 * MIB)

static inline size_t least(size_t one, size_t other) { return one < other ? one : other; }
static inline int power_for(size_t size) { return 64 - __builtin_clzll(size - 1); }

/* parallel.c */
typedef void (*Work)(char *target, const char *source, size_t size);
void in_parallel(Work work, char *target, const char *source, size_t size);
int start_thread(pthread_t *thread, pthread_attr_t *attributes, void *(*run)(void *), void *argument);

/* copy.c */
void fill_with_zeros(char *target, size_t size);

/* room.c */
int64_t available_memory(void);
size_t resident_bytes(void);
size_t address_room(void);
size_t data_room(void);

/* segment.c: the same layout as in memory/segment.py and memory/memfd.py */
#define HEADER_BYTES ((size_t)1 << 16)
#define ABANDONED UINT64_MAX

typedef struct {
    volatile uint64_t token, generation, nbytes, dropped, claimed, returned;
} Header;

typedef struct {
    char *data;     /* on a huge page's boundary; NULL if there is no segment */
    Header *header; /* NULL once no other process has a part in the memory */
    size_t capacity, populated;
    int fd; /* -1 once it is closed */
    uint64_t inode;
    char *twin;     /* what a fork needs once `fd` is closed: a private mapping, without access until then */
    char *snapshot; /* during a fork, the child's copy of a segment that could not be made private */
    int is_private;
} Segment;

extern _Atomic int has_huge_pages;
extern size_t mapped_bytes; /* the capacities of the segments that have a header */
size_t pages_for(size_t size);
int segment_create(Segment *segment, uint64_t token, size_t capacity);
void segment_populate(Segment *segment, size_t size);
size_t segment_trim(Segment *segment, size_t size);
int segment_is_free(const Segment *segment);
void segment_withdraw(Segment *segment);
int segment_has_descriptor(Segment *segment);
int segment_close_descriptor(Segment *segment);
void segment_disown(Segment *segment);
void segment_forget(Segment *segment);
void segment_drop(Segment *segment);

/* fork.c */
void segment_before_fork(Segment *segment, size_t size);
void segment_after_fork_in_parent(Segment *segment);
void segment_after_fork_in_child(Segment *segment);

/* callers.c */
typedef enum {
    FILLED, /* NumPy or its caller writes all of it at once */
    EMPTY,  /* np.empty and its like */
    ZEROS,
    COMPILED, /* another library asks for it through NumPy's C functions */
    UNSEEN,   /* we cannot tell np.empty from other callers in this NumPy */
} Purpose;

Purpose purpose_of_request(void);
uint64_t line_of_request(void);

/* What forecast.c keeps with an array. */
typedef struct {
    uint64_t site;  /* 0 if the array is sure to be written */
    int is_written; /* the last time that we could tell for this site */
    size_t result_bytes;
    uint64_t requests_at_result;
} Forecast;

typedef enum { NO_PAGES, IDLE_PAGES, NEW_PAGES } Grant;

/* blocks.c. Whoever calls these, or changes a block, holds `lock`. */
#define MAX_BLOCKS 128

typedef enum {
    IN_USE, /* an array's */
    FREED,  /* NumPy has freed it while it was pinned */
    SENT,   /* a payload names it */
    IDLE,   /* for reuse, once no receiver has a view of it */
} State;

/* The memory of one large array, in a segment or from NumPy's own allocator. */
typedef struct {
    char *data;
    size_t size;
    Segment segment;
    State state;
    int pins;
    double used_at;
    const char *obstacle; /* why it cannot be handed over; NULL for the blocks in `reusable` */
    Forecast forecast;
} Block;

extern pthread_mutex_t lock;
extern Block *reusable[MAX_BLOCKS];
#define EACH_BLOCK(block) for (Block **at = reusable, *block; at < reusable + MAX_BLOCKS; at++) if ((block = *at))

void set_up_blocks(uint64_t token, size_t bytes, int count);
int is_spare(const Block *block);
Block *take_block(size_t size, int may_grow, size_t *dirty, const char **obstacle);
void stop_reusing(Block *block, const char *obstacle);
void set_idle(Block *block);
void drop_idle_blocks(double cutoff);

/* peak.c, likewise */
void note_peak(size_t size);
void forget_peak(void);
void make_way(size_t more, int is_sure);
void watch_growth(void);

/* forecast.c, likewise */
Grant foresee(Forecast *forecast, uint64_t line, Purpose purpose, size_t size);
void note_risk(const Block *block);
void note_result(Block *block, size_t size);
void note_end(const Block *block);
void forget_results(void);

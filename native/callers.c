/* Foresee whether an array will be written.
 *
 * A segment's pages have to be got at once, while NumPy's cost nothing until they are written. Most arrays
 * are results, which are filled as they are made. Only np.empty and np.zeros leave that to the program. For
 * those we go by what became of the last arrays of that size from the same line of Python: their *site*.
 * A wrong forecast costs the array's size. So we rely on one only where it pays most, and is likely to hold:
 * once a large result has left the worker, and the same work begins again.
 */
#include "native.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>
#include <unwind.h>

#define MAKERS 3
#define MAX_FRAMES 10 /* np.empty_like is the deepest, at eight */
#define SITES 1024
#define SAMPLES 16
#define WINDOW_BYTES ((size_t)256 << 10)
#define MARK 0x2f8d1c6be5a39447u
#define OWN_PAGE (1ull << 56) /* in the page map: not the shared page of zeros, which a read brings in */

/* Python's stable functions, found in the process as an extension module's are. */
#define PYTHONS extern __attribute__((weak))
PYTHONS int PyGILState_Check(void);
PYTHONS void *PyEval_GetGlobals(void);
PYTHONS void *PyEval_GetFrame(void);
PYTHONS int PyFrame_GetLineNumber(void *frame);
PYTHONS void *PyDict_GetItemString(void *dict, const char *key);
PYTHONS intptr_t PyObject_Hash(void *object);
PYTHONS void PyErr_Clear(void);

static uintptr_t makers[MAKERS];
static void *filling_module;
static int can_tell_makers;
uint64_t current_round;

static struct {
    uint64_t site;
    int credits; /* how many written arrays it has had at once, less those that it has now */
    int is_sparse;
    uint64_t dense_since; /* the round in which its run of written arrays began */
} sites[SITES];

static int is_in_python(void) { return PyGILState_Check && PyGILState_Check(); }

/* `functions` are the C functions of np.empty, np.empty_like and np.ndarray. `globals` are those of the
 * module of np.ones and np.full, which fill what they get from np.empty. */
EXPORT void wetlands_set_makers(const uintptr_t functions[MAKERS], void *globals) {
    memcpy(makers, functions, sizeof makers);
    filling_module = globals;
}

static _Unwind_Reason_Code look_at_frame(struct _Unwind_Context *frame, void *frames_left) {
    for (int index = 0; index < MAKERS; index++)
        if (_Unwind_GetRegionStart(frame) == makers[index]) *(int *)frames_left = -1;
    return --*(int *)frames_left > 0 ? _URC_NO_REASON : _URC_END_OF_STACK;
}

/* For a request that is not for zeros. Until np.empty has been recognized once, any caller may be np.empty. */
Purpose purpose_of_request(void) {
    int frames_left = MAX_FRAMES;
    _Unwind_Backtrace(look_at_frame, &frames_left);
    if (frames_left >= 0) return can_tell_makers ? FILLED : UNSEEN;
    can_tell_makers = 1;
    return is_in_python() && PyEval_GetGlobals() == filling_module ? FILLED : EMPTY;
}

/* Python may collect garbage in here, so the caller must not hold the lock. The module goes by its name,
 * since a function that is sent by value gets new globals each time. */
uint64_t site_of_request(Purpose purpose, size_t size) {
    uint64_t site = power_for(size) << 2 | purpose;
    void *frame = (purpose == EMPTY || purpose == ZEROS) && is_in_python() ? PyEval_GetFrame() : NULL;
    if (frame) {
        void *name = PyDict_GetItemString(PyEval_GetGlobals(), "__name__");
        intptr_t hash = name ? PyObject_Hash(name) : 0;
        if (hash == -1) PyErr_Clear();
        site += ((uint64_t)PyFrame_GetLineNumber(frame) << 8) + hash;
    }
    return site * 0x9e3779b97f4a7c15u | 1;
}

static size_t index_of(uint64_t site) { return (site >> 32) % SITES; }

Forecast take_forecast(uint64_t site) {
    size_t at = index_of(site);
    if (sites[at].site != site) return UNKNOWN;
    if (!sites[at].credits) return sites[at].is_sparse ? SPARSE : UNKNOWN;
    sites[at].credits--;
    return sites[at].dense_since < current_round ? DENSE : UNKNOWN;
}

void note_outcome(uint64_t site, int is_dense, uint64_t round) {
    size_t at = index_of(site);
    int credits = sites[at].site == site ? sites[at].credits : 0;
    if (sites[at].site != site || sites[at].is_sparse) sites[at].dense_since = round;
    sites[at].site = site;
    sites[at].credits = is_dense ? least(credits + 1, MAX_BLOCKS) : 0;
    sites[at].is_sparse = !is_dense;
}

/* A word in the first half of each of the array's equal parts, placed so that no stride meets them all. */
static uint64_t *sample(char *data, size_t size, int number) {
    size_t part = size / SAMPLES, offset = part * number + part / 2 / 1009 * ((number + 1) * 623 % 1009);
    return (uint64_t *)((uintptr_t)(data + offset) & -sizeof(uint64_t));
}

/* For memory that holds an earlier array's data, and so may hold anything. */
void mark_samples(char *data, size_t size) {
    for (int number = 0; number < SAMPLES; number++) *sample(data, size, number) = MARK;
}

int are_marks_overwritten(char *data, size_t size) {
    for (int number = 0; number < SAMPLES; number++)
        if (*sample(data, size, number) == MARK) return 0;
    return 1;
}

/* Half of the samples are enough, since labels and masks are written with zeros too. */
int are_zeros_overwritten(char *data, size_t size) {
    int written = 0;
    for (int number = 0; number < SAMPLES; number++) {
        char *start = (char *)sample(data, size, number);
        written += *start || memcmp(start, start + 1, least(WINDOW_BYTES, size / SAMPLES / 2) - 1) != 0;
    }
    return written >= SAMPLES / 2;
}

/* For memory from NumPy's allocator. */
int are_pages_written(char *data, size_t size) {
    int fd = open("/proc/self/pagemap", O_RDONLY | O_CLOEXEC), number = 0;
    if (fd < 0) return 0;
    for (uint64_t entry; number < SAMPLES; number++) {
        off_t at = (uintptr_t)sample(data, size, number) / sysconf(_SC_PAGESIZE) * sizeof entry;
        if (pread(fd, &entry, sizeof entry, at) != sizeof entry || !(entry & OWN_PAGE)) break;
    }
    close(fd);
    return number == SAMPLES;
}

/* Tell from the C stack whether an array is sure to be written.
 *
 * What NumPy makes for Python code is filled at once, except by np.empty and its like. What it makes for
 * another compiled library is that library's to fill, or not.
 */
#include "native.h"

#include <link.h>
#include <string.h>
#include <unwind.h>

#define MAKERS 3
#define MAX_FRAMES 10 /* np.empty_like is the deepest, at eight */

/* Python's stable functions, found in the process as an extension module's are. */
#define PYTHONS extern __attribute__((weak))
PYTHONS int PyGILState_Check(void);
PYTHONS void *PyEval_GetGlobals(void);
PYTHONS void *PyEval_GetFrame(void);
PYTHONS int PyFrame_GetLineNumber(void *frame);
PYTHONS void *PyDict_GetItemString(void *dict, const char *key);
PYTHONS intptr_t PyObject_Hash(void *object);
PYTHONS void PyErr_Clear(void);

typedef struct {
    uintptr_t start, stop;
} Range;

typedef struct {
    int frames_left, is_in_numpy;
    enum { NUMPY_ITSELF, A_MAKER, ANOTHER_LIBRARY } caller;
} Walk;

static uintptr_t makers[MAKERS];
static Range numpy, python;
static void *filling_module;
static int can_tell_makers;

static int is_in_python(void) { return PyGILState_Check && PyGILState_Check(); }

static int contains(Range range, uintptr_t address) { return range.start <= address && address < range.stop; }

static int look_at_library(struct dl_phdr_info *library, size_t size, void *unused) {
    (void)size, (void)unused;
    Range range = {UINTPTR_MAX, 0};
    for (int index = 0; index < library->dlpi_phnum; index++) {
        if (library->dlpi_phdr[index].p_type != PT_LOAD) continue; /* they are in the order of their addresses */
        uintptr_t start = library->dlpi_addr + library->dlpi_phdr[index].p_vaddr;
        range = (Range){least(range.start, start), start + library->dlpi_phdr[index].p_memsz};
    }
    if (contains(range, makers[0])) numpy = range;
    if (contains(range, (uintptr_t)PyGILState_Check)) python = range;
    return 0;
}

/* `functions` are the C functions of np.empty, np.empty_like and np.ndarray. `globals` are those of the
 * module of np.ones and np.full, which fill what they get from np.empty. */
EXPORT void wetlands_set_makers(const uintptr_t functions[MAKERS], void *globals) {
    memcpy(makers, functions, sizeof makers);
    filling_module = globals;
    dl_iterate_phdr(look_at_library, NULL);
}

static _Unwind_Reason_Code look_at_frame(struct _Unwind_Context *frame, void *state) {
    Walk *walk = state;
    uintptr_t address = _Unwind_GetIP(frame);
    if (walk->is_in_numpy && !contains(numpy, address)) {
        if (!contains(python, address)) walk->caller = ANOTHER_LIBRARY;
        return _URC_END_OF_STACK;
    }
    walk->is_in_numpy = contains(numpy, address);
    for (int index = 0; index < MAKERS; index++)
        if (_Unwind_GetRegionStart(frame) == makers[index]) walk->caller = A_MAKER;
    return --walk->frames_left && walk->caller == NUMPY_ITSELF ? _URC_NO_REASON : _URC_END_OF_STACK;
}

/* For a request that is not for zeros. Until np.empty has been recognized once, any caller may be np.empty. */
Purpose purpose_of_request(void) {
    Walk walk = {.frames_left = MAX_FRAMES, .caller = NUMPY_ITSELF};
    _Unwind_Backtrace(look_at_frame, &walk);
    if (walk.caller == ANOTHER_LIBRARY) return COMPILED;
    if (walk.caller == NUMPY_ITSELF) return can_tell_makers ? FILLED : UNSEEN;
    can_tell_makers = 1;
    return is_in_python() && PyEval_GetGlobals() == filling_module ? FILLED : EMPTY;
}

/* A number for the line of Python that is running, or 0. Python may collect garbage in here, so the caller must
 * not hold the lock. The module goes by its name, since a function that is sent by value gets new globals each
 * time. */
uint64_t line_of_request(void) {
    void *frame = is_in_python() ? PyEval_GetFrame() : NULL;
    if (!frame) return 0;
    void *name = PyDict_GetItemString(PyEval_GetGlobals(), "__name__");
    intptr_t hash = name ? PyObject_Hash(name) : 0;
    if (hash == -1) PyErr_Clear();
    return (uint64_t)hash + PyFrame_GetLineNumber(frame);
}

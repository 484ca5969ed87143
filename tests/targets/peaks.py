"""Ways to use memory. A test runs each in a worker with the allocator and in one without, and compares."""

import contextvars
import ctypes
import multiprocessing
import random
import resource
import threading

import numpy as np

MIB = 1 << 20
kept = []


def status(key):
    with open("/proc/self/status") as file:
        return next(int(line.split()[1]) << 10 for line in file if line.startswith(key))


def faults():
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt


def ones(mebibytes):
    return np.ones(int(mebibytes * MIB), np.uint8)


def growing_stack():
    stack = np.zeros((0, MIB), np.uint8)
    for _ in range(30):
        stack = np.concatenate([stack, np.ones((5, MIB), np.uint8)])


def phases():
    for size in (8, 100, 2.1, 33, 0.6, 200, 17):
        parts = [ones(size) for _ in range(int(200 / size))]
        del parts


def smaller_in_the_same_blocks():
    parts = [ones(64) for _ in range(4)]
    del parts
    return len([ones(33) for _ in range(7)])


def then(make):
    """Memory that the allocator does not serve, taken while it has idle blocks."""

    def work():
        ones(256)
        make()

    return work


def on_a_thread():
    thread = threading.Thread(target=ones, args=(256,))
    thread.start()
    thread.join()


def zeros_written_late():
    zeros = np.zeros(256 * MIB, np.uint8)
    ones(256)
    zeros += 1


def after_small_arrays():
    small = [ones(0.05) for _ in range(4000)]
    kept.append(small.pop())  # so that the heap cannot shrink
    del small
    return len([ones(1) for _ in range(200)])


def barely_touched(make):
    def work():
        ones(128)
        arrays = [make(128 * MIB, np.uint8) for _ in range(6)]
        for array in arrays:
            array[:99] = array[-99:] = 1
        ones(128)

    return work


def many_barely_touched():
    arrays = [np.empty(16 * MIB, np.uint8) for _ in range(50)]
    for array in arrays:
        array[0] = 1


def made_by_compiled_code(size, dtype):
    """As an extension module makes an array with PyArray_SimpleNew."""
    pointer, number, anything = ctypes.c_void_p, ctypes.c_int, ctypes.py_object
    open_capsule = ctypes.PYFUNCTYPE(ctypes.POINTER(pointer), anything, pointer)
    table = open_capsule(("PyCapsule_GetPointer", ctypes.pythonapi))(
        np._core._multiarray_umath._ARRAY_API, None
    )
    types = (anything, number, pointer, number, pointer, pointer, number, number, pointer)
    new = ctypes.PYFUNCTYPE(anything, *types)(table[93])
    return new(np.ndarray, 1, (ctypes.c_ssize_t * 1)(size), np.dtype(dtype).num, None, None, 0, 0, None)


def written_then_not():
    for is_written in (True, True, False):
        arrays = [np.zeros(64 * MIB, np.uint8) for _ in range(1 if is_written else 8)]
        arrays[0][: None if is_written else 1] = 1
        del arrays


def from_one_line(make):
    def work():
        for is_written in (True, True, False):
            array = make(200 * MIB, np.uint8)
            array[: None if is_written else 1] = 1
            if not is_written:
                ones(200)
            del array

    return work


def sparse_zeros_that_are_read():
    for _ in range(3):
        mask = np.zeros(128 * MIB, np.uint8)
        mask[:9] = 1
        assert mask.sum() == 9
        ones(128)
        del mask


def without_huge_pages():
    assert ctypes.CDLL(None).prctl(41, 1, 0, 0, 0) == 0  # PR_SET_THP_DISABLE
    at_random(1, 60)


def resized():
    array = ones(256)
    array.resize(300 * MIB, refcheck=False)
    assert array[: 256 * MIB].min() == 1 and not array[256 * MIB :].any()


def updated_after_a_fork():
    volume = ones(200)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pool.map(abs, [1])
    volume += 1
    assert volume.min() == volume.max() == 2


def at_random(seed, steps=120, most=200):
    """Make, resize and drop arrays of any size in any way, and check that none changes by itself."""
    choose, live = random.Random(seed), []

    def empty(size, value):
        array = np.empty(size, np.uint8)
        array[:] = value
        return array

    def zeros(size, value):
        array = np.zeros(size, np.uint8)
        assert not array.any()
        array += value
        return array

    def resize(size, value):
        array = np.full(choose.randrange(size // 2, size * 3 // 2), value, np.uint8)
        old = len(array)
        array.resize(size, refcheck=False)
        array[old:] += value
        return array

    makers = [
        empty,
        zeros,
        resize,
        lambda size, value: np.full(size, value, np.uint8),
        lambda size, value: np.full(size, value - 1, np.uint8) + 1,
        lambda size, value: np.frombuffer(bytes([value]) * size, np.uint8),
    ]
    for step in range(steps):
        size, value = int(2 ** choose.uniform(18, 26)), step % 250 + 1
        while live and (sum(len(array) for array, _ in live) + size > most * MIB or choose.random() < 0.4):
            array, expected = live.pop(choose.randrange(len(live)))
            assert array.min() == array.max() == expected
            del array
        live.append((choose.choice(makers)(size, value), value))


def at_random_on_threads():
    errors = []

    def work(seed):
        try:
            at_random(seed, 40, 64)
        except AssertionError as error:
            errors.append(error)

    threads = [threading.Thread(target=contextvars.copy_context().run, args=(work, n)) for n in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert not errors


WORK = {
    "a growing stack": growing_stack,
    "phases of different sizes": phases,
    "smaller arrays in the same blocks": smaller_in_the_same_blocks,
    "then bytes": then(lambda: b"x" * (256 * MIB)),
    "then small arrays": then(lambda: [ones(0.25) for _ in range(1000)]),
    "then an array on a thread": then(on_a_thread),
    "zeros written late": zeros_written_late,
    "after small arrays": after_small_arrays,
    "sparse zeros": barely_touched(np.zeros),
    "sparse zeros that are read": sparse_zeros_that_are_read,
    "np.empty": barely_touched(np.empty),
    "np.ndarray": barely_touched(np.ndarray),
    "np.empty_like": barely_touched(lambda size, dtype: np.empty_like(np.broadcast_to(dtype(0), size))),
    "compiled code": barely_touched(made_by_compiled_code),
    "many barely touched": many_barely_touched,
    "written, then not": written_then_not,
    "zeros from one line": from_one_line(np.zeros),
    "np.empty from one line": from_one_line(np.empty),
    "without huge pages": without_huge_pages,
    "resized": resized,
    "updated after a fork": updated_after_a_fork,
    "at random": lambda: at_random(0),
}


def mask(rows):
    array = np.zeros((128, MIB), np.uint8)
    array[:rows] = 1
    return array


def masks(count):
    return sum(int(each[0, 0]) for each in [mask(1) for _ in range(count)])


def mask_beside_a_temporary(rows, temporary, is_returned):
    array = mask(rows)
    ones(temporary)
    return array if is_returned else ones(1)


def frames(count, mebibytes):
    return (ones(mebibytes) for _ in range(count))


def peak_growth(name, *args):
    before = status("VmRSS")
    (WORK.get(name) or globals()[name])(*args)
    return status("VmHWM") - before

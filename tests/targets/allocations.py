"""Results that do and do not qualify for being handed over. Each is filled with `value`."""

import collections
import ctypes
import dataclasses
import os
import threading
import weakref

import numpy as np

SIZE = 4 << 20
Pair = collections.namedtuple("Pair", "image score")
kept = []


@dataclasses.dataclass
class Segmented:
    labels: object
    count: int


def new(value, size=SIZE):
    return np.full(size, value, np.uint8)


def keeping(holder):
    """The worker keeps a way to write to the result."""

    def make(value):
        array = new(value)
        kept.append(holder(array))
        return array

    return make


def from_thread(value):
    results = []
    thread = threading.Thread(target=lambda: results.append(new(value)))
    thread.start()
    thread.join()
    return results.pop()


def resized(value, size):
    array = new(value)
    array.resize(size, refcheck=False)
    assert (array[:SIZE] == value).all() and not array[SIZE:].any()
    array[...] = value
    return array


def with_finalizer(value):
    """As a pool of buffers would do."""
    buffer = new(value)
    view = buffer[:]
    weakref.finalize(view, buffer.fill, 0)
    return view


class Wiping:
    def __init__(self, image):
        self.image = image

    def __del__(self):
        if "image" in vars(self) and self.pid == os.getpid():
            self.image.fill(0)


def wiping(value):
    box = Wiping(new(value))
    box.pid = os.getpid()
    return box


def after_fork(value):
    array = new(value)
    child = os.fork()
    if not child:
        array[...] = new(0)
        os._exit(0)
    os.waitpid(child, 0)
    return array


def filled(array, value):
    array[...] = value
    return array


def behind_a_cache(value):
    cache = [new(0, SIZE // 8) for _ in range(140)]
    return new(value + cache[0][0], SIZE // 8)


def beside_a_temporary_behind_larger_tiles(value):
    cache = [new(0, SIZE // 4) for _ in range(140)]
    array = new(value, SIZE // 8)
    array += new(cache[0][0], SIZE // 8)
    return array


def before_a_cache(value):
    array = new(value, SIZE // 8)
    cache = [new(0, SIZE // 8) for _ in range(140)]
    return filled(array, value + cache[0][0])


HANDED_OVER = {
    "alone": new,
    "reshaped": lambda value: new(value).reshape(64, -1),
    "transposed": lambda value: new(value).reshape(64, -1).T,
    "most of it": lambda value: new(value)[:-9],
    "from a temporary": lambda value: (new(value) + 1) - 1,
    "structured": lambda value: new(value).view([("a", "u1"), ("b", "u1")]),
    "in a dict": lambda value: {"image": new(value), "count": np.int64(3), "small": np.zeros(2)},
    "in a named tuple": lambda value: [Pair(new(value), 0.5)],
    "in a dataclass": lambda value: Segmented(new(value), 3),
    "from a small np.empty": lambda value: filled(np.empty(SIZE, np.uint8), value),
    "behind a cache": behind_a_cache,
    "behind larger tiles": beside_a_temporary_behind_larger_tiles,
}
COPIED = {
    "cached": keeping(lambda array: array),
    "a view is kept": keeping(lambda array: array[5:]),
    "a buffer is kept": keeping(memoryview),
    "a ctypes array is kept": keeping(lambda array: (ctypes.c_ubyte * SIZE).from_buffer(array)),
    "a small slice": lambda value: new(value, 16 * SIZE)[:SIZE],
    "an offset": lambda value: new(value)[1:],
    "stepped": lambda value: new(value)[::2],
    "from a thread": from_thread,
    "grown": lambda value: resized(value, 3 * SIZE),
    "shrunk": lambda value: resized(value, SIZE // 4),
    "with a finalizer": with_finalizer,
    "in an object that wipes it": wiping,
    "before a cache": before_a_cache,
    "from a large np.empty": lambda value: filled(np.empty(9 * SIZE, np.uint8), value),
    "over a bytearray": lambda value: filled(np.frombuffer(bytearray(SIZE), np.uint8), value),
}
# A part of the reason that each is given.
REASONS = {
    **dict.fromkeys(COPIED, "can still reach"),
    "a small slice": "half of another",
    "an offset": "starts inside",
    "stepped": "strided",
    "from a thread": "another thread",
    "grown": "resized",
    "shrunk": "resized",
    "with a finalizer": "weak reference",
    "in an object that wipes it": "plain containers",
    "before a cache": "many more large arrays",
    "from a large np.empty": "began as np.empty",
    "over a bytearray": "does not own",
}


def make(name, value):
    return {**HANDED_OVER, **COPIED}[name](value)


def scribble():
    """Write to all that was kept, and to whatever new arrays get."""
    for holder in kept:
        np.frombuffer(holder, np.uint8)[...] = 99
    return len([new(99) for _ in range(4)])


def replace_kept(value, size):
    while kept:
        kept.pop()[...] = 0
    kept.append(new(value, size))
    return kept[0]


def kept_values():
    return {value for holder in kept for value in np.unique(np.frombuffer(holder, np.uint8)).tolist()}


def twice(value):
    array = new(value)
    return array, array, array[:]


def part_and_whole(value):
    new(0, 4 * SIZE)
    array = new(value, 3 * SIZE)
    return array[: 2 * SIZE], array


def part_after_a_temporary(value, size):
    new(0, 4 * SIZE)
    return new(value, 2 * SIZE + 1)[:size]


def by_hand(maker, value, size):
    return filled(getattr(np, maker)(size, np.uint8), value)


def last_of_three_by_hand(maker, value, size):
    """As a library's filters all make their outputs on one line."""
    return [by_hand(maker, value, size) for _ in range(3)][-1]


def zeros_after_dirt(size):
    new(255, size + 4096)
    return np.zeros(size, np.uint8)


def growth_from_untouched_zeros():
    def resident():
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    before = resident()
    for _ in range(3):
        arrays = [np.zeros(256 << 20, np.uint8) for _ in range(4)]
    return resident() - before, len(arrays)


def parent_and_child_write():
    """Say whether each sees only its own writes, in an array that was made before the fork."""
    array, (reading, writing) = new(1), os.pipe()
    child = os.fork()
    if not child:
        os.read(reading, 1)
        is_right = (array == 1).all()
        array[...] = 2
        del array
        os._exit(not (is_right and (new(4) == 4).all()))
    array[: SIZE // 2] = 3
    others = [new(5) for _ in range(3)]
    os.write(writing, b"!")
    status = os.waitpid(child, 0)[1]
    os.close(reading), os.close(writing)
    return status, np.unique(array).tolist(), np.unique(others).tolist()


def in_threads(count):
    """Threads that share the allocator, since each runs in a copy of the call's context."""
    import contextvars

    wrong = []

    def work(value):
        for size in range(SIZE // 4, SIZE // 4 + 40):
            array, zeros = new(value, size), np.zeros(size, np.uint8)
            if zeros.any() or (array != value).any():
                wrong.append(value)
            zeros += 1

    threads = [threading.Thread(target=contextvars.copy_context().run, args=(work, n)) for n in range(count)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return wrong


def hold_many(count):
    before = len(os.listdir("/proc/self/fd"))
    arrays = [new(0, 512 << 10) for _ in range(count)]
    for number, array in enumerate(arrays):
        array[0] = number % 251
    is_right = [array[0] for array in arrays] == [number % 251 for number in range(count)]
    return len(os.listdir("/proc/self/fd")) - before, is_right


def sizes_in_turn(*sizes):
    """Each is freed before the next is made."""
    return [int(new(1, size)[-1]) for size in sizes]

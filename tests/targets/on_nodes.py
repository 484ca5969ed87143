"""Functions for the cluster tests. It imports on Python 3.9, with no packages."""

import os
import sys
import time


def report(array, task):
    print("printed on the node")
    task.log("logged on the node")
    task.update("halfway", current=1, maximum=2)
    task.set_output("preview", array[::2].copy())
    return ~array


def mapping_of(array):
    """What backs the array's memory, as the system names it. Only Linux tells."""
    if sys.platform != "linux":
        return None
    with open("/proc/self/maps") as maps:
        for line in maps:
            start, stop = (int(edge, 16) for edge in line.split()[0].split("-"))
            if start <= array.ctypes.data < stop:
                return line.split(None, 5)[-1].strip()


def spoil(array):
    """Overwrite the array, and say what it held and where."""
    total = int(array.sum())
    array[...] = 0
    return total, mapping_of(array)


def attempt(log, gate, value=None, task=None):
    """Note each run, and hold the worker until the test lets go."""
    with open(log, "a") as file:
        file.write(f"{os.getpid()}\n")
    task.update(current=os.getpid())
    while not os.path.exists(gate):
        time.sleep(0.005)
    return value


def die_once(path):
    if not os.path.exists(path):
        open(path, "w").close()
        os._exit(3)
    return "survived"


def write_and_hang(array, task):
    """Leave a file of this worker's in the directory of the strategy "shared"."""
    from wetlands_transfer import registry

    handle = registry.get_strategy_by_name("shared").prepare(array)
    task.update(handle.payload["path"], current=os.getpid())
    time.sleep(600)


def shared_array():
    from wetlands_transfer import shared_empty

    return shared_empty((4,), "u1")


def count(stop=None):
    number = 0
    while number != stop:
        yield number
        number += 1


def inverter():
    array = yield
    while True:
        array = yield ~array


def versions(array):
    import numpy

    return sys.version_info[:2], numpy.__version__, array + 1

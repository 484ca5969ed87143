"""Forks, and limits on addresses and data, in a worker or in a host."""

import os
import resource
import threading

import numpy as np

MIB = 1 << 20


def status(key):
    with open("/proc/self/status") as file:
        return next(int(line.split()[1]) << 10 for line in file if line.startswith(key))


def leave_room(flag, mebibytes):
    """As `ulimit -v` or `ulimit -d` does, but counted from what the process has now."""
    limit, key = {"v": (resource.RLIMIT_AS, "VmSize"), "d": (resource.RLIMIT_DATA, "VmData")}[flag]
    resource.setrlimit(limit, (status(key) + mebibytes * MIB, resource.RLIM_INFINITY))


def both_write(arrays, depth=2):
    """Fork, and say whether each process of the family saw only its own writes, or how the child ended."""
    start, (reading, writing) = int(arrays[0][0]), os.pipe()
    child = os.fork()
    if not child:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        os.read(reading, 1)
        is_right = all(array[0] == array[-1] == start for array in arrays)
        for array in arrays:
            array[0] = array[-1] = start + 10
        os._exit(not (is_right and (depth == 1 or both_write(arrays, depth - 1) == "apart")))
    for array in arrays:
        array[0] = array[-1] = start + 1
    os.write(writing, b"!")
    ending = os.waitpid(child, 0)[1]
    os.close(reading), os.close(writing)
    if not all(array[0] == array[-1] == start + 1 for array in arrays):
        return "mixed"
    return {0: "apart", 256: "mixed"}.get(ending, "crashed")


def fork_under(limits, count, size, argument):
    """The limits come late, so that the arrays are in segments already."""
    arrays = [argument, *(np.ones(size, np.uint8) for _ in range(count))]
    for flag, mebibytes in limits.items():
        leave_room(flag, mebibytes)
    return [both_write(arrays) for _ in range(2)]


def count_while_forking(argument):
    """Another thread keeps adding, without the GIL. Say whether any of its writes was lost."""
    arrays, stop, rounds = [argument, np.ones_like(argument)], threading.Event(), [1]

    def add():
        while not stop.is_set():
            for array in arrays:
                array += 1
            rounds[0] += 1

    thread = threading.Thread(target=add)
    thread.start()
    while rounds[0] < 3:
        stop.wait(0.001)
    if not (child := os.fork()):
        os._exit(0)
    os.waitpid(child, 0)
    stop.set()
    thread.join()
    return all(array.min() == array.max() == rounds[0] for array in arrays)


def invert(image):
    return ~image


def ones_in_turn(*mebibytes):
    return [int(np.ones(size * MIB, np.uint8)[-1]) for size in mebibytes]


def bytes_after_arrays(mebibytes):
    ones_in_turn(1, 2, 4, 8, 16, 32, 64)
    return len(bytes(mebibytes * MIB))

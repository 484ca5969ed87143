"""How much memory, and how many addresses, descriptors and cores, this process may use."""

from __future__ import annotations

import functools
import os
import sys
from typing import Tuple

if sys.platform == "linux":
    from resource import RLIMIT_AS, RLIMIT_DATA, getpagesize, getrlimit
else:
    RLIMIT_AS = RLIMIT_DATA = 0

UNLIMITED = 1 << 62
_SAFETY_MARGIN = 16 << 20  # page tables, and whatever else the program is allocating meanwhile
# The files of a memory cgroup: its limit, its use, and the keys of file cache that the kernel can drop.
_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file"))
_V2 = ("memory.max", "memory.current", ("inactive_file", "active_file"))
_Files = Tuple[str, str, Tuple[str, str]]
_M_ARENA_MAX = -8  # of glibc's mallopt


def cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def descriptor_budget() -> int:
    """How many descriptors segments may occupy: a quarter, so that the program keeps the rest."""
    if sys.platform == "win32":
        return 1 << 20
    import resource

    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return 1 << 20 if limit == resource.RLIM_INFINITY else limit // 4


def address_room() -> int:
    """How many more addresses `ulimit -v` allows, or UNLIMITED."""
    return _room_under(RLIMIT_AS, 0)


def spare_addresses_for_threads() -> None:
    """Call this before starting threads. glibc gives each a heap of its own, of 64 MiB of addresses.

    That costs nothing, except under `ulimit -v`. There, have new threads share the heaps that exist.
    """
    if sys.platform == "linux" and getrlimit(RLIMIT_AS)[0] >= 0 and "MALLOC_ARENA_MAX" not in os.environ:
        import ctypes

        if (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)) is not None:  # musl has no such heaps
            mallopt(_M_ARENA_MAX, 1)


def data_room() -> int:
    """How much more private memory `ulimit -d` allows, or UNLIMITED. Shared memory does not count."""
    return _room_under(RLIMIT_DATA, 5)


def _room_under(kind: int, column: int) -> int:
    if sys.platform == "linux":  # the others do not hold mappings to these limits
        limit = getrlimit(kind)[0]
        if 0 <= limit < UNLIMITED:
            try:
                return limit - int(_read("/proc/self/statm").split()[column]) * getpagesize()
            except OSError:
                return limit
    return UNLIMITED


@functools.lru_cache(maxsize=None)
def total_memory() -> int:
    """The machine's memory, or the cgroup's limit if that is lower."""
    if sys.platform == "win32":
        return _windows_memory()[0]
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([total, *(limit for _, _, limit in cgroup_limits())])


def spare_memory() -> int | None:
    """What is free without swapping, or None where the system does not say."""
    if sys.platform == "win32":
        return min(_windows_memory()[1:])
    return None if sys.platform == "darwin" else available_memory(with_swap=False)


def available_memory(*, with_swap: bool = True) -> int | None:
    """What can still be allocated without anything being killed, or None where the system does not say."""
    if sys.platform == "win32":
        return _windows_memory()[1]
    if sys.platform == "darwin":  # it compresses and swaps to make room, so only this much is certain
        return total_memory()
    try:
        system = _read_table("/proc/meminfo")
        free = (system["MemAvailable:"] + with_swap * system["SwapFree:"]) * 1024
        if has_strict_overcommit():
            free = min(free, (system["CommitLimit:"] - system["Committed_AS:"]) * 1024)
        for folder, (_, usage, cache_keys), limit in cgroup_limits():
            statistics = _read_table(f"{folder}/memory.stat")
            cache = sum(statistics.get(key, 0) for key in cache_keys)
            free = min(free, limit - int(_read(f"{folder}/{usage}")) + cache)
    except (OSError, KeyError, ValueError):
        return None
    return free - _SAFETY_MARGIN


def has_strict_overcommit() -> bool:
    """Whether Linux refuses pages beyond a fixed total. It refuses a segment's page with SIGBUS."""
    try:
        return _read("/proc/sys/vm/overcommit_memory").strip() == "2"
    except OSError:
        return False


def cgroup_limits() -> list[tuple[str, _Files, int]]:
    """Each cgroup above this process that limits memory. A container sees its own as the root."""
    try:
        groups = [line.split(":", 2) for line in _read("/proc/self/cgroup").splitlines()]
    except OSError:
        return []
    found = []
    for _, controllers, path in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, files = ("/sys/fs/cgroup/memory", _V1) if controllers else ("/sys/fs/cgroup", _V2)
        parts = path.rstrip("/").split("/")
        for depth in range(len(parts)):
            folder = root + "/".join(parts[: depth + 1])
            try:
                limit = int(_read(f"{folder}/{files[0]}"))
            except (OSError, ValueError):  # not visible from here, or "max"
                continue
            if limit < 1 << 62:
                found.append((folder, files, limit))
    return found


def _read(path: str) -> str:
    with open(path, "rb", buffering=0) as file:
        return os.fsdecode(file.read())


def _read_table(path: str) -> dict[str, int]:
    return {row[0]: int(row[1]) for row in map(str.split, _read(path).splitlines())}


if sys.platform == "win32":

    def _windows_memory() -> tuple[int, int, int]:
        """Physical memory in all, what can still be committed, and the physical memory that is free."""
        import ctypes

        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which starts with its own length
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[1], status[4], status[2]

"""Give cached memory back: after minutes while there is plenty, and within seconds when there is not.

The thread that does so runs only while there is any.
"""

from __future__ import annotations

import atexit
import contextlib
import math
import threading
import time
from typing import Callable

from ..system import limits, locks
from ..system.forks import at_fork

IDLE_SECONDS = 300.0
# When less than this share of the machine's or the cgroup's memory is free, only so many seconds.
_WHEN_SHORT = ((1 / 8, 0.5), (1 / 3, 3.0))
MAX_CACHED = 32  # segments in each cache
_SHARE_OF_ADDRESSES = 32
_TICK_SECONDS = 1.0
_ROOM_FOR_THREAD = 2 << 30  # with fewer addresses, its 72 MiB would be more than a cache may take

# Each drops what was last used before the given time, and says whether anything is left.
caches: list[Callable[[float], bool]] = []
# Each is told how many bytes the process is about to fill, and may give back as many.
before_growth: list[Callable[[int], None]] = []

_lock = locks.Lock()
_stop: threading.Event | None = None  # None while there is no thread


def spare_addresses() -> int:
    """How many addresses a cache may take. Under `ulimit -v`, the program's next array may need most."""
    return limits.address_room() // _SHARE_OF_ADDRESSES


def make_way(nbytes: int) -> None:
    """Call this before filling or reading memory that is new to the process."""
    for give_back in before_growth:
        give_back(min(nbytes, limits.total_memory()))


def watch() -> None:
    """Call this after putting something in a cache."""
    global _stop
    with _lock:
        if (_stop is None or _stop.is_set()) and limits.address_room() > _ROOM_FOR_THREAD:
            stop = threading.Event()
            with contextlib.suppress(RuntimeError):  # the interpreter is exiting, or out of threads
                threading.Thread(target=_run, args=(stop,), name="wetlands-idle", daemon=True).start()
                _stop = stop


def stop() -> None:
    """End the thread, until `watch` is called again."""
    global _stop
    with _lock:
        if _stop is not None:
            _stop.set()
        _stop = None


def trim() -> None:
    """Empty the caches now."""
    _expire(math.inf)


def _expire(cutoff: float) -> None:
    global _stop
    with _lock:
        left = [expire(cutoff) for expire in caches]
        if not any(left) and _stop is not None:
            _stop.set()
            _stop = None


def _run(stop: threading.Event) -> None:
    with _lock:
        if stop is not _stop:  # `watch` was interrupted
            return
    while not stop.wait(_TICK_SECONDS):
        _expire(time.monotonic() - _seconds_to_keep())


def _seconds_to_keep() -> float:
    free = limits.spare_memory()
    share = 0.25 if free is None else free / limits.total_memory()
    return min([IDLE_SECONDS, *(seconds for below, seconds in _WHEN_SHORT if share < below)])


def _forget_parents_thread() -> None:
    global _lock, _stop
    _lock, _stop = locks.Lock(), None


atexit.register(trim)
at_fork(after_in_child=_forget_parents_thread)

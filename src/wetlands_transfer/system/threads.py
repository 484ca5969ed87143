"""Share out one piece of work among short-lived threads."""

from __future__ import annotations

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Iterable
from typing import Callable

from .limits import address_room, cores, data_room

_MAX_THREADS = 8  # more do not add memory bandwidth
# Under ulimit -v or -d, the room that there must be for each helper. Its stack and its heap take 72 MiB.
_ROOM_FOR_THREAD = 1 << 30

if sys.platform == "linux":
    _current_core = ctypes.CDLL(None).sched_getcpu


def most_threads() -> int:
    helpers = max(0, min(address_room(), data_room())) // _ROOM_FOR_THREAD
    return min(cores(), _MAX_THREADS, 1 + helpers)


def share_out(jobs: Iterable[Callable[[], object]], threads: int) -> None:
    """Do the jobs, on this thread too. However this ends, no thread is still at work afterwards."""
    queue = list(jobs)
    remaining = iter(queue)  # it gives each job to one thread, and ends when the list is cleared
    errors: list[BaseException] = []
    placed, owner = threading.Event(), threading.get_native_id()

    def work() -> None:
        try:
            for job in remaining:
                job()
        except BaseException as error:
            queue.clear()
            errors.append(error)

    def help_out() -> None:
        placed.wait()
        _roam(owner)
        work()

    helpers = []
    try:
        for _ in range(threads - 1):
            helper = threading.Thread(target=help_out, name="wetlands-copy", daemon=True)
            try:
                helper.start()
            except RuntimeError:  # no more threads to be had: do it alone
                break
            helpers.append(helper)
        _place(helpers)
        placed.set()
        work()
    finally:
        queue.clear()
        placed.set()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors.pop()


def _place(helpers: list[threading.Thread]) -> None:
    """Have the helpers wake on other cores than this one.

    Linux may leave a new thread on its parent's core for milliseconds, which is as long as a copy takes.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            others = os.sched_getaffinity(0) - {_current_core()}
            # Under gevent or eventlet, a helper is a greenlet on this very thread.
            for thread in {helper.native_id for helper in helpers} - {threading.get_native_id()}:
                os.sched_setaffinity(thread, others)  # type: ignore[arg-type]


def _roam(owner: int) -> None:
    """Let this helper use all of its owner's cores again, in case the others are busy."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, os.sched_getaffinity(owner))

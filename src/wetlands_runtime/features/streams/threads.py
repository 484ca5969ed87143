"""Find what a thread waits for, when it waits through the standard library.

There is no public way to ask, so this reads the thread's stack. It knows only the waits that name what will
end them. Anyone might set an event or fill a queue, so a thread that waits for those can still move.
"""

from __future__ import annotations

import concurrent.futures
import gc
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import thread as thread_pools
from types import CodeType, FrameType
from typing import Any

from wetlands_transfer.system.imports import imported

from ...tasks.future import TaskFuture

# The functions that wait, each with the variable that holds what it waits for.
_WAITS: dict[CodeType, str] = {
    threading.Thread.join.__code__: "self",
    concurrent.futures.Future.result.__code__: "self",
    concurrent.futures.Future.exception.__code__: "self",
    concurrent.futures.wait.__code__: "fs",
    concurrent.futures.as_completed.__code__: "pending",
}


def awaited_by(thread: threading.Thread) -> list[Any]:
    """The threads or futures that it waits for. A wait with a timeout counts only if it is for our tasks."""
    if (wait := _innermost_wait(thread)) is None:
        return []
    variables = wait.f_locals
    value = variables.get(_WAITS.get(wait.f_code, "future"), ())
    awaited = [*value] if isinstance(value, (set, list, tuple)) else [value]
    is_endless = variables.get("timeout") is None
    return awaited if is_endless or all(isinstance(each, TaskFuture) for each in awaited) else []


def is_in_event_loop(thread: threading.Thread) -> bool:
    """Whether it runs an event loop, and no wait that we know is blocking that loop."""
    wait = _innermost_wait(thread)
    return wait is not None and wait.f_code not in _WAITS


def is_idle_in_a_pool(thread: threading.Thread) -> bool:
    """Whether it belongs to a `ThreadPoolExecutor`, and has no work."""
    return thread in thread_pools._threads_queues and _future_of(thread) is None


def runners() -> dict[Any, list[threading.Thread]]:
    """For each future of a `ThreadPoolExecutor`: the thread that runs it, or else the threads that could."""
    found: dict[Any, list[threading.Thread]] = {}
    pools: dict[Any, list[threading.Thread]] = {}
    for thread, queue in [*thread_pools._threads_queues.items()]:
        pools.setdefault(queue, []).append(thread)
        found[_future_of(thread)] = [thread]
    for queue, threads in pools.items():
        for held in gc.get_referents(queue):  # its items, or before Python 3.13 a list of them
            items = held if type(held) is list else [held]
            found.update((item.future, threads) for item in items if type(item) is thread_pools._WorkItem)
    return found


def _innermost_wait(thread: threading.Thread) -> FrameType | None:
    asyncio = imported("asyncio")
    in_loop = asyncio and asyncio.BaseEventLoop.run_until_complete.__code__
    return next((each for each in _stack(thread) if each.f_code in _WAITS or each.f_code is in_loop), None)


def _future_of(thread: threading.Thread) -> Any:
    frames = (frame for frame in _stack(thread) if frame.f_code is thread_pools._WorkItem.run.__code__)
    return next((getattr(frame.f_locals["self"], "future", None) for frame in frames), None)


def _stack(thread: threading.Thread) -> Iterator[FrameType]:
    """From the innermost frame outwards."""
    frame = sys._current_frames().get(thread.ident or 0)
    while frame is not None:
        yield frame
        frame = frame.f_back

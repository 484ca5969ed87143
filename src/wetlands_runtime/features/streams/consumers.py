"""Find what a stream's consumer is waiting for.

A thread or an asyncio task that waits for a job says so. One that waits through `gather`, `wait`, a task
group or a wrapped future does not, and asyncio has no public way to ask. So this looks into asyncio's
objects, and takes anything that it does not understand for a consumer that can still move.
"""

from __future__ import annotations

import concurrent.futures
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from wetlands_transfer.system.imports import imported

from ...pool.job import Job


class Consumer(NamedTuple):
    """A thread, or one asyncio task on it, and when it asked for something."""

    thread: threading.Thread
    coroutine: Any
    asked_at: float

    @classmethod
    def current(cls) -> Consumer:
        asyncio = imported("asyncio")
        is_async = asyncio and asyncio._get_running_loop()
        return cls(threading.current_thread(), is_async and asyncio.current_task(), time.monotonic())

    def blocking_jobs(self, waits: Mapping[Any, list[Job]]) -> list[Job] | None:
        """The jobs that keep it from moving, or None if it can. `waits` has them by waiter and by state."""
        if self.thread in waits:
            return waits[self.thread]
        if not self.thread.is_alive() or (self.coroutine and self.coroutine.done()):
            return []
        try:
            return _blocking(self.coroutine, waits) if self.coroutine else None
        except Exception:  # it has moved while we looked, or asyncio is not as we know it
            return None


def _blocking(future: Any, waits: Mapping[Any, list[Job]], above: tuple[Any, ...] = ()) -> list[Job] | None:
    if future in waits or isinstance(future, concurrent.futures.Future):
        return waits.get(future) or waits.get(getattr(future, "task_state", None))
    found: list[Job] = []
    for each in _awaited_by(future, waits):
        if not each.done() and each not in above:  # shield also names the task that waits for it
            if (jobs := _blocking(each, waits, (*above, future))) is None:
                return None
            found += jobs
    return found or None


def _awaited_by(future: Any, waiters: Iterable[Any]) -> list[Any]:
    import asyncio

    if children := getattr(future, "_children", None):  # gather
        return [*children]
    if not isinstance(future, asyncio.Task):  # wrap_future and shield name their source in a callback
        return [each for each in _futures(_closed_over(future)) if each is not future]
    waiter = getattr(future, "_fut_waiter", None)
    values = [value for frame in _frames_in_asyncio(future) for value in frame.f_locals.values()]
    if waiter is None or not values or isinstance(waiter, asyncio.Task):
        return [waiter] if waiter else []
    values += [getattr(value, name, ()) for value in values for name in ("_tasks", "_todo")]
    for queue in [value for value in values if isinstance(value, asyncio.Queue)]:  # as_completed, before 3.13
        closures = (_closed_over(each) for each in waiters if isinstance(each, asyncio.Task))
        values += next((closure for closure in closures if any(each is queue for each in closure)), ())
    return [each for each in _futures(values) if each is not waiter and each is not future] or [waiter]


def _frames_in_asyncio(task: Any) -> Iterator[Any]:
    coroutine = task.get_coro()
    while (frame := getattr(coroutine, "cr_frame", None) or getattr(coroutine, "ag_frame", None)) is not None:
        if str(frame.f_globals.get("__name__")).startswith("asyncio."):
            yield frame
        coroutine = getattr(coroutine, "cr_await", None) or getattr(coroutine, "ag_await", None)


def _closed_over(future: Any) -> list[Any]:
    callbacks = [each for each, _ in getattr(future, "_callbacks", None) or ()]
    own = [each for each in callbacks if str(getattr(each, "__module__", "")).startswith("asyncio.")]
    return [cell.cell_contents for each in own for cell in getattr(each, "__closure__", None) or ()]


def _futures(values: Iterable[Any]) -> list[Any]:
    import asyncio

    flat = [each for value in values for each in ([*value] if type(value) in (set, list) else [value])]
    return [each for each in flat if isinstance(each, (asyncio.Future, concurrent.futures.Future))]

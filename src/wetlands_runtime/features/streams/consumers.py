"""Find what a stream's consumer is waiting for.

A thread or an asyncio task that waits for a job says so. One that waits through `gather`, `wait`, a task
group, a future or another thread does not, and there is no public way to ask. So this looks into the standard
library's objects, and takes anything that it does not understand for a consumer that can still move.
"""

from __future__ import annotations

import collections
import concurrent.futures
import functools
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from wetlands_transfer.system.imports import imported

from ...pool.job import Job
from ...tasks.future import TaskFuture
from ..items.window import waits_for_items
from . import threads


class Consumer(NamedTuple):
    """A thread, or one asyncio task on it."""

    thread: threading.Thread
    coroutine: Any

    @classmethod
    def current(cls) -> Consumer:
        asyncio = imported("asyncio")
        is_async = asyncio and asyncio._get_running_loop()
        return cls(threading.current_thread(), is_async and asyncio.current_task())

    def has_ended(self) -> bool:
        return not self.thread.is_alive() or bool(self.coroutine and self.coroutine.done())


class Waits:
    """Who is held up by some jobs that cannot start, at one moment."""

    def __init__(self, jobs: Iterable[Job]) -> None:
        # By each waiter, and by the id of each set of waiters, which a task shares with its jobs.
        self._jobs: dict[Any, list[Job]] = collections.defaultdict(list)
        for job in jobs:
            for waiter in (id(job.state.waiters), *job.state.waiters.copy()):
                self._jobs[waiter].append(job)

    def of_stream(self, last: Consumer, opener: Consumer) -> list[Job] | None:
        """The jobs that keep a stream from being used, or None if it can be.

        A thread or an asyncio task that took one step and has finished did that for the stream's opener.
        """
        consumer = opener if last.has_ended() or threads.is_idle_in_a_pool(last.thread) else last
        if consumer.has_ended():
            return []
        if consumer.coroutine:  # a wait that blocks its event loop holds it too
            return self._of_blocked_loop(consumer.thread) or self.of(consumer.coroutine)
        return self.of(consumer.thread)

    def of(self, waiter: Any) -> list[Job] | None:
        """The jobs that keep a thread or a future from moving, or None if it can."""
        try:
            return self._blocking(waiter, ())
        except Exception:  # it has moved while we looked, or the standard library is not as we know it
            return None

    def _of_blocked_loop(self, thread: threading.Thread) -> list[Job] | None:
        return self.of(thread) if thread in self._jobs or not threads.is_in_event_loop(thread) else None

    def _blocking(self, waiter: Any, above: Sequence[Any]) -> list[Job] | None:
        if waiter in self._jobs:
            return self._jobs[waiter]
        if isinstance(waiter, TaskFuture):
            return self._jobs.get(id(waiter.task_state.waiters))
        found: list[Job] = []
        for each in self._awaited_by(waiter):
            is_done = not isinstance(each, threading.Thread) and each.done()
            if not is_done and each not in above:  # shield also names the task that waits for it
                if (jobs := self._blocking(each, (*above, waiter))) is None:
                    return None
                found += jobs
        return found or None

    def _awaited_by(self, waiter: Any) -> list[Any]:
        if isinstance(waiter, threading.Thread):
            return [waits_for_items[waiter]] if waiter in waits_for_items else threads.awaited_by(waiter)
        if isinstance(waiter, concurrent.futures.Future):
            return self._runners.get(waiter, [])
        return _awaited_in_asyncio(waiter, self._jobs)

    @functools.cached_property
    def _runners(self) -> dict[Any, list[threading.Thread]]:
        return threads.runners()


def _awaited_in_asyncio(future: Any, waiters: Iterable[Any]) -> list[Any]:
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

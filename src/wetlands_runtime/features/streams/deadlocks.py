"""Fail a call that can only wait for ever, because open streams hold every worker.

A paused stream moves only when its consumer asks. So nothing will, if each consumer is itself waiting for
such a worker, or has ended. The verdict comes only when nothing has changed for a while. One thread watches
all pools, for as long as any stream is open, so those who wait need not look.
"""

from __future__ import annotations

import contextlib
import gc
import threading
import time
from typing import Any

from wetlands_transfer.system import forks, locks

from ... import background
from ...exceptions import StuckError
from ...pool import deadlock
from ...pool.job import Job
from ...pool.pool import Pool
from ...tasks.phases import Event
from ...tasks.state import failed
from .consumers import Waits
from .job import StreamJob

_TICK_SECONDS = 0.2
_WARN_SECONDS = 20.0  # a consumer may be waiting in a way that we cannot see, such as on a queue
_ADVICE = "Close a stream first, or launch with a larger max_workers."


class _DeadlockWatch:
    """The open streams, and since when each waiting job has been held up by the same paused ones."""

    def __init__(self) -> None:
        self._streams: dict[StreamJob, None] = {}
        self._lock = locks.Lock()
        self._is_running = False
        self._changed = background.Wakeup()
        self._seen: dict[Any, tuple[float, float]] = {}  # first and last time

    def add(self, job: StreamJob) -> None:
        with self._lock:
            self._streams[job] = None
            if not self._is_running:
                with contextlib.suppress(RuntimeError):  # the interpreter is exiting
                    background.start("deadlocks", self._run)
                    self._is_running = True
        job.state.done.when_set(lambda: self._remove(job))

    def _remove(self, job: StreamJob) -> None:
        del self._streams[job]
        if not self._streams:
            self._changed.notify()

    def _run(self) -> None:
        pause, costs = _TICK_SECONDS, [0.0]
        while True:
            self._changed.wait(pause)
            with self._lock:
                if not self._streams:
                    self._is_running, self._seen = False, {}
                    return
            started = time.thread_time()
            self._look({job.pool for job in self._streams.copy()}, pause)
            costs = [costs[-1], time.thread_time() - started]  # a garbage collection may be in one of them
            pause = max(_TICK_SECONDS, 100 * min(costs))

    def _look(self, pools: set[Pool[Any]], pause: float) -> None:
        now = time.monotonic()
        self._seen = {key: times for key, times in self._seen.items() if now - times[1] < 3 * pause + 0.5}
        blockades = {pool: found for pool in pools if (found := deadlock.blockade(pool))[1]}
        stuck = _stuck_jobs(blockades)
        for pool, (paused, waiting) in blockades.items():
            state = tuple((job.state.id, job.sent_at) for job in paused)
            ages = {job: self._age((state, job.state.id), now) for job in waiting if job in stuck}
            if ages and gc.isenabled() and not self._age((state, "collected"), now):
                background.run_soon("deadlocks", gc.collect)  # a stream may have been dropped in a cycle
            if due := [job for job, age in ages.items() if age >= deadlock.PATIENCE_SECONDS]:
                background.run_soon("deadlocks", _fail, due)  # their cleanup may run the user's code
            if self._age(state, now) >= _WARN_SECONDS:
                text = f"A call is waiting because paused streams hold every worker of {pool.label}."
                pool.slots[0].logs.warn_once(f"{pool.mark} streams", f"{text} {_ADVICE}")

    def _age(self, key: Any, now: float) -> float:
        first = self._seen.get(key, (now, now))[0]
        self._seen[key] = first, now
        return now - first


def _fail(jobs: list[Job]) -> None:
    for job in jobs:
        text = (
            f"{job.state.name} would wait for ever: open streams hold every worker of {job.pool.label}, and "
            f"their consumers are waiting too. {_ADVICE}"
        )
        job.pool.apply(job, Event.STUCK, failed(StuckError(text)))


def _stuck_jobs(blockades: dict[Pool[Any], tuple[list[Job], list[Job]]]) -> set[Job]:
    """The awaited jobs of those pools whose consumers all wait for jobs of such pools."""
    while blockades:
        jobs = [job for _, waiting in blockades.values() for job in waiting]
        waits, remaining = Waits(jobs), {}
        stuck = {job for job in jobs if job.state.waiters}
        for pool, (paused, waiting) in blockades.items():
            # A paused job that is no stream of the host's is consumed by one of the others.
            found = [
                waits.of_stream(job.consumer, job.opener) for job in paused if isinstance(job, StreamJob)
            ]
            if found and None not in found:
                remaining[pool] = paused, waiting
                stuck.update(job for held in found for job in held or ())
        if len(remaining) == len(blockades):
            return stuck.union(*(waits.of(thread) or () for thread in threading.enumerate()))
        blockades = remaining
    return set()


_watch = _DeadlockWatch()
forks.at_fork(after_in_child=_watch.__init__)  # type: ignore[misc]


def watch(job: StreamJob) -> None:
    background.run_whole(_watch.add, job)

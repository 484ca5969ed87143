"""Turn a map's parts into jobs, and the jobs' outcomes into results. All of it runs on one thread.

- Small and quick items go in runs. A run that lasts gives back the items that have not begun, so a slow item
  delays no other while a worker is free.
- No job is queued behind a run, so one worker does the items in their order.
- A death fails only the item that was running, and no item runs twice unless it has `retries`.
"""

from __future__ import annotations

import collections
import contextlib
import itertools
import time
from concurrent.futures import CancelledError
from typing import Any, Callable

from ...calls.options import CallOptions
from ...exceptions import FailureCategory, StuckError
from ...pool.control import JobControl
from ...tasks.status import TaskStatus
from ..items.window import JobWindow, cancel_all
from . import pipes
from .jobs import ItemError, ItemsJob, items_job
from .pace import JOB_SECONDS, Pace
from .source import Part

LOOK_SECONDS = 0.005  # between two looks at a run's results
_LOSSES = (FailureCategory.WORKER_DIED, FailureCategory.WORKER_CONNECTION)
_SHORTEST_TIMEOUT = 2.0  # an item that begins late in a run would lose too much of a shorter one

# Is given the position of some items, their results, and how many bytes of arguments and results they had.
Complete = Callable[[int, "list[Any]", int, int], None]


class _Started:
    """The items of a job whose results have not been had yet."""

    def __init__(self, part: Part, run: pipes.HostPipes | None) -> None:
        self.part, self.run = part, run
        self.first, self.entries = part.first, part.entries
        self.done = 0


class Scheduler:
    """The parts that wait, and the jobs that are under way.

    Args:
        note_chunk: For a map in chunks: is told of each job's count of items, seconds and bytes.

    Attributes:
        stuck: The error of a job that would have waited for ever.
    """

    def __init__(
        self,
        options: CallOptions,
        spreads: bool,
        pace: Pace,
        complete: Complete,
        note_chunk: Callable[[int, float, int], None] | None,
    ) -> None:
        self.window: JobWindow[_Started] = JobWindow(set())
        self.waiting: collections.deque[Part] = collections.deque()  # in the items' order
        self.stuck: BaseException | None = None
        self._options, self._spreads, self._pace = options, spreads, pace
        self._complete, self._note_chunk = complete, note_chunk
        self._runs = 0
        launch, peer = options.pool.options, options.pool.peer
        timeouts = [each for each in (options.terms.timeout, launch.worker_timeout) if each is not None]
        self._may_run = (
            pipes.IS_SUPPORTED
            and not (peer.remote or peer.memory_obstacle or launch.in_process)
            and not (launch.choose_worker or launch.max_tasks_per_worker)
            and all(each >= _SHORTEST_TIMEOUT for each in timeouts)
        )

    @property
    def has_runs(self) -> bool:
        return self._runs > 0

    def add(self, part: Part) -> None:
        if not part.entries:
            return
        if part.errors and part.control is None:
            self._report(part.first, [*part.errors.values()])
        elif self.waiting and part.first < self.waiting[-1].first:
            # It has been taken back, so its place is near the front.
            self.waiting.insert(
                next(at for at, each in enumerate(self.waiting) if each.first > part.first), part
            )
        else:
            self.waiting.append(part)

    def start_next(self) -> bool:
        """Start a job of the first items that wait, unless the workers have enough."""
        part, size = self.waiting[0], self._pace.size
        is_run = size > 1 and part.control is None and part.retries is None
        workers, under_way = self._options.pool.size, len(self.window.jobs)
        if self.window.is_starting or under_way >= workers * (
            1 if is_run or self._runs else self._pace.queued
        ):
            return False
        if is_run:  # the last items are shared among the workers that are free
            count = sum(len(each.entries) for each in itertools.islice(self.waiting, size))
            size = min(size, -(-count // (workers - under_way)))
        self._start(self._take_waiting(size if is_run else 1))
        return True

    def hear(self, seconds: float) -> None:
        """Wait so long at most for news, and take the results that there are."""
        for control, started in self.window.take(seconds):
            self._finish(control.job, started)
        for control, started in self.window.jobs.items() if self._runs else ():
            job = control.job
            age = time.perf_counter() - job.began_at if job.began_at else 0
            if started.run is not None and age > LOOK_SECONDS:
                self._collect(job, started)
                is_wanted = not self.waiting and len(self.window.jobs) < self._options.pool.size
                if is_wanted or age > JOB_SECONDS + LOOK_SECONDS:
                    self._take_back(started)

    def fail_waiting(self, error: Callable[[], BaseException]) -> None:
        """Give an error to each item that has not begun."""
        for started in self.window.jobs.values():
            self._take_back(started)
        waiting, self.waiting = self.waiting, collections.deque()
        cancel_all([part.control for part in waiting if part.control is not None], None)
        for part in waiting:
            self._report(part.first, [ItemError(error()) for _ in part.entries], _bytes_of(part))

    def close(self, grace: float | None) -> None:
        for started in self.window.jobs.values():
            if started.run is not None:
                started.run.take_tokens()
                started.run.close()
        waiting, self.waiting = self.waiting, collections.deque()
        cancel_all([*self.window.jobs, *(part.control for part in waiting if part.control)], grace)
        self.window.jobs.clear()

    def _take_waiting(self, size: int) -> Part:
        part = self.waiting.popleft()
        if part.control is not None:
            return part
        entries = [*part.entries]
        while len(entries) < size and self.waiting:
            following = self.waiting[0]
            if (
                following.first != part.first + len(entries)
                or following.control
                or following.retries is not None
            ):
                break
            entries += self.waiting.popleft().entries
        if len(entries) > size:
            self.waiting.appendleft(Part(part.first + size, entries[size:]))
        return part._replace(entries=entries[:size])

    def _start(self, part: Part) -> None:
        control, run = part.control, None
        if control is None and len(part.entries) > 1:
            with contextlib.suppress(OSError):  # there are no descriptors left
                run = pipes.HostPipes(len(part.entries))
                self._runs += 1
            if run is None:
                self.add(Part(part.first + 1, part.entries[1:]))
                part = part._replace(entries=part.entries[:1])
        if control is None:
            control = items_job(self._options, part.entries, self._spreads, None, run and run.address)
            if run is not None or part.retries is not None:
                control.job.retries = part.retries or 0  # a run is never sent again, since its items count
        self.window.start(control, _Started(part, run))

    def _collect(self, job: ItemsJob, started: _Started) -> None:
        assert started.run is not None
        before = job.result_bytes
        if results := job.opened(started.run.take_entries()):
            self._advance(started, results, job.result_bytes - before)
        job.result_bytes = before

    def _advance(self, started: _Started, results: list[Any], result_bytes: int) -> None:
        self._report(started.first, results, _bytes_of(started.part), result_bytes)
        started.first, started.entries = started.first + len(results), started.entries[len(results) :]
        started.done += len(results)

    def _take_back(self, started: _Started) -> None:
        if started.run is not None and (count := started.run.take_tokens()):
            kept = len(started.entries) - count
            self.add(Part(started.first + kept, started.entries[kept:]))
            started.entries = started.entries[:kept]

    def _finish(self, job: ItemsJob, started: _Started) -> None:
        state, part, is_run = job.state, started.part, started.run is not None
        seconds, is_completed = time.perf_counter() - job.began_at, state.status is TaskStatus.COMPLETED
        if started.run is not None:
            with contextlib.closing(started.run):
                self._runs -= 1
                self._collect(job, started)
                self._take_back(started)
        # What is left of a run is the item that was running, if any.
        results, state.result = state.result, None
        retries = self._options.terms.retries
        if isinstance(state.failure, StuckError):
            self.stuck = state.failure
        if is_run and retries and state.failure is not None and state.failure.category in _LOSSES:
            return self.add(Part(started.first, started.entries, retries=retries - 1))
        if not is_completed:
            error = state.failure or CancelledError(f"{state.name} was canceled.")
            results = [ItemError(error)] * (len(started.entries) - len(part.errors or ()))
        for at, refusal in (part.errors or {}).items():
            results.insert(at, refusal)
        if results:
            self._advance(started, results, job.result_bytes)
        if self._note_chunk is not None:
            self._note_chunk(len(part.entries), seconds, job.result_bytes)
        elif started.done:
            may_run = self._may_run and part.control is None
            self._pace.note_items(
                started.done, seconds if is_completed else 1e9, job.result_bytes, may_run=may_run
            )

    def _report(self, first: int, results: list[Any], argument_bytes: int = 0, result_bytes: int = 0) -> None:
        if ItemError in map(type, results):
            results = [
                each.at(first + at) if type(each) is ItemError else each for at, each in enumerate(results)
            ]
        self._complete(first, results, argument_bytes, result_bytes)


def _bytes_of(part: Part) -> int:
    control: JobControl[Any] | None = part.control
    return 0 if control is None else control.job.packer.nbytes

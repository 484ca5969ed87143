"""The jobs that one thread keeps under way, for a caller who has many items.

A pool's thread only puts a finished job on a queue. It takes no lock that the caller's threads can hold.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import queue
import threading
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

from ... import background
from ...exceptions import at_item
from ...pool.control import JobControl
from ...pool.job import Attachment, Job
from ...tasks.status import Outcome, TaskStatus

T = TypeVar("T")

# For the search for deadlocks: each thread that waits for a whole with no job, and the thread it depends on.
waits_for_items: dict[threading.Thread, threading.Thread] = {}


class JobWindow(Generic[T]):
    """Jobs that have been started and not yet taken back, each with what its owner knows of it.

    One thread starts and takes them. Any thread may `wake` it, and `cancel`.

    Args:
        waiters: Takes the place of each job's own, so whoever waits for the whole waits for them all.

    Attributes:
        is_starting: Whether a job is waiting for room in the pool's queue.
    """

    def __init__(self, waiters: set[Any]) -> None:
        self.jobs: dict[JobControl[Any], T] = {}
        self.is_starting = False
        self._news: queue.SimpleQueue[JobControl[Any] | None] = queue.SimpleQueue()
        self._waiters = waiters

    def start(self, control: JobControl[Any], tag: T) -> None:
        """Capture and start a job. An error in that becomes the job's own. This never waits for a worker."""
        self.jobs[control] = tag
        control.job.state.waiters = self._waiters
        control.job.state.done.when_set(functools.partial(self._news.put, control))
        try:
            control.pool.accept(control.job)
            control.job.capture()
        except (Exception, SystemExit) as error:
            return control.fail(error)
        self.is_starting = True
        if control.pool.options.max_pending is None:
            self._start(control)
        else:
            background.run_soon("start", contextvars.copy_context().run, self._start, control, True)

    def take(self, seconds: float) -> list[tuple[JobControl[Any], T]]:
        """The jobs that have finished. If there is none, wait so long at most for one, or for `wake`."""
        news = []
        try:
            news.append(self._news.get(timeout=seconds))
        except queue.Empty:
            pass
        except KeyboardInterrupt:
            if not background.hand_over_interrupt():
                raise
        while not self._news.empty():
            news.append(self._news.get())
        return [(control, self.jobs.pop(control)) for control in news if control and control in self.jobs]

    def wake(self) -> None:
        self._news.put(None)

    @contextlib.contextmanager
    def waiting(self, reader: threading.Thread | None = None) -> Iterator[None]:
        """Inside this block, the thread counts as waiting for all the jobs, for the search for deadlocks.

        If there is no job until `reader` has got another item, it counts as waiting for that thread.
        """
        thread = threading.current_thread()
        try:
            self._waiters.add(thread)
            if reader is not None:
                waits_for_items[thread] = reader
            yield
        finally:
            self._waiters.discard(thread)
            waits_for_items.pop(thread, None)

    def cancel(self, grace: float | None, *, only_waiting: bool = False) -> None:
        controls = [*self.jobs.copy()]
        if only_waiting:
            controls = [each for each in controls if each.job.state.status is TaskStatus.PENDING]
        cancel_all(controls, grace)

    def _start(self, control: JobControl[Any], wakes: bool = False) -> None:
        try:
            with contextlib.suppress(Exception):  # the job has failed with it
                control.start()
        finally:
            self.is_starting = False
            if wakes:
                self.wake()


class ItemIndex(Attachment):
    """An item's position, which goes into its job's error."""

    def __init__(self, index: int) -> None:
        self._index = index

    def on_finish(self, job: Job, outcome: Outcome) -> Outcome:
        is_failed = outcome.status is TaskStatus.FAILED
        return outcome._replace(value=at_item(outcome.value, self._index)) if is_failed else outcome


def cancel_all(controls: Sequence[JobControl[Any]], grace: float | None) -> None:
    def cancel() -> None:
        for control in reversed(controls):  # the queued ones first, or a worker that stops would take one
            control.cancel(grace)

    if controls:
        background.run_whole(cancel)

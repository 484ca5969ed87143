"""What a task shows. Its job writes it, and any thread reads it or waits for it.

A finished state never changes. No user code runs under the lock or on a pool's thread.
"""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import itertools
import threading
import time
import weakref
from collections.abc import Iterable
from concurrent.futures import CancelledError
from typing import Any, Protocol

from wetlands_transfer.engine import TransferRecord, locks

from ..background import WAIT_SLICE, Latch, run_whole
from ..exceptions import ExecutionException, as_failure, copy_error
from .listeners import EventQueue
from .status import Outcome, Progress, TaskEventType, TaskStatus

INTERRUPT_GRACE = 0.5  # how long Ctrl-C lets a task take to stop by itself

_MAX_OUTPUT_RECORDS = 1000
_NO_PROGRESS = Progress()
_ENDINGS = {
    TaskStatus.COMPLETED: TaskEventType.COMPLETION,
    TaskStatus.FAILED: TaskEventType.FAILURE,
    TaskStatus.CANCELED: TaskEventType.CANCELATION,
}
_ids = itertools.count(1)


class TaskControl(Protocol):
    """The requests that a task passes on to whoever runs its work."""

    def start(self) -> None:
        """Start the work, unless it has been started."""

    def cancel(self, grace: float | None) -> None:
        """Ask the work to stop. If `grace` is given, force it to stop after so many seconds."""


class WaitTimeout(*{TimeoutError, concurrent.futures.TimeoutError}):  # type: ignore[misc]
    """A timeout of a wait. Before Python 3.11 there are two classes for that, and callers catch either."""


def failed(error: BaseException) -> Outcome:
    """The outcome for an error. It keeps none of the error's frames, which would keep arrays."""
    is_ours = isinstance(error, ExecutionException)
    return Outcome(TaskStatus.FAILED, copy_error(error) if is_ours else as_failure(error))


class TaskState:
    """The status, progress, outputs and outcome of one task.

    Attributes:
        name: How messages name the work.
        ending: The event that finished it.
        done: Is set at the end.
        waiters: The threads and asyncio tasks that wait for it, by which a deadlock is noticed.
    """

    result: Any = None
    failure: ExecutionException | None = None
    ending: TaskEventType | None = None
    _raised: weakref.ref[ExecutionException] | None = None
    _output_records: collections.deque[TransferRecord] | None = None

    def __init__(self, name: str) -> None:
        self.id = next(_ids)
        self.name = name
        self.status = TaskStatus.PENDING
        self.progress = _NO_PROGRESS
        self.outputs: dict[str, Any] = {}
        self.done = Latch()
        self.waiters: set[Any] = set()
        self._lock = locks.Lock()
        self._queues: list[EventQueue] = []
        self._records: list[TransferRecord] = []

    # For whoever runs the work.

    def begin(self) -> None:
        with self._lock:
            if self.status is not TaskStatus.PENDING:
                return
            self.status = TaskStatus.RUNNING
            queues = self._put(TaskEventType.STARTED) if self._queues else []
        for queue in queues:
            run_whole(queue.announce)  # this may be the caller's thread

    def update(self, progress: Progress = _NO_PROGRESS, outputs: dict[str, Any] | None = None) -> None:
        """A field of `progress` that is None keeps its value."""
        with self._lock:
            if self.status is not TaskStatus.RUNNING:
                return
            self.progress = Progress._make(o if n is None else n for o, n in zip(self.progress, progress))
            self.outputs.update(outputs or ())
            queues = self._put(TaskEventType.UPDATE)
        for queue in queues:
            queue.announce()

    def forget_reports(self) -> None:
        """The work starts again, so the progress and the outputs of its lost run no longer count."""
        with self._lock:
            self.progress, self.outputs, self._output_records = _NO_PROGRESS, {}, None

    def finish(self, outcome: Outcome) -> None:
        status, value = outcome
        with self._lock:
            if self.ending is not None:
                return
            if status is TaskStatus.FAILED:
                self.failure = value
            else:
                self.result = value
            self.status, self.ending = status, _ENDINGS[status]
            queues, self._queues = self._put(self.ending) if self._queues else [], []
        for queue in queues:
            queue.announce()
        self.done.set()

    def add_records(self, records: Iterable[TransferRecord], *, of_output: bool = False) -> None:
        with self._lock:
            if not of_output:
                self._records += records
                return
            if self._output_records is None:
                self._output_records = collections.deque(maxlen=_MAX_OUTPUT_RECORDS)
            self._output_records += records

    def _put(self, kind: TaskEventType) -> list[EventQueue]:
        queues = self._queues[:]
        for queue in queues:
            queue.put(kind, self.progress)
        return queues

    # For whoever watches it.

    def exception(self) -> ExecutionException | None:
        """A copy of `failure` to raise: the same one for as long as anyone holds it.

        A traceback holds its frames, and they hold the task and the call's arguments. So the task must not
        hold what is raised.
        """
        if self.failure is None:
            return None
        with self._lock:
            error = None if self._raised is None else self._raised()
            if error is None:
                error = copy_error(self.failure)
                self._raised = weakref.ref(error)
        return error

    def value(self) -> Any:
        """Return the result of finished work, or raise the error that explains why there is none."""
        if self.ending is TaskEventType.COMPLETION:
            return self.result
        raise self.error()

    def error(self) -> BaseException:
        return self.exception() or CancelledError(f"{self.name} was canceled.")

    def records(self) -> list[TransferRecord]:
        with self._lock:
            return [*self._records, *(self._output_records or ())]

    def subscribe(self, queue: EventQueue) -> bool:
        """Put each event from now on in the queue. False if there will be none."""
        with self._lock:
            if self.ending is None:
                self._queues.append(queue)
            return self.ending is None

    def unsubscribe(self, queue: EventQueue) -> None:
        with contextlib.suppress(ValueError):  # without the lock, since this may run in a finalizer
            self._queues.remove(queue)

    def wait(self, latch: Latch, timeout: float | None = None) -> bool:
        """Wait for something that depends on this work, such as `done`. False if time has run out."""
        deadline = None if timeout is None else time.monotonic() + timeout
        try:
            while not latch.is_set:
                left = WAIT_SLICE if deadline is None else min(WAIT_SLICE, deadline - time.monotonic())
                if left <= 0:
                    return False
                if not latch.wait(left):
                    self.waiters.add(threading.current_thread())
            return True
        finally:
            if self.waiters:
                self.waiters.discard(threading.current_thread())

    async def wait_async(self, latch: Latch) -> None:
        import asyncio

        loop, waiter = asyncio.get_running_loop(), asyncio.current_task()
        arrival = loop.create_future()

        def wake() -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(lambda: None if arrival.done() else arrival.set_result(None))

        try:
            self.waiters.add(waiter)
            latch.when_set(wake)
            if not latch.is_set:
                await arrival
        finally:
            self.waiters.discard(waiter)

"""A call that is under way, as its caller sees it.

`task_state` decides; this module adds the lock, the waiting and the announcing. No user code runs
under the lock or on a pool's thread. A task's cleanup is done before it is seen to be finished.
"""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import threading
import time
from collections.abc import AsyncIterator, Generator, Iterable
from concurrent.futures import CancelledError, Future, InvalidStateError
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Callable, Generic, TypeVar

from wetlands_transfer.engine import TransferRecord

from ..exceptions import ExecutionException
from ..wire.protocol import target_name
from .future import WAIT_SLICE, TaskFuture
from .listeners import Listener, Mailbox, call_listener, delivery
from .state import Progress, TaskEventType, TaskState, TaskStatus

if TYPE_CHECKING:
    from ..pool.job import Job

T = TypeVar("T")

INTERRUPT_GRACE = 0.5
_LISTENER_GRACE = 0.5  # how long `wait_for` lets listeners take to hear the end
_MAX_OUTPUT_RECORDS = 1000


@dataclass(frozen=True)
class TaskEvent:
    """What a listener is called with."""

    task: Task[Any]
    type: TaskEventType


class Task(Generic[T]):
    """A call in another environment, made by `Environment.submit`. It can be waited for, awaited,
    listened to and canceled, from any thread. A `with` block starts it, and stops it on the way out.
    """

    def __init__(self, job: Job) -> None:
        self._job: Job | None = job  # until the end, so that a finished task is freed by counting references
        self._call = job.call
        self._state = TaskState()
        self._lock = threading.Lock()
        self._gate = threading.Lock()  # opens at the end; far cheaper to make than an Event
        self._gate.acquire()
        self._listeners: list[Listener] = []
        self._mailboxes: list[Mailbox] = []
        self._future: TaskFuture[T] | None = None
        self._records: list[TransferRecord] = []
        self._output_records: collections.deque[TransferRecord] | None = None

    def __repr__(self) -> str:
        return f"<Task {target_name(self._call)} {self.status.name}>"

    @property
    def status(self) -> TaskStatus:
        """Where the task is now."""
        return self._state.status

    @property
    def result(self) -> T:
        """What the function returned. Raises `InvalidStateError` unless the task is COMPLETED."""
        if self.status is not TaskStatus.COMPLETED:
            hint = "See task.error." if self.error else "Only a COMPLETED task has one: see wait_for()."
            raise InvalidStateError(f"{self!r} has no result. {hint}")
        result: T = self._state.result
        return result

    @property
    def exception(self) -> ExecutionException | None:
        """Why the task FAILED."""
        return self._state.exception

    @property
    def error(self) -> str | None:
        """The message of `exception`."""
        return None if self.exception is None else self.exception.exception

    @property
    def traceback(self) -> list[str] | None:
        """The remote traceback of `exception`."""
        return None if self.exception is None else self.exception.traceback

    @property
    def message(self) -> str | None:
        """The last message given to `update`. A listener sees progress as it was at its event."""
        return self._progress().message

    @property
    def current(self) -> float | None:
        """The last `current` given to `update`."""
        return self._progress().current

    @property
    def maximum(self) -> float | None:
        """The last `maximum` given to `update`."""
        return self._progress().maximum

    @property
    def progress(self) -> float | None:
        """`current / maximum`, between 0 and 1, once both are known."""
        return self._progress().fraction

    @property
    def outputs(self) -> dict[str, Any]:
        """The latest value of each `set_output`."""
        return self._state.outputs.copy()

    @property
    def transfers(self) -> list[TransferRecord]:
        """Which route each value took, and why. Of outputs and stream items, the last 1,000 are kept."""
        with self._lock:
            records = [*self._records, *(self._output_records or ())]
        return sorted(records, key=lambda record: record.direction)  # argument, output, result

    @property
    def future(self) -> Future[T]:
        """A standard future for the outcome. Cancelling it cancels the task."""
        with self._lock:
            future = self._future
            if future is not None:
                return future
            future = self._future = TaskFuture(self)
            if self._state.ending is not None:
                future.settle(self._state)
        return future

    def start(self) -> Task[T]:
        """Hand the task to its environment, unless that has been done. Returns the task."""
        job = self._job
        try:
            with self._lock:
                first = self._state.start()
            if first and job is not None:
                job.pool.submit(job)
        except Exception as error:
            if job is not None:
                job.fail(error)
            raise
        except BaseException:
            self.cancel(force=True, grace=INTERRUPT_GRACE)
            raise
        return self

    def cancel(self, *, force: bool = False, grace: float = 2.0) -> None:
        """Ask the task to stop. One that has no worker yet is canceled at once.

        Args:
            force: Kill the worker and its child processes if the task has not stopped after `grace` seconds.
                The worker is replaced.
            grace: How long the task has to stop by itself.
        """
        job = self._job
        if job is not None:
            job.pool.cancel(job, grace if force else None)

    def wait_for(self, timeout: float | None = None, *, check: bool = True) -> Task[T]:
        """Wait until the task has finished, and return it.

        Raises:
            TimeoutError: `timeout` seconds have passed. The task goes on.
            ExecutionException: The task FAILED, and `check` is true.
        """
        self._wait(timeout)
        if self._listeners and getattr(delivery, "as_of", None) is None:
            deadline = time.monotonic() + min(
                _LISTENER_GRACE, _LISTENER_GRACE if timeout is None else timeout
            )
            for listener in list(self._listeners):
                listener.done.wait(max(deadline - time.monotonic(), 0))
        if check and self._state.exception is not None:
            try:
                raise self._state.exception
            finally:
                del self  # or the traceback would close a cycle, and keep the caller's arrays
        return self

    def listen(self, callback: Callable[[TaskEvent], object]) -> Task[T]:
        """Call `callback` with each event from now on, on a thread of its own. Returns the task.

        If the task has finished, the callback gets the last event at once, on this thread.
        """
        if not callable(callback):
            raise TypeError(f"listen needs a function that takes an event, not {callback!r}.")
        with self._lock:
            ending = self._state.ending
            if ending is None:
                listener = Listener(callback)
                self._listeners.append(listener)
                self._mailboxes.append(listener.mailbox)
        if ending is not None:
            call_listener(callback, TaskEvent(self, ending))
        return self

    def remove_listener(self, callback: Callable[[TaskEvent], object]) -> None:
        """Stop calling `callback`, if it is listening."""
        with self._lock:
            listener = next((each for each in self._listeners if each.callback == callback), None)
            if listener is not None:
                listener.done.set()
                self._listeners.remove(listener)
                self._mailboxes = [box for box in self._mailboxes if box is not listener.mailbox]

    async def events(self) -> AsyncIterator[TaskEvent]:
        """Yield each event from now on, and stop after the last. A finished task yields that one."""
        import asyncio

        loop, arrived = asyncio.get_running_loop(), asyncio.Event()

        def wake() -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(arrived.set)

        mailbox = Mailbox(wake)
        with self._lock:
            if self._state.ending is None:
                self._mailboxes.append(mailbox)
            else:
                mailbox.put(TaskEvent(self, self._state.ending), self._state.progress)
        try:
            while True:
                letter = mailbox.take()
                if letter is None:
                    await arrived.wait()
                    arrived.clear()
                    continue
                yield letter[0]
                if letter[0].type is self._state.ending:
                    return
        finally:
            # May run in a finalizer, so without the lock.
            with contextlib.suppress(ValueError):
                self._mailboxes.remove(mailbox)

    def __await__(self) -> Generator[Any, None, T]:
        return self._outcome().__await__()

    def __enter__(self) -> Task[T]:
        return self.start()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.cancel(force=kind is KeyboardInterrupt, grace=INTERRUPT_GRACE)
        self.wait_for(check=False)

    async def __aenter__(self) -> Task[T]:
        return self.start()

    async def __aexit__(self, *_: object) -> None:
        self.cancel()
        async for _event in self.events():
            pass

    # Waiting.

    def _progress(self) -> Progress:
        as_of: tuple[TaskEvent, Progress] | None = getattr(delivery, "as_of", None)
        return as_of[1] if as_of is not None and as_of[0].task is self else self._state.progress

    def _wait(self, timeout: float | None) -> None:
        deadline = None if timeout is None else time.monotonic() + timeout
        while self._state.ending is None:
            left = WAIT_SLICE if deadline is None else min(WAIT_SLICE, max(deadline - time.monotonic(), 0))
            if self._gate.acquire(timeout=left):
                self._gate.release()
            elif not left:
                raise WaitTimeout(f"{self!r} did not finish within {timeout} s. It has not been canceled.")
            else:
                self._still_waiting(None)

    async def _outcome(self) -> T:
        import asyncio

        outcome = asyncio.wrap_future(self.future)
        try:
            await self._until(outcome)
        except BaseException:
            outcome.cancel()
            self.cancel()
            raise
        return outcome.result()

    async def _until(self, future: Any) -> None:
        """Wait for an asyncio future that depends on this task, without cancelling it if we are canceled."""
        import asyncio

        while not future.done():
            await asyncio.wait([future], timeout=WAIT_SLICE if self.status is TaskStatus.PENDING else None)
            self._still_waiting(asyncio.current_task())

    def _still_waiting(self, coroutine: object) -> None:
        job = self._job
        if job is not None and self.status is TaskStatus.PENDING:
            job.pool.note_waiting(job, coroutine)

    def _value(self) -> T:
        """Start and wait, for a caller who has no other hold on the task, so Ctrl-C must stop it."""
        try:
            self.start().wait_for(check=False)
            if self._state.ending is TaskEventType.COMPLETION:
                return self._state.result  # type: ignore[no-any-return]
        except BaseException:
            if self._state.ending is None:
                self.cancel(force=True, grace=INTERRUPT_GRACE)
                with contextlib.suppress(TimeoutError):
                    self._wait(INTERRUPT_GRACE + 2)
            raise
        try:
            raise self._state.exception or CancelledError(f"{target_name(self._call)} was canceled.")
        finally:
            self._state.exception = None  # its traceback holds this task, and the call's arguments

    # Inputs, from the job.

    def _apply(self, change: Callable[..., TaskEventType | None], *args: Any) -> None:
        """Give an input to the state machine, and announce what comes of it."""
        with self._lock:
            kind = change(self._state, *args)
            if kind is None:
                return
            mailboxes = self._mailboxes[:]
            for mailbox in mailboxes:
                mailbox.put(TaskEvent(self, kind), self._state.progress)
            future = None
            if kind is self._state.ending:
                self._job, self._mailboxes, future = None, [], self._future
        if future is not None:
            future.settle(self._state)
        for mailbox in mailboxes:
            mailbox.ring()
        if kind is self._state.ending:
            self._gate.release()

    def _note(self, records: Iterable[TransferRecord], *, transient: bool = False) -> None:
        with self._lock:
            if not transient:
                self._records += records
                return
            if self._output_records is None:
                self._output_records = collections.deque(maxlen=_MAX_OUTPUT_RECORDS)
            self._output_records += records


class WaitTimeout(*{TimeoutError, concurrent.futures.TimeoutError}):  # type: ignore[misc]
    """Before Python 3.11 these are two classes, and callers catch either."""

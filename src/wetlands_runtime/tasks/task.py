"""A call that is under way, as its caller sees it. A task shows its work, and passes requests on to it."""

from __future__ import annotations

import functools
import logging
import threading
import time
from collections.abc import AsyncIterator, Generator
from concurrent.futures import Future, InvalidStateError
from dataclasses import dataclass
from typing import Any, Callable, Generic, TypeVar

from wetlands_transfer.engine import TransferRecord

from ..background import Latch
from ..exceptions import ExecutionException
from .future import TaskFuture
from .listeners import EventQueue, Listener
from .state import INTERRUPT_GRACE, TaskControl, TaskState, WaitTimeout
from .status import Progress, TaskEventType, TaskStatus

T = TypeVar("T")

_log = logging.getLogger("wetlands_runtime")
_LISTENER_GRACE = 0.5  # how long `wait_for` lets listeners take to hear the end
_hearing = threading.local()  # while a listener runs, `event` holds its task and the progress at that event


@dataclass(frozen=True)
class TaskEvent:
    """What a listener is called with: the `task`, and the `type` of the event."""

    task: Task[Any]
    type: TaskEventType


class Task(Generic[T]):
    """A call in another environment, made by `Environment.submit`. It can be waited for, awaited,
    listened to and canceled, from any thread. A `with` block starts it, and stops it on the way out.
    """

    def __init__(self, state: TaskState, control: TaskControl) -> None:
        self._state = state
        self._control = control
        self._listeners: list[tuple[Callable[[TaskEvent], object], Listener]] = []
        self._futures: list[TaskFuture[T]] = []  # the first counts, if threads race to make one

    def __repr__(self) -> str:
        return f"<Task {self._state.name} {self.status.name}>"

    @property
    def id(self) -> str:
        """An identifier that no other task of this program has."""
        return str(self._state.id)

    @property
    def status(self) -> TaskStatus:
        """Whether the task is waiting, running or finished."""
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
        """The error of a task that FAILED, and otherwise None."""
        return self._state.exception()

    @property
    def error(self) -> str | None:
        """The message of `exception`."""
        return None if self._state.failure is None else self._state.failure.exception

    @property
    def traceback(self) -> list[str] | None:
        """The remote traceback of `exception`."""
        return None if self._state.failure is None else self._state.failure.traceback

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
        """Which route each value took, and why. Of outputs and yielded items, the last 1,000 are kept."""
        return sorted(self._state.records(), key=lambda record: record.direction)  # argument, output, result

    @property
    def future(self) -> Future[T]:
        """A standard future for the outcome. Cancelling it cancels the task."""
        if not self._futures:
            future: TaskFuture[T] = TaskFuture(self._state, self._control)
            self._state.done.when_set(future.settle)
            self._futures.append(future)
        return self._futures[0]

    def start(self) -> Task[T]:
        """Start a task that was made with `start=False`, and return it. A second call does nothing."""
        self._control.start()
        return self

    def cancel(self, *, force: bool = False, grace: float = 2.0) -> None:
        """Ask the task to stop. One that has no worker yet is canceled at once.

        Args:
            force: Kill the worker and its child processes if the task has not stopped after `grace` seconds.
                The worker is replaced.
            grace: How long the task has to stop by itself.
        """
        self._control.cancel(grace if force else None)

    def wait_for(self, timeout: float | None = None, *, check: bool = True) -> Task[T]:
        """Wait until the task has finished, and return the task.

        Args:
            timeout: The seconds to wait before raising `TimeoutError`. The task then goes on.
            check: Whether to raise the task's `ExecutionException` if it FAILED.
        """
        state = self._state
        if not state.wait(state.done, timeout):
            raise WaitTimeout(f"{self!r} did not finish within {timeout} s. It has not been canceled.")
        if self._listeners and getattr(_hearing, "event", None) is None:
            deadline = time.monotonic() + min(
                _LISTENER_GRACE, _LISTENER_GRACE if timeout is None else timeout
            )
            for _, listener in list(self._listeners):
                listener.done.wait(max(deadline - time.monotonic(), 0))
        if check and state.failure is not None:
            state.value()
        return self

    def listen(self, callback: Callable[[TaskEvent], object]) -> Task[T]:
        """Call `callback` with each event from now on, on a thread of its own. Returns the task.

        If the task has finished, the callback gets the last event at once, on this thread.
        """
        if not callable(callback):
            raise TypeError(f"listen needs a function that takes an event, not {callback!r}.")
        listener = Listener(functools.partial(self._hear, callback))
        self._listeners.append((callback, listener))
        if not self._state.subscribe(listener.events):
            listener.stop()
            assert self._state.ending is not None
            self._hear(callback, self._state.ending, self._state.progress)
        return self

    def remove_listener(self, callback: Callable[[TaskEvent], object]) -> None:
        """Stop calling `callback`, if it is listening."""
        for each, listener in list(self._listeners):
            if each == callback and not listener.done.is_set:
                listener.stop()
                self._state.unsubscribe(listener.events)
                return

    async def events(self) -> AsyncIterator[TaskEvent]:
        """Yield each event from now on, until the last. A finished task yields only its last event."""
        state, arrival = self._state, Latch()
        queue = EventQueue(lambda: arrival.set())  # whichever latch it is by then
        if not state.subscribe(queue) and state.ending is not None:
            queue.put(state.ending, state.progress)
        try:
            while True:
                event = queue.take()
                if event is None:
                    await state.wait_async(arrival)
                    arrival = Latch()
                    continue
                yield TaskEvent(self, event[0])
                if event[0] is state.ending:
                    return
        finally:
            state.unsubscribe(queue)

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
        await self._state.wait_async(self._state.done)

    def _hear(self, callback: Callable[[TaskEvent], object], kind: TaskEventType, progress: Progress) -> None:
        outer, _hearing.event = getattr(_hearing, "event", None), (self, progress)
        try:
            callback(TaskEvent(self, kind))
        except (Exception, SystemExit):
            _log.exception("A listener raised on the %s event of %r", kind.name, self)
        finally:
            _hearing.event = outer

    def _progress(self) -> Progress:
        event: tuple[Task[Any], Progress] | None = getattr(_hearing, "event", None)
        return event[1] if event is not None and event[0] is self else self._state.progress

    async def _outcome(self) -> T:
        import asyncio

        try:
            await self._state.wait_async(self._state.done)
        except BaseException:
            self.cancel()
            raise
        if self.status is TaskStatus.CANCELED:
            raise asyncio.CancelledError
        result: T = self._state.value()
        return result

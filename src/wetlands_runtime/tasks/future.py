"""The `concurrent.futures.Future` of a task."""

from __future__ import annotations

import contextlib
import threading
import time
from concurrent.futures import Future, InvalidStateError
from typing import TYPE_CHECKING, Callable, TypeVar

from .. import background
from .state import TaskState, TaskStatus

if TYPE_CHECKING:
    from .task import Task

T = TypeVar("T")

# Waits are cut into slices, between which Windows notices Ctrl-C and the pool looks for a deadlock.
WAIT_SLICE = 0.1


class TaskFuture(Future[T]):
    """It never counts as running, so that `cancel` works for as long as the task is unfinished."""

    def __init__(self, task: Task[T]) -> None:
        super().__init__()
        self._task: Task[T] | None = task
        self._notified = False

    def cancel(self) -> bool:
        task = self._task
        if not self._cancel_and_notify():
            return False
        if task is not None:
            task.cancel()
        return True

    def result(self, timeout: float | None = None) -> T:
        try:
            return super().result(self._wait(timeout))
        finally:
            del self  # or a traceback would close a cycle, and keep the caller's arrays

    def exception(self, timeout: float | None = None) -> BaseException | None:
        return super().exception(self._wait(timeout))

    def add_done_callback(self, fn: Callable[[Future[T]], object]) -> None:
        caller = threading.current_thread()

        def call(future: Future[T]) -> None:
            here = threading.current_thread()
            if here is caller or not here.name.startswith("wetlands-"):
                fn(future)
            else:  # a pool's thread must not run the user's code
                background.run_soon("listener", lambda: Future.add_done_callback(future, fn))

        super().add_done_callback(call)

    def settle(self, state: TaskState) -> None:
        self._task = None
        if state.status is TaskStatus.CANCELED:
            self._cancel_and_notify()
            return
        with contextlib.suppress(InvalidStateError):  # the future was canceled, but the task ran to its end
            if state.exception is None:
                self.set_result(state.result)
            else:
                self.set_exception(state.exception)

    def _cancel_and_notify(self) -> bool:
        if not super().cancel():
            return False
        with self._condition:
            if not self._notified:  # or `wait` and `as_completed` would never hear of it
                self._notified = True
                self.set_running_or_notify_cancel()
        return True

    def _wait(self, timeout: float | None) -> float | None:
        """Let the pool see that we wait while the task has no worker. Return the time that is left."""
        started = time.monotonic()
        while (task := self._task) is not None and task.status is TaskStatus.PENDING and not self.done():
            if timeout is not None and time.monotonic() + WAIT_SLICE >= started + timeout:
                break
            with contextlib.suppress(TimeoutError):
                task._wait(WAIT_SLICE)
        return None if timeout is None else max(started + timeout - time.monotonic(), 0)

"""The `concurrent.futures.Future` of a task."""

from __future__ import annotations

import collections
import contextlib
import threading
from concurrent.futures import Future, InvalidStateError
from typing import Callable, TypeVar

from wetlands_transfer.system import locks

from .. import background
from .state import TaskControl, TaskState
from .status import TaskStatus

T = TypeVar("T")


class TaskFuture(Future[T]):
    """A future that never counts as running, so that `cancel` works until the task has finished.

    Its maker has `settle` called when the task has finished.
    """

    def __init__(self, state: TaskState, control: TaskControl) -> None:
        super().__init__()
        self._condition = threading.Condition(locks.RLock())
        self.task_state = state
        self._control = control
        self._is_claimed = False
        self._callbacks: collections.deque[Callable[[Future[T]], object]] = collections.deque()
        self._calling = threading.Lock()

    def cancel(self) -> bool:
        try:
            if not self._cancel_future():
                return False
            self._call_back()
        finally:
            if self.cancelled():
                self._control.cancel(None)
        return True

    def result(self, timeout: float | None = None) -> T:
        try:
            error = self.exception(timeout)
            if error is not None:
                raise error
            return self.task_state.result  # type: ignore[no-any-return]
        finally:
            error = self = None  # type: ignore[assignment]  # or the traceback would close a cycle

    def exception(self, timeout: float | None = None) -> BaseException | None:
        state, error = self.task_state, super().exception(timeout)
        return state.exception() if error is not None and error is state.failure else error

    def add_done_callback(self, fn: Callable[[Future[T]], object]) -> None:
        if self.done() and not self._callbacks:
            super().add_done_callback(fn)
            return
        self._callbacks.append(fn)
        if self.done():
            self._call_back()

    def settle(self) -> None:
        with contextlib.suppress(InvalidStateError):  # the future was canceled, but the task ran to its end
            self.take_outcome()
        if self._callbacks and not self._calling.locked():  # a pool's thread must not run the user's code
            background.run_soon("listener", self._call_back)

    def take_outcome(self) -> None:
        state = self.task_state
        if state.status is TaskStatus.CANCELED:
            self._cancel_future()
        elif state.failure is None:
            self.set_result(state.result)
        else:
            self.set_exception(state.failure)

    def claim(self) -> bool:
        """Mark the future as running. If it was cancelled, tell `wait` and `as_completed` instead."""
        with self._condition:
            if not self._is_claimed:
                self._is_claimed = True
                self.set_running_or_notify_cancel()
            return not self.cancelled()

    def _cancel_future(self) -> bool:
        return super().cancel() and not self.claim()

    def _call_back(self) -> None:
        """Run the callbacks one after the other, in the order that they were added."""
        while self._callbacks and self.done() and self._calling.acquire(blocking=False):
            try:
                while self._callbacks:
                    super().add_done_callback(self._callbacks.popleft())  # which calls it, and logs its error
            finally:
                self._calling.release()

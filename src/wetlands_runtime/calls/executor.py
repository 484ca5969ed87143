"""An environment as a `concurrent.futures.Executor`.

- A future is cancelled or starts running, never both: the job asks it just before the call is sent.
- The executor borrows the environment's workers, so shutting it down leaves them running.
"""

from __future__ import annotations

import atexit
import concurrent.futures
import threading
from concurrent.futures import CancelledError, Future
from typing import TYPE_CHECKING, Any, Callable, TypeVar

from wetlands_transfer import TransferError
from wetlands_transfer.engine import forks

from ..pool.job import Job
from ..tasks.future import TaskFuture
from ..tasks.state import TaskState, TaskStatus
from ..wire.channel import Channel
from ..wire.own_errors import as_own_type
from .options import Transfer, captured

if TYPE_CHECKING:
    from ..environment import Environment

T = TypeVar("T")

_busy: set[EnvironmentExecutor] = set()


class _Future(TaskFuture[T]):
    """Unlike a task's own future, it runs once its call is sent, and can then no longer be cancelled."""

    def claim(self) -> bool:
        """Start running, unless cancelled. A call that a dying worker never read asks again."""
        with self._condition:
            if not self._notified:
                self._notified = True
                self.set_running_or_notify_cancel()
            return not self.cancelled()

    def settle(self, state: TaskState) -> None:
        self._task = None
        if not self.claim():
            return
        if state.status is TaskStatus.COMPLETED:
            self.set_result(state.result)
        else:
            self.set_exception(CancelledError() if state.exception is None else as_own_type(state.exception))


class _Job(Job):
    future: _Future[Any]

    def send(self, channel: Channel) -> None:
        if not self.future.claim():
            raise CancelledError
        super().send(channel)


class EnvironmentExecutor(concurrent.futures.Executor):
    """Runs callables on an environment's workers. Get one from `Environment.executor`."""

    def __init__(self, env: Environment, transfer: Transfer, result_transfer: str | None) -> None:
        self._env = env
        self._transfers = (transfer, result_transfer)
        self._lock = threading.Lock()
        self._unfinished: dict[Future[Any], None] = {}
        self._is_shut_down = False
        # Exit hooks run last to first, and this one has to come before the one that closes the pools.
        atexit.unregister(_finish_calls)
        atexit.register(_finish_calls)

    @property
    def _max_workers(self) -> int:
        """Dask reads this, to know how many calls to keep under way."""
        return self._env._running().size

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        """Capture the call, and return its future. What cannot be sent fails that future."""
        self._require_open()
        request = self._env._request("call", "", name_of(fn), *self._transfers, retries=None)
        try:
            job: _Job = captured(request.job(args, kwargs, function=fn, kind=_Job))
        except TransferError as error:
            refused: Future[T] = Future()
            refused.set_exception(error)
            return refused
        future = job.future = job.task._future = _Future(job.task)
        try:
            with self._lock:
                self._require_open()
                self._unfinished[future] = None
                _busy.add(self)
            Future.add_done_callback(future, self._forget)  # quick, so it may run on the pool's thread
            job.task.start()
        except BaseException:
            future.cancel()
            raise
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Take no more calls. The environment's workers stay."""
        with self._lock:
            self._is_shut_down = True
            unfinished = list(self._unfinished)
        if cancel_futures:
            for future in reversed(unfinished):  # or a free worker would take the next in line
                future.cancel()
        for future in unfinished if wait else ():
            try:
                future.exception()
            except CancelledError:
                continue

    def _require_open(self) -> None:
        if self._is_shut_down:
            raise RuntimeError("cannot schedule new futures after shutdown. Get another from env.executor().")

    def _forget(self, future: Future[Any]) -> None:
        with self._lock:
            del self._unfinished[future]
            if not self._unfinished:
                _busy.discard(self)


def name_of(function: Any) -> str:
    """How logs and errors name a callable."""
    return str(getattr(function, "__qualname__", None) or type(function).__qualname__)


def _finish_calls() -> None:
    """As with the standard executors, a program does not end before the calls that it has submitted."""
    for executor in list(_busy):
        executor.shutdown()


forks.at_fork(after_in_child=_busy.clear)

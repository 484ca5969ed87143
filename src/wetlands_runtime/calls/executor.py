"""An environment as a `concurrent.futures.Executor`.

- A future is cancelled or starts running, never both: the job asks it just before the call is sent.
- The executor borrows the environment's workers, so shutting it down leaves them running.
"""

from __future__ import annotations

import atexit
import concurrent.futures
import threading
from concurrent.futures import CancelledError, Future
from typing import Any, Callable, TypeVar

from wetlands_transfer import TransferError
from wetlands_transfer.engine import forks

from ..background import on_main_thread
from ..exceptions import without_frames
from ..tasks.future import TaskFuture
from ..tasks.status import TaskStatus
from ..wire.own_errors import as_own_type
from .options import CallOptions, PoolSource, Transfer, name_of

T = TypeVar("T")

_busy: set[EnvironmentExecutor] = set()


class _ExecutorFuture(TaskFuture[T]):
    """A future that runs once its call is sent, and can then no longer be cancelled."""

    def take_outcome(self) -> None:
        state = self.task_state
        if not self.claim():
            return
        if state.status is TaskStatus.COMPLETED:
            self.set_result(state.result)
        else:
            self.set_exception(CancelledError() if state.failure is None else as_own_type(state.failure))


class EnvironmentExecutor(concurrent.futures.Executor):
    """An executor that runs callables on an environment's workers. Get one from `Environment.executor`."""

    def __init__(self, source: PoolSource, transfer: Transfer, result_transfer: str | None) -> None:
        self._source = source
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
        return self._source.running().size

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        """Capture the call, and return its future. What cannot be sent fails that future."""
        self._require_open()
        options = CallOptions(self._source, "call", "", name_of(fn), *self._transfers, retries=None)
        try:
            control = options.job(args, kwargs, function=fn)
            control.capture()
        except TransferError as error:
            refused: Future[T] = Future()
            refused.set_exception(without_frames(error))
            return refused
        future: _ExecutorFuture[T] = _ExecutorFuture(control.job.state, control)
        try:
            control.job.may_send = future.claim
            control.job.state.done.when_set(future.settle)
            Future.add_done_callback(future, self._forget)  # quick, so it may run on the pool's thread
            with self._lock:
                self._require_open()
                _busy.add(self)
                self._unfinished[future] = None
            control.start()
        except BaseException:
            future.cancel()
            raise
        if (
            on_main_thread() and not threading.main_thread().is_alive()
        ):  # an exit handler, perhaps the last one
            concurrent.futures.wait([future])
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
            self._unfinished.pop(future, None)
            if not self._unfinished:
                _busy.discard(self)


def _finish_calls() -> None:
    """As with the standard executors, a program does not end before the calls that it has submitted."""
    for executor in list(_busy):
        executor.shutdown()


forks.at_fork(after_in_child=_busy.clear)

"""An environment as a `concurrent.futures.Executor`.

- A future is cancelled or starts running, never both: the job asks it just before the call is sent.
- The executor borrows the environment's workers, so shutting it down leaves them running.
"""

from __future__ import annotations

import atexit
import concurrent.futures
import contextlib
import functools
import threading
import time
import weakref
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any, Callable, TypeVar

from wetlands_transfer import TransferError
from wetlands_transfer.engine import ATOMS
from wetlands_transfer.system import forks

from ...background import on_main_thread
from ...calls.options import CallOptions, PoolSource, Transfer
from ...calls.target import target_by_value
from ...exceptions import ExecutionException, without_frames
from ...own_errors import as_own_type
from ...pool.control import JobControl
from ...pool.job import Attachment, Job
from ...pool.options import is_count
from ...tasks.future import TaskFuture
from ...tasks.status import TaskStatus
from ..items.shared import SharedArguments
from ..maps.feeder import Feeder
from ..maps.jobs import ItemError

T = TypeVar("T")

_executors: weakref.WeakSet[EnvironmentExecutor] = weakref.WeakSet()  # unfinished work keeps each alive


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


class _Claim(Attachment):
    """The future that a job asks, just before it is sent, whether it has been cancelled."""

    def __init__(self, future: _ExecutorFuture[Any]) -> None:
        self._future = future

    def before_send(self, job: Job) -> bool:
        return self._future.claim()


class EnvironmentExecutor(concurrent.futures.Executor):
    """An executor that runs callables on an environment's workers. Get one from `Environment.executor`."""

    def __init__(
        self, name: str, source: PoolSource, transfer: Transfer, result_transfer: str | None
    ) -> None:
        self._name, self._source = name, source
        self._transfers = (transfer, result_transfer)
        # No lock guards these, since a pool's thread removes what has finished.
        self._unfinished: dict[Future[Any] | Feeder, None] = {}
        self._is_shut_down = False
        _executors.add(self)
        # Exit hooks run last to first, and this one has to come before the one that closes the pools.
        atexit.unregister(_finish_calls)
        atexit.register(_finish_calls)

    def __repr__(self) -> str:
        state = "shut down" if self._is_shut_down else "open"
        return f"<executor of environment {self._name!r}: {state}, {len(self._unfinished)} unfinished>"

    @property
    def _max_workers(self) -> int:
        """Dask reads this, to know how many calls to keep under way."""
        return self._source.running().size

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        """Capture the call, and return its future. What cannot be sent fails that future."""
        try:
            control = self._options(fn).job(args, kwargs)
            control.capture()
        except TransferError as error:
            return _refused(error)
        return self._start(control)

    def map(
        self,
        fn: Callable[..., T],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        **newer: Any,
    ) -> Iterator[T]:
        """Capture every call now, and start them. An error is raised at its own item's place."""
        if not is_count(chunksize, 1):
            raise ValueError(f"map: chunksize is {chunksize!r}. It must be a positive whole number.")
        if any(value is not None for value in newer.values()):  # Python 3.14's buffersize counts single calls
            return super().map(fn, *iterables, timeout=timeout, **newer)
        deadline = None if timeout is None else time.monotonic() + timeout
        options, items = self._options(fn), zip(*iterables)
        try:
            shared = SharedArguments(options, first=len(iterables))
        except TransferError as error:
            return (future.result() for future in [_refused(error)] if next(items, None) is not None)
        are_sequences = all(type(each) in (list, tuple, range) for each in iterables)
        feeder = Feeder(options, shared, [*items] if are_sequences else items, int(chunksize), spreads=True)
        try:
            feeder.over.when_set(functools.partial(self._forget, feeder))
            self._remember(feeder)
            feeder.start_with_all()
        except BaseException:
            feeder.abandon()
            self._forget(feeder)
            raise
        if _is_exiting():
            _wait_for(feeder)
        return _results(feeder, deadline)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Take no more calls. The environment's workers stay."""
        self._is_shut_down = True
        unfinished = [*self._unfinished.copy()]
        if cancel_futures:
            for each in reversed(unfinished):  # or a free worker would take the next in line
                each.withdraw() if isinstance(each, Feeder) else each.cancel()
        for each in unfinished if wait else ():
            _wait_for(each)

    def _options(self, fn: Callable[..., Any]) -> CallOptions:
        self._require_open()
        return CallOptions(self._source, target_by_value(fn, like_local=True), *self._transfers, retries=None)

    def _start(self, control: JobControl[Any]) -> Future[Any]:
        future: _ExecutorFuture[Any] = _ExecutorFuture(control.job.state, control)
        try:
            control.job.attachments[_Claim] = _Claim(future)
            self._remember(future)
            Future.add_done_callback(future, self._forget)  # quick, so it may run on the pool's thread
            control.job.state.done.when_set(future.settle)
            control.start()
        except BaseException:
            future.cancel()
            self._forget(future)
            raise
        if _is_exiting():
            _wait_for(future)
        return future

    def _require_open(self) -> None:
        if self._is_shut_down:
            raise RuntimeError("cannot schedule new futures after shutdown. Get another from env.executor().")

    def _remember(self, work: Future[Any] | Feeder) -> None:
        """In this order, a `shutdown` on another thread either finds the work or has it refused."""
        self._unfinished[work] = None
        self._require_open()

    def _forget(self, work: Future[Any] | Feeder) -> None:
        self._unfinished.pop(work, None)


def _is_exiting() -> bool:
    """Whether this is an exit handler, perhaps the last one."""
    return on_main_thread() and not threading.main_thread().is_alive()


def _wait_for(work: Future[Any] | Feeder) -> None:
    if isinstance(work, Feeder):
        return work.wait()
    with contextlib.suppress(CancelledError):
        work.exception()


def _refused(error: TransferError) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_exception(without_frames(error))
    return future


def _results(feeder: Feeder, deadline: float | None) -> Iterator[Any]:
    try:
        while (results := feeder.take(deadline)) is not None:
            if ATOMS.issuperset(map(type, results)):
                yield from results
                continue
            results.reverse()
            while results:
                if type(results[-1]) is not ItemError:
                    yield results.pop()
                elif isinstance(results[-1].error, ExecutionException):
                    raise as_own_type(results.pop().error)
                else:
                    raise results.pop().error
    finally:
        feeder.withdraw()


def _finish_calls() -> None:
    """As with the standard executors, a program does not end before the calls that it has submitted."""
    for executor in list(_executors):
        if executor._unfinished:
            executor.shutdown()


forks.at_fork(after_in_child=_executors.clear)

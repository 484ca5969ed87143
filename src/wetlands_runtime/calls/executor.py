"""An environment as a `concurrent.futures.Executor`.

- A future is cancelled or starts running, never both: the job asks it just before the call is sent.
- The executor borrows the environment's workers, so shutting it down leaves them running.
"""

from __future__ import annotations

import atexit
import concurrent.futures
import itertools
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any, Callable, TypeVar

from wetlands_transfer import TransferError
from wetlands_transfer.engine import Packer, forks, locks

from ..background import on_main_thread
from ..exceptions import without_frames
from ..pool.control import JobControl
from ..pool.options import is_count
from ..tasks.future import TaskFuture
from ..tasks.status import TaskStatus
from ..wire.batch import Batch
from ..wire.own_errors import as_own_type
from .items import BatchJob, ItemError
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
        self._lock = locks.Lock()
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
        """Submit every call now, `chunksize` to a task. An error is raised at its own item's place."""
        if not is_count(chunksize, 1):
            raise ValueError(f"map: chunksize is {chunksize!r}. It must be a positive whole number.")
        if chunksize == 1 or newer:  # Python 3.14's buffersize counts single calls
            return super().map(fn, *iterables, timeout=timeout, **newer)
        self._require_open()
        deadline = None if timeout is None else time.monotonic() + timeout
        options = CallOptions(self._source, "batch", "", name_of(fn), *self._transfers, retries=None)
        try:
            shared = options.share_function(fn, len(iterables))
        except TransferError as error:
            return _results([_refused(error)], deadline)
        futures: list[Future[Any]] = []
        items = zip(*iterables)
        try:
            while (control := _next_chunk(options, items, chunksize, len(futures) * chunksize)) is not None:
                futures.append(self._start(control))
        except BaseException:
            for future in reversed(futures):
                future.cancel()
            raise
        finally:
            shared.release()
        return _results(futures, deadline)

    def _start(self, control: JobControl[Any]) -> Future[Any]:
        future: _ExecutorFuture[Any] = _ExecutorFuture(control.job.state, control)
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


def _refused(error: TransferError) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_exception(without_frames(error))
    return future


def _next_chunk(options: CallOptions, items: Iterator[Any], size: int, first: int) -> JobControl[Any] | None:
    batch, (name,) = Batch(), options.names_for([0])

    def pack(packer: Packer) -> Sequence[Any]:
        for item in itertools.islice(items, size):
            batch.add(item, packer, "args", name)
        return batch.to_blobs()

    control = options.job_of(pack, BatchJob, options.call)
    control.job.first = first
    control.capture()
    if not batch.values:
        control.cancel(None)
    return control if batch.values else None


def _results(futures: list[Future[Any]], deadline: float | None) -> Iterator[Any]:
    futures.reverse()
    try:
        while futures:
            chunk = futures[-1].result(None if deadline is None else deadline - time.monotonic())[::-1]
            futures.pop()
            while chunk:
                if type(chunk[-1]) is ItemError:
                    raise as_own_type(chunk.pop().error)
                yield chunk.pop()
    finally:
        while futures:
            futures.pop(0).cancel()


def _finish_calls() -> None:
    """As with the standard executors, a program does not end before the calls that it has submitted."""
    for executor in list(_busy):
        executor.shutdown()


forks.at_fork(after_in_child=_busy.clear)

"""`Environment.map`: a feeder thread takes items and submits them, and an iterator hands out results.

- The feeder stays a bounded way ahead of the consumer, in tasks and in bytes.
- It captures each item before it takes the next, so a source may reuse its buffer.
- Nothing here refers to the iterator, so dropping that is noticed at once.
"""

from __future__ import annotations

import collections
import contextlib
import contextvars
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from wetlands_transfer.engine import Packer

from .. import background
from ..exceptions import as_failure, rebuild_error
from ..pool.job import Job, failed
from ..tasks.future import WAIT_SLICE
from ..tasks.state import TaskStatus
from ..tasks.task import INTERRUPT_GRACE, WaitTimeout
from ..wire.batch import Batch
from .options import CallOptions, captured

MAX_BYTES_IN_FLIGHT = 256 << 20  # beyond it, only enough to keep each worker busy
_TASKS_PER_WORKER = 16
_QUICK_SECONDS = 0.002  # only tasks this quick are worth a deep queue
_CHUNK_SECONDS = 0.02
_CHUNK_BYTES = 8 << 20
_MAX_CHUNK = 10_000
_HOLD_THEIR_ITEMS: tuple[type, ...] = (type(iter([])), type(iter(())))  # so no buffer is filled again


class _Raise:
    """In the place of a result."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


class _BatchJob(Job):
    count = 0

    def _open_result(self, blobs: Sequence[Any]) -> list[Any]:
        batch = Batch.from_blobs(blobs)
        self.result_bytes += len(blobs[0])
        for index, errors in batch.errors.items():
            batch.values[index] = _Raise(rebuild_error(errors))
        for index, parcel in batch.parcels.items():
            try:
                batch.values[index] = self._open(parcel, transient=True)
            except Exception as error:
                batch.values[index] = _Raise(as_failure(error))
        return batch.values


class _Run:
    """What the feeder, the pool's threads and the consumer share."""

    def __init__(
        self, request: CallOptions, items: Iterator[Any], chunksize: int | str, ordered: bool
    ) -> None:
        self.closed = False
        self.paused = False  # by an error, until the consumer shows that it wants more
        self._request = request
        self._items = items
        self._may_reuse = type(items) not in _HOLD_THEIR_ITEMS
        self._ordered = ordered
        self._auto = chunksize == "auto"
        self._chunksize = chunksize if isinstance(chunksize, int) else 1
        self._lock = threading.Lock()
        self._room = threading.Condition(self._lock)
        self._arrival = threading.Condition(self._lock)
        self._unfinished: dict[Job, None] = {}
        self._line: collections.deque[Job] = collections.deque()  # what the consumer will take, in order
        self._outstanding = 0  # submitted and not yet taken
        self._bytes = 0  # of unfinished arguments and of results not yet taken
        self._result_bytes = 0  # to expect of each task
        self._quick = False
        self._looking = False
        self._ended = False
        self._source_error: BaseException | None = None

    # The feeder.

    def feed(self) -> None:
        try:
            while not self._ended and self._wait_for_room():
                job = self._next_batch() if self._request.call.mode == "batch" else self._next_single()
                if job is not None:
                    self._submit(job)
                del job
        except BaseException as error:
            self._source_error = error
        finally:
            with self._lock:
                self._ended, self._items = True, iter(())
                self._outstanding -= 1  # the feeder's own share, which kept the consumer waiting
                self._arrival.notify_all()

    def _wait_for_room(self) -> bool:
        with self._lock:
            while not self.closed and not self._has_room(1):
                if self._request.pool.closing.is_set():
                    break  # the next job will fail, and say why
                self._room.wait(0.5)
        return not self.closed

    def _has_room(self, tasks: int) -> bool:
        workers, unfinished = self._request.pool.size, len(self._unfinished)
        ahead, window = self._outstanding - 1, workers * _TASKS_PER_WORKER
        if (
            self.paused
            or ahead + tasks > window
            or unfinished + tasks > (window if self._quick else 2 * workers)
        ):
            return False
        return ahead <= workers or self._bytes + unfinished * self._result_bytes < MAX_BYTES_IN_FLIGHT

    def _next_single(self) -> Job | None:
        for item in self._items:
            job: Job = self._request.job((item,), copy=self._may_reuse)
            try:
                job.capture()
            except Exception as error:
                job.outcome = failed(error)
            return job
        self._ended = True
        return None

    def _next_batch(self) -> Job | None:
        request, batch = self._request, Batch()
        (name,) = request.names_for([0])

        def pack(packer: Packer) -> Sequence[Any]:
            request.check_names(packer)
            size, auto, deadline = self._chunksize, self._auto, time.monotonic() + _CHUNK_SECONDS
            limit = _CHUNK_BYTES if auto else MAX_BYTES_IN_FLIGHT
            try:
                for item in self._items:
                    batch.add(item, packer, "args[0]", name)
                    if len(batch.values) >= size or packer.nbytes >= limit or self.closed:
                        break
                    if auto and time.monotonic() > deadline:  # a slow source must not hold back its items
                        break
                else:
                    self._ended = True
            except BaseException as error:  # the items before it still get their results
                self._source_error, self._ended = error, True
            return batch.to_blobs()

        job = captured(_BatchJob(request.pool, request.call, request.with_context(pack), request.retries))
        job.count = len(batch.values)
        if not job.count:
            job.task.cancel()
            return None
        return job

    def _submit(self, job: Job) -> None:
        job.on_finish, job.may_refuse = self._finished, False
        with self._lock:
            self._unfinished[job] = None
            self._outstanding += 1
            self._bytes += job.packer.nbytes
            if self._ordered:
                self._line.append(job)
        if self.closed or job.outcome is not None:
            job.task.cancel()  # an outcome of its own comes first
        else:
            with contextlib.suppress(Exception):  # the task has failed with it
                job.task.start()
        if job.task.status is TaskStatus.FAILED and self._request.pool.closing.is_set():
            self._ended = True  # only now, or the map would seem to have reached its end

    # A pool's thread.

    def _finished(self, job: Job) -> None:
        seconds = time.monotonic() - job.sent_at
        with self._lock:
            del self._unfinished[job]
            if self.closed:
                return
            self._bytes += job.result_bytes - job.packer.nbytes
            self._result_bytes = max(job.result_bytes, self._result_bytes // 2)
            self._quick = seconds < _QUICK_SECONDS and not isinstance(job, _BatchJob)
            if self._auto and isinstance(job, _BatchJob):
                fit = min(_CHUNK_SECONDS / max(seconds, 1e-6), _CHUNK_BYTES / max(job.result_bytes, 1), 8)
                self._chunksize = max(1, min(int(job.count * fit), _MAX_CHUNK))
            if not self._ordered:
                self._line.append(job)
            # A consumer of quick tasks looks by itself every moment, and is woken only for a handful.
            ready = self._outstanding - len(self._unfinished)
            if not self._looking or ready > _TASKS_PER_WORKER or not self._unfinished:
                self._arrival.notify()
            self._wake_feeder()

    def _wake_feeder(self) -> None:
        # For quick tasks, waking a thread for each would cost more than the task.
        if self._has_room(self._request.pool.size * _TASKS_PER_WORKER // 2 if self._quick else 1):
            self._room.notify()

    # The consumer.

    def start(self) -> None:
        self._outstanding = 1
        background.start("map", contextvars.copy_context().run, self.feed)

    def take(self, timeout: float | None) -> list[Any] | None:
        """The next task's results, or None at the end."""
        deadline = None if timeout is None else time.monotonic() + timeout
        slept = False
        while True:
            with self._lock:
                if self.paused:
                    self.paused = False
                    self._room.notify()
                if self.closed or not self._outstanding:
                    error, self._source_error = self._source_error, None
                    return None if error is None or self.closed else [_Raise(error)]
                if self._line and self._line[0] not in self._unfinished:
                    job = self._line.popleft()
                    self._outstanding -= 1
                    self._bytes -= job.result_bytes
                    self._wake_feeder()
                    break
                left = WAIT_SLICE if deadline is None else min(WAIT_SLICE, deadline - time.monotonic())
                if left <= 0:
                    raise WaitTimeout(f"map had no result within {timeout} s. Its tasks are still running.")
                self._looking = self._quick and not slept
                slept = not self._arrival.wait(min(left, _QUICK_SECONDS) if self._looking else left)
                oldest = next(iter(self._unfinished), None) if slept else None
            if oldest is not None:
                oldest.task._still_waiting(None)
        task, count = job.task, job.count if isinstance(job, _BatchJob) else 0
        if task.status is TaskStatus.COMPLETED:
            return task.result if count else [task.result]
        return [_Raise(task.exception or CancelledError(f"{job.target} was canceled."))] * (count or 1)

    def close(self, *, force: bool = False) -> None:
        with self._lock:
            self.closed = True
            self._line.clear()
            jobs = list(self._unfinished)
            self._room.notify()
            self._arrival.notify_all()
        for job in reversed(jobs):  # the queued ones first, or a worker that stops would take one
            job.task.cancel(force=force, grace=INTERRUPT_GRACE)


class MapIterator(Iterator[Any]):
    """The results of `Environment.map`.

    An item's error is raised at its place, and iteration may go on after it. Closing or dropping the
    iterator cancels the rest.
    """

    def __init__(
        self,
        request: CallOptions,
        items: Iterator[Any],
        chunksize: int | str,
        ordered: bool,
        timeout: float | None,
        bar: Any,
    ) -> None:
        self._run = _Run(request, items, chunksize, ordered)
        self._timeout = timeout
        self._bar = bar
        self._ready: collections.deque[Any] = collections.deque()
        self._run.start()

    def __next__(self) -> Any:
        if not self._ready:
            try:
                results = self._run.take(self._timeout)
            except Exception:
                raise
            except BaseException:
                self._close(force=True)
                raise
            if results is None:
                self.close()
                raise StopIteration
            self._ready += results
            if self._bar is not None:
                self._bar.update(len(results))
            del results
        if type(self._ready[0]) is _Raise:
            self._run.paused = True
            raise self._ready.popleft().error
        return self._ready.popleft()

    def close(self) -> None:
        """Take no more items, and cancel the tasks that have not finished."""
        self._close(force=False)

    def _close(self, *, force: bool) -> None:
        self._run.close(force=force)
        self._ready.clear()
        if self._bar is not None:
            self._bar.close()

    def __del__(self, from_finalizer: Any = background.from_finalizer) -> None:
        if not self._run.closed:
            self._run.closed = True
            from_finalizer(self._run.close)

"""`Environment.map`: a feeder thread takes items and submits them, and an iterator hands out results.

- The feeder stays a bounded way ahead of the consumer, in tasks and in bytes.
- It captures each item before it takes the next, so a source may reuse its buffer.
- Nothing here refers to the iterator, so dropping that is noticed at once.
"""

from __future__ import annotations

import collections
import contextvars
import functools
import time
from collections.abc import Iterator, Sequence
from typing import Any

from wetlands_transfer.engine import Packer, from_finalizer, locks

from .. import background
from ..background import WAIT_SLICE, run_whole
from ..pool.control import JobControl
from ..tasks.state import INTERRUPT_GRACE, WaitTimeout
from ..tasks.status import TaskStatus
from ..wire.batch import Batch
from .items import BatchJob, ItemError, cancel_all, item_job, spread
from .options import CallOptions

MAX_BYTES_IN_FLIGHT = 256 << 20  # beyond it, only enough to keep each worker busy
_TASKS_PER_WORKER = 16
_QUICK_SECONDS = 0.002  # only tasks this quick are worth a deep queue
_CHUNK_SECONDS = 0.02
_CHUNK_BYTES = 8 << 20
_MAX_CHUNK = 10_000
_HOLD_THEIR_ITEMS: tuple[type, ...] = (type(iter([])), type(iter(())))  # so no buffer is filled again


class _Run:
    """The state that the feeder, the pool's threads and the consumer share."""

    def __init__(
        self, options: CallOptions, items: Iterator[Any], chunksize: int | str, ordered: bool
    ) -> None:
        self.closed = False
        self.paused = False  # by an error, until the consumer shows that it wants more
        self.returns_errors = False
        self._pool = options.pool
        self._workers = self._window = 0  # as the feeder last saw them
        self._items = items
        self._may_reuse = type(items) not in _HOLD_THEIR_ITEMS
        self._ordered = ordered
        self._auto = chunksize == "auto"
        self._chunksize = chunksize if isinstance(chunksize, int) else 1
        self._lock = locks.Lock()
        self._room = background.Wakeup()
        self._arrival = background.Wakeup()
        self._unfinished: dict[JobControl[Any], None] = {}
        self._line: collections.deque[JobControl[Any]] = collections.deque()  # for the consumer, in order
        self._outstanding = 1  # submitted and not yet taken, and one for the feeder
        self._bytes = 0  # of unfinished arguments and of results not yet taken
        self._result_bytes = 0  # to expect of each task
        self._quick = False
        self._looking = False
        self._taken = 0  # from the source
        self._ended = False
        self._source_error: BaseException | None = None

    # The feeder.

    def start(self, options: CallOptions, shared: Packer) -> None:
        feed = functools.partial(self._feed, options, shared)
        background.start("map", contextvars.copy_context().run, feed)

    def _feed(self, options: CallOptions, shared: Packer) -> None:
        submit = self._submit_batch if options.call.mode == "batch" else self._submit_item
        try:
            while not (self._ended or self.closed):
                # If the pool is closing, the next job will fail, and say why.
                if self._has_room(1) or self._pool.closing.is_set:
                    submit(options)
                elif self._workers == self._pool.size:
                    self._room.wait(0.5)
                else:
                    self._workers = self._pool.size
                    self._window = self._workers * _TASKS_PER_WORKER
        except BaseException as error:
            self._source_error = error
        finally:
            shared.release()
            with self._lock:
                self._ended, self._items = True, iter(())
                self._outstanding -= 1
            self._arrival.notify()

    def _has_room(self, tasks: int) -> bool:
        ahead = self._outstanding - 1
        if ahead + tasks > self._window or self.paused:
            return False
        unfinished = len(self._unfinished)
        if not self._quick and unfinished + tasks > 2 * self._workers:
            return False
        return ahead <= self._workers or self._bytes + unfinished * self._result_bytes < MAX_BYTES_IN_FLIGHT

    def _submit_item(self, options: CallOptions) -> None:
        for item in self._items:
            control = item_job(options, item, self._taken, copy=self._may_reuse)
            self._taken += 1
            try:
                control.job.capture()
            except BaseException as error:
                control.fail(error)
            return self._submit(control)
        self._ended = True

    def _submit_batch(self, options: CallOptions) -> None:
        batch, (name,) = Batch(), options.names_for([0])

        def pack(packer: Packer) -> Sequence[Any]:
            size, auto, deadline = self._chunksize, self._auto, time.monotonic() + _CHUNK_SECONDS
            limit = _CHUNK_BYTES if auto else MAX_BYTES_IN_FLIGHT
            try:
                for item in self._items:
                    batch.add(spread(item) if options.call.star else item, packer, "args[0]", name)
                    if len(batch.values) >= size or packer.nbytes >= limit or self.closed:
                        break
                    if auto and time.monotonic() > deadline:  # a slow source must not hold back its items
                        break
                else:
                    self._ended = True
            except BaseException as error:  # the items before it still get their results
                self._source_error, self._ended = error, True
            return batch.to_blobs()

        control = options.job_of(pack, BatchJob, options.call)
        control.capture()
        control.job.first, control.job.count = self._taken, len(batch.values)
        self._taken += len(batch.values)
        self._submit(control) if batch.values else control.cancel(None)

    def _submit(self, control: JobControl[Any]) -> None:
        job = control.job
        job.may_refuse = False
        with self._lock:
            self._unfinished[control] = None
            self._outstanding += 1
            self._bytes += job.packer.nbytes
            if self._ordered:
                self._line.append(control)
        job.state.done.when_set(functools.partial(self._finished, control))
        if self.closed:
            control.cancel(None)
        try:  # noqa: SIM105 - suppress is slower than the call
            control.start()
        except Exception:  # the job has failed with it
            pass
        if self._pool.closing.is_set and job.state.status is TaskStatus.FAILED:
            if self.returns_errors:  # or the map would seem complete
                self._source_error = job.state.error()
            self._ended = True  # only now, or the map would seem to have reached its end

    # A pool's thread.

    def _finished(self, control: JobControl[Any]) -> None:
        job = control.job
        seconds = time.perf_counter() - job.sent_at
        with self._lock:
            del self._unfinished[control]
            if self.closed:
                return
            self._bytes += job.result_bytes - job.packer.nbytes
            self._result_bytes = max(job.result_bytes, self._result_bytes // 2)
            if type(job) is not BatchJob:
                self._quick = seconds < _QUICK_SECONDS
            elif self._auto:
                fit = min(_CHUNK_SECONDS / max(seconds, 1e-6), _CHUNK_BYTES / max(job.result_bytes, 1), 8)
                self._chunksize = max(1, min(int(job.count * fit), _MAX_CHUNK))
            if not self._ordered:
                self._line.append(control)
            # A consumer of quick tasks looks by itself every moment, and is woken only for a handful.
            unfinished = len(self._unfinished)
            if not (self._looking and unfinished) or self._outstanding - unfinished > _TASKS_PER_WORKER:
                self._arrival.notify()
            self._wake_feeder()

    def _wake_feeder(self) -> None:
        # For quick tasks, waking a thread for each would cost more than the task.
        if self._has_room(self._window // 2 if self._quick else 1):
            self._room.notify()

    # The consumer.

    def take(self, timeout: float | None) -> list[Any] | None:
        """The next job's results, or None at the end."""
        deadline = None if timeout is None else time.monotonic() + timeout
        slept = False
        while True:
            with self._lock:
                if self.paused:
                    self.paused = False
                    self._room.notify()
                if self.closed or not self._outstanding:
                    error, self._source_error = self._source_error, None
                    return None if error is None or self.closed else [ItemError(error, of_item=False)]
                if self._line and self._line[0] not in self._unfinished:
                    job = self._line.popleft().job
                    self._outstanding -= 1
                    self._bytes -= job.result_bytes
                    self._wake_feeder()
                    break
                self._looking = self._quick and not slept
                oldest = next(iter(self._unfinished), None) if slept else None
            if oldest is not None:
                oldest.note_waiting(None)
            left = WAIT_SLICE if deadline is None else min(WAIT_SLICE, deadline - time.monotonic())
            if left <= 0:
                raise WaitTimeout(f"map had no result within {timeout} s. Its tasks are still running.")
            slept = not self._arrival.wait(min(left, _QUICK_SECONDS) if self._looking else left)
        state = job.state
        if type(job) is BatchJob:
            return job.results()
        return [state.result if state.status is TaskStatus.COMPLETED else ItemError(state.error())]

    def close(self, grace: float | None = None) -> None:
        with self._lock:
            self.closed = True
            self._line.clear()
            controls = list(self._unfinished)
        self._room.notify()
        self._arrival.notify()
        if controls:
            run_whole(cancel_all, controls, grace)


class MapIterator(Iterator[Any]):
    """An iterator of the results of `Environment.map`.

    An item's error is raised or returned at its place, and iteration may go on after it. Closing or
    dropping the iterator cancels the rest.
    """

    def __init__(
        self,
        options: CallOptions,
        shared: Packer,
        items: Iterator[Any],
        chunksize: int | str,
        ordered: bool,
        timeout: float | None,
        bar: Any,
        return_exceptions: bool,
    ) -> None:
        self._timeout = timeout
        self._bar = bar
        self._ready: collections.deque[Any] = collections.deque()
        self._run = _Run(options, items, chunksize, ordered)
        self._run.returns_errors = return_exceptions
        try:
            self._run.start(options, shared)
        except BaseException:
            self._close(INTERRUPT_GRACE)
            raise

    def __next__(self) -> Any:
        try:
            if not self._ready and not self._take():
                raise StopIteration
            if type(self._ready[0]) is not ItemError:
                return self._ready.popleft()
            if self._run.returns_errors and self._ready[0].of_item:
                return self._ready.popleft().error
        except Exception:
            raise
        except BaseException:
            self._close(INTERRUPT_GRACE)
            raise
        self._run.paused = True
        raise self._ready.popleft().error

    def close(self) -> None:
        """Take no more items, and cancel the tasks that have not finished."""
        self._close(None)

    def _take(self) -> bool:
        self._ready += self._run.take(self._timeout) or ()
        if not self._ready:
            self.close()
        elif self._bar is not None:
            self._bar.update(len(self._ready))
        return bool(self._ready)

    def _close(self, grace: float | None) -> None:
        self._run.close(grace)
        self._ready.clear()
        if self._bar is not None:
            self._bar.close()

    def __del__(self, from_finalizer: Any = from_finalizer) -> None:
        if hasattr(self, "_run") and not self._run.closed:
            self._run.closed = True
            from_finalizer(self._run.close)

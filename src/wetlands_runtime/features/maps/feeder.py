"""Keep a map going: one thread takes its items, another schedules them, and the consumer takes the results.

- The items are taken a bounded way ahead of the consumer, in number and in bytes.
- The three share no lock. Each count has one writer, and all else passes through queues.
- The user's iterable may block, so it has a thread to itself.
- Nothing here refers to the consumer's iterator, so dropping that is noticed at once.
"""

from __future__ import annotations

import collections
import contextlib
import contextvars
import functools
import math
import queue
import threading
import time
from collections.abc import Iterable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from wetlands_transfer.system import forks, locks

from ... import background
from ...background import WAIT_SLICE
from ...calls.options import CallOptions
from ...exceptions import copy_error, environment_error
from ...tasks.state import WaitTimeout
from ..items.shared import SharedArguments
from .jobs import ItemError
from .pace import JOB_SECONDS, Pace
from .scheduler import LOOK_SECONDS, Scheduler
from .source import ItemSource, Part

MAX_BYTES_IN_FLIGHT = 256 << 20  # beyond it, only enough to keep each worker busy
_CHUNK_BYTES = 8 << 20  # of a chunk whose size is "auto"
_IDLE_SECONDS = 0.25  # between two looks at whether the pool has closed


class _Results(NamedTuple):
    """The results of some items that follow each other, with their share of the counts."""

    values: list[Any]
    units: int
    nbytes: int


class _Count:
    """A number of items, or of chunks if the map has those, and their bytes."""

    units = nbytes = 0

    def add(self, units: int, nbytes: int) -> None:
        self.units, self.nbytes = self.units + units, self.nbytes + nbytes


class Feeder:
    """One map under way. It takes over `shared`.

    Attributes:
        is_paused: The consumer sets this when it has met an error, and `take` clears it.
        over: Is set when no job is under way, and none will follow.
    """

    def __init__(
        self,
        options: CallOptions,
        shared: SharedArguments,
        items: Iterable[Any],
        chunksize: int | str,
        *,
        ordered: bool = True,
        star: bool = False,
        spreads: bool = False,
    ) -> None:
        self.is_paused = self.is_closed = False
        self.over = background.Latch()
        self._pool, self._name, self._shared, self._ordered = options.pool, options.call.name, shared, ordered
        self._is_auto = chunksize == "auto"
        self._in_chunks = chunksize != 1 and options.terms.timeout is None  # a timeout is for each item
        source = ItemSource(options, items, star=star, spreads=spreads)
        size = chunksize if self._in_chunks and isinstance(chunksize, int) else 1
        self._pace = Pace(size, may_run_far=source.is_sequence)
        scheduler = Scheduler(
            options, spreads, self._pace, self._complete, self._note_chunk if self._in_chunks else None
        )
        self._window = scheduler.window
        self._unstarted = [(source, scheduler)]  # only the threads hold these, and so the environment
        self._is_bounded, self._is_withdrawn, self._has_ended = True, False, False
        self._grace: float | None = None
        self._parts: collections.deque[Part | ItemError | None] = collections.deque()  # None is the end
        self._room = background.Wakeup()
        self._early: dict[int, _Results] = {}  # by their first position, until it is their turn
        self._next = 0
        self._out: queue.SimpleQueue[_Results | None] = queue.SimpleQueue()
        self._held: _Results | None = None
        self._taken, self._finished, self._produced, self._consumed = _Count(), _Count(), _Count(), _Count()
        self._delivered = 0
        self._reader: threading.Thread | None = None

    def start(self) -> None:
        """Take the items on a thread, as they are needed."""
        source, scheduler = self._unstarted.pop()
        background.start("map", contextvars.copy_context().run, self._schedule, scheduler)
        self._reader = background.start("items", contextvars.copy_context().run, self._read, source)

    def start_with_all(self) -> None:
        """Take and capture all the items now."""
        source, scheduler = self._unstarted.pop()
        self._is_bounded = False
        try:
            background.start("map", contextvars.copy_context().run, self._schedule, scheduler)
        except RuntimeError:  # no thread can be had, as at interpreter exit
            self._read(source)
            self._schedule(scheduler)
        else:
            self._read(source)

    # The consumer.

    def take(self, deadline: float | None) -> list[Any] | None:
        """The next results, or None at the end. Raise `WaitTimeout` at the deadline, by `time.monotonic`."""
        self.note_consumed()
        if self.is_paused:
            self.is_paused = False
            self._wake_both()
        while not (self._has_ended or self.is_closed):
            left = WAIT_SLICE if deadline is None else min(WAIT_SLICE, deadline - time.monotonic())
            reader = self._reader if self._taken.units == self._finished.units else None
            try:
                with self._window.waiting(reader) if self._out.empty() else contextlib.nullcontext():
                    self._held = self._out.get(timeout=max(left, 0))
            except queue.Empty:
                if deadline is not None and any(c.job.is_clock_stopped() for c in self._window.jobs.copy()):
                    deadline = max(deadline, time.monotonic()) + WAIT_SLICE
                elif left <= 0:
                    raise WaitTimeout from None
            except KeyboardInterrupt:
                if not background.hand_over_interrupt():
                    raise
            else:
                self._has_ended = self._held is None
                if self._held is not None:
                    values, self._held = self._held.values, self._held._replace(values=[])
                    return values
        return None

    def note_consumed(self) -> None:
        """The consumer has handed out all that it took last."""
        if (held := self._held) is not None:
            self._held = None
            self._consumed.add(held.units, held.nbytes)
            self._wake_both()

    def wait(self) -> None:
        with self._window.waiting():
            while not self.over.wait(WAIT_SLICE):
                pass

    def withdraw(self) -> None:
        """Cancel the items that have not begun. The others still give their results."""
        self._is_withdrawn = True
        self._wake_both()

    def abandon(self, grace: float | None = None) -> None:
        """Have everything canceled. This takes no lock and does not wait, so a finalizer may call it."""
        self._grace, self.is_closed = grace, True
        self._shared.allow_restart()
        self._wake_both()

    def close(self, grace: float | None = None) -> None:
        """`abandon`, and wait until the jobs have been told."""
        self.abandon(grace)
        if not locks.is_holding_any() and self._pool.pid == forks.pid:
            self.over.wait(5.0)  # unless its thread is held up by the user's code
        while not self._out.empty():
            self._out.get()

    def _wake_both(self) -> None:
        self._room.notify()
        self._window.wake()

    # The thread that takes the items.

    def _read(self, source: ItemSource) -> None:
        try:
            while not (source.has_ended or self.is_closed or self.over.is_set):
                if (room := self._room_for_more()) <= 0:
                    with self._window.waiting():
                        self._room.wait(_IDLE_SECONDS)
                elif (part := self._take_part(source, room)) is not None:
                    nbytes = 0 if part.control is None else part.control.job.packer.nbytes
                    self._taken.add(1 if self._in_chunks else len(part.entries), nbytes)
                    self._parts.append(part)
                    self._window.wake()
                    del part
        except BaseException as error:
            source.error = error
        finally:
            failure, source.error = source.error, None
            self._parts.append(None if failure is None else ItemError(failure, of_item=False))
            self._window.wake()
            if self.over.is_set:
                self._drop_parts()
        if failure is not None and not self._is_bounded:  # so this is the caller's own thread
            try:
                raise failure
            finally:
                failure = None

    def _take_part(self, source: ItemSource, room: int) -> Part | None:
        if not self._in_chunks:
            return source.take(room)
        most_bytes, seconds = (
            (_CHUNK_BYTES, JOB_SECONDS) if self._is_auto else (MAX_BYTES_IN_FLIGHT, math.inf)
        )
        return source.take_chunk(self._pace.size, most_bytes, seconds, lambda: self.is_closed)

    def _room_for_more(self) -> int:
        if not self._is_bounded:
            return 4096
        pace, workers, taken = self._pace, self._pool.size, self._taken
        ahead, unfinished = taken.units - self._consumed.units, taken.units - self._finished.units
        nbytes = (
            taken.nbytes - self._finished.nbytes + unfinished * pace.result_bytes + self._unconsumed_bytes()
        )
        if self.is_paused or (ahead > workers and nbytes >= MAX_BYTES_IN_FLIGHT):
            return 0
        busy = 2 if self._in_chunks else max(pace.queued, 4 * pace.size if pace.size > 1 else 0)
        return min(workers * pace.ahead - ahead, workers * busy - unfinished)

    def _unconsumed_bytes(self) -> int:
        return self._produced.nbytes - self._consumed.nbytes

    # The thread that schedules them.

    def _schedule(self, scheduler: Scheduler) -> None:
        ending: ItemError | None = None
        is_all_taken = False
        try:
            while not self.is_closed:
                while self._parts:
                    if isinstance(part := self._parts.popleft(), Part):
                        scheduler.add(part)
                    else:
                        is_all_taken, ending = True, ending or part
                    del part
                if self._pool.closing.is_set or scheduler.stuck is not None:
                    error = functools.partial(self._why_not, scheduler)
                    if not is_all_taken or scheduler.waiting:
                        is_all_taken, ending = True, ending or ItemError(error(), of_item=False)
                    scheduler.fail_waiting(error)
                elif self._is_withdrawn:
                    self._window.cancel(None, only_waiting=True)
                    scheduler.fail_waiting(lambda: CancelledError(f"{self._name} was canceled."))
                while scheduler.waiting and self._may_start(scheduler) and scheduler.start_next():
                    pass
                if is_all_taken and not scheduler.waiting and not self._window.jobs:
                    break
                scheduler.hear(LOOK_SECONDS if scheduler.has_runs else _IDLE_SECONDS)
        except BaseException as error:
            ending = ItemError(error, of_item=False)
        finally:
            try:
                scheduler.close(self._grace)
                self._shared.release()
            finally:
                self._early.clear()
                self.over.set()
                self._drop_parts()
                self._room.notify()
                if ending is not None:
                    self._out.put(_Results([ending], 0, 0))
                self._out.put(None)

    def _may_start(self, scheduler: Scheduler) -> bool:
        """Small items may turn out to have large results, so that even those in hand have to wait."""
        if self.is_paused or self.is_closed:
            return False
        under_way = len(self._window.jobs)
        nbytes = self._unconsumed_bytes() + under_way * self._pace.result_bytes
        if not self._is_bounded or nbytes < MAX_BYTES_IN_FLIGHT:
            return True
        is_awaited = self._consumed.units == self._delivered and scheduler.waiting[0].first <= self._next
        return is_awaited or self._finished.units - self._consumed.units + under_way <= self._pool.size

    def _complete(self, first: int, values: list[Any], argument_bytes: int, result_bytes: int) -> None:
        results: _Results | None = _Results(values, 1 if self._in_chunks else len(values), result_bytes)
        assert results is not None
        self._produced.add(results.units, result_bytes)
        self._finished.add(results.units, argument_bytes)
        if self._ordered:
            self._early[first] = results
            results = self._early.pop(self._next, None)
        while results is not None:
            self._next += len(results.values)
            self._delivered += results.units
            self._out.put(results)
            results = self._early.pop(self._next, None)
        self._room.notify()

    def _note_chunk(self, count: int, seconds: float, result_bytes: int) -> None:
        self._pace.note_chunk(count, seconds, result_bytes, _CHUNK_BYTES if self._is_auto else None)

    def _why_not(self, scheduler: Scheduler) -> BaseException:
        """Why the items that are left cannot run."""
        if scheduler.stuck is not None:
            return copy_error(scheduler.stuck)
        cause = f"The {self._pool.label} exited before {self._name} started"
        return environment_error(f"{cause}. Wait for tasks before calling exit().")

    def _drop_parts(self) -> None:
        """Cancel the jobs that were made too late. Both threads may be at it."""
        with contextlib.suppress(IndexError):
            while True:
                if isinstance(part := self._parts.popleft(), Part) and part.control is not None:
                    part.control.cancel(None)

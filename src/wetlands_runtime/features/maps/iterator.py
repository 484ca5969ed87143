"""`Environment.map`: check its arguments, start a feeder, and hand out the results."""

from __future__ import annotations

import collections
import operator
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from ...calls.options import CallOptions
from ...tasks.state import INTERRUPT_GRACE, WaitTimeout
from .. import progress as bars
from ..items.shared import SharedArguments
from .feeder import Feeder
from .jobs import ItemError

T = TypeVar("T")


class MapIterator(Iterator[T]):
    """An iterator of the results of `Environment.map`.

    An item's error is raised or returned at its place, and iteration may go on after it. Closing or
    dropping the iterator cancels the rest.
    """

    def __init__(
        self,
        options: CallOptions,
        iterable: Iterable[Any],
        args: Any,
        kwargs: Mapping[str, Any] | None,
        *,
        star: bool,
        return_exceptions: bool,
        timeout: float | None,
        ordered: bool,
        chunksize: int | str,
        progress: bool,
    ) -> None:
        self._name, self._total = options.call.name, operator.length_hint(iterable) or None
        self._timeout, self._returns_errors = timeout, return_exceptions
        self._owner: object = options.source  # its workers stay until the last result has been taken
        self._ready: collections.deque[Any] = collections.deque()
        self._plain: collections.deque[T] = collections.deque()  # before those, and quick to hand out
        self._count = 0
        self._turn = threading.RLock()  # for threads that share the iterator; the pool never takes it
        self._bar: Any = None
        shared = SharedArguments(options, args, kwargs, star=star)
        try:
            self._feeder = Feeder(options, shared, iterable, chunksize, ordered=ordered, star=star)
            self._bar = bars.new_bar(options.call.function, self._total) if progress else None
        except BaseException:
            shared.release()
            raise
        try:
            self._feeder.start()
        except BaseException:
            self._close(INTERRUPT_GRACE)
            raise

    def __repr__(self) -> str:
        total = f" of {self._total:,}" if self._total else ""
        given = self._count - len(self._ready) - len(self._plain)
        return f"<map of {self._name}: {given:,}{total} results given{', closed' * self._feeder.is_closed}>"

    def __next__(self) -> T:
        ready = self._ready
        try:
            if self._plain:
                return self._plain.popleft()
            with self._turn:
                if not ready and not self._take():
                    raise StopIteration
                if self._plain:
                    return self._plain.popleft()
                result = ready.popleft()
                if type(result) is ItemError and not (self._returns_errors and result.of_item):
                    self._feeder.is_paused = True
                    raise result.error
                if not ready:
                    self._feeder.note_consumed()
            return result.error if type(result) is ItemError else result  # type: ignore[return-value]
        except BaseException as error:
            if not isinstance(error, Exception) and not self._feeder.is_paused:
                self._close(INTERRUPT_GRACE)
            # A notebook keeps the last traceback, which must not keep the map open, nor close a cycle.
            self = ready = result = None  # type: ignore[assignment]
            raise

    def close(self) -> None:
        """Take no more items, and cancel the tasks that have not finished."""
        self._close(None)

    def _take(self) -> bool:
        try:
            results = self._feeder.take(None if self._timeout is None else time.monotonic() + self._timeout)
        except WaitTimeout:
            text = f"map had no result within {self._timeout} s. Its tasks are still running."
            raise WaitTimeout(text) from None
        if results is None:
            self.close()
            return False
        split = 0 if ItemError in map(type, results) else -1
        self._ready += results[split:]
        self._plain += results[:split]
        self._count += len(results)
        if self._bar is not None:
            self._bar.update(len(results))
        return True

    def _close(self, grace: float | None) -> None:
        self._feeder.close(grace)
        self._count, self._owner = self._count - len(self._ready) - len(self._plain), None
        self._ready.clear()
        self._plain.clear()
        if self._bar is not None:
            self._bar.close()

    def __del__(self) -> None:
        if hasattr(self, "_feeder") and not self._feeder.is_closed:
            self._feeder.abandon()

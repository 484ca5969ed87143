"""Deliver a task's events without letting a listener hold up the pool.

Each listener has its own queue and its own thread. A listener that falls far behind misses updates, but
never the latest update, and never the start or the end.
"""

from __future__ import annotations

import collections
from typing import Callable

from wetlands_transfer.engine import locks

from .. import background
from .status import Progress, TaskEventType

_MAX_BACKLOG = 1000


class EventQueue:
    """The events that one listener has yet to hear, each with the progress at its time.

    Args:
        on_arrival: Is called when there is something to `take` again.
    """

    def __init__(self, on_arrival: Callable[[], object]) -> None:
        self._on_arrival = on_arrival
        self._lock = locks.Lock()
        self._events: collections.deque[tuple[TaskEventType, Progress]] = collections.deque()
        self._is_taken_from = False

    def put(self, kind: TaskEventType, progress: Progress) -> None:
        with self._lock:
            if len(self._events) >= _MAX_BACKLOG and kind is TaskEventType.UPDATE:
                self._events.pop()
            self._events.append((kind, progress))

    def announce(self) -> None:
        """Call after `put`, outside the task's lock."""
        with self._lock:
            is_news = bool(self._events) and not self._is_taken_from
            self._is_taken_from = self._is_taken_from or is_news
        if is_news:
            self._on_arrival()

    def take(self) -> tuple[TaskEventType, Progress] | None:
        with self._lock:
            self._is_taken_from = bool(self._events)
            return self._events.popleft() if self._events else None


class Listener:
    """A function that hears a task's events on a thread of its own, from the first event to the last.

    Attributes:
        done: Set once it has heard the end, or has been removed.
    """

    def __init__(self, hear: Callable[[TaskEventType, Progress], object]) -> None:
        self.done = background.Latch()
        self.events = EventQueue(self._wake)
        self._hear: Callable[[TaskEventType, Progress], object] | None = hear
        self._arrival = background.Wakeup()
        self._has_thread = False

    def stop(self) -> None:
        self._hear = None  # which refers to the task
        self.done.set()
        self._arrival.notify()

    def _wake(self) -> None:
        if self._has_thread:
            return self._arrival.notify()
        try:
            self._has_thread = True
            background.start("listener", self._run)
        except RuntimeError:  # no thread can be had, as at interpreter exit
            self._has_thread = False
            self._hear_all()

    def _run(self) -> None:
        while not self.done.is_set:
            self._hear_all()
            self._arrival.wait(None)

    def _hear_all(self) -> None:
        while (event := self.events.take()) is not None:
            if (hear := self._hear) is not None:
                hear(*event)
            if event[0] not in (TaskEventType.STARTED, TaskEventType.UPDATE):
                self.stop()

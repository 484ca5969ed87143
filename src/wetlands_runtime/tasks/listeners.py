"""Deliver a task's events without letting a listener hold up the pool.

Each listener has its own queue, and a thread for as long as that has anything in it. A listener that
falls far behind misses updates, but never the latest one, and never the start or the end.
"""

from __future__ import annotations

import collections
import logging
import threading
from typing import TYPE_CHECKING, Callable

from .. import background
from .state import Progress, TaskEventType

if TYPE_CHECKING:
    from .task import TaskEvent

_log = logging.getLogger("wetlands_runtime")
_MAX_BACKLOG = 1000

# While a listener runs, `as_of` holds its event and the progress at the time of that event.
delivery = threading.local()


class Mailbox:
    """The events that one listener has yet to hear. `wake` is called when the first one arrives."""

    def __init__(self, wake: Callable[[], object]) -> None:
        self._wake = wake
        self._lock = threading.Lock()
        self._events: collections.deque[tuple[TaskEvent, Progress]] = collections.deque()
        self._awake = False

    def put(self, event: TaskEvent, progress: Progress) -> None:
        with self._lock:
            if len(self._events) >= _MAX_BACKLOG and event.type is TaskEventType.UPDATE:
                self._events.pop()
            self._events.append((event, progress))

    def ring(self) -> None:
        """Call after `put`, outside the task's lock."""
        with self._lock:
            wake = bool(self._events) and not self._awake
            self._awake = self._awake or wake
        if wake:
            self._wake()

    def take(self) -> tuple[TaskEvent, Progress] | None:
        """The next event. After None, `wake` is called again when there is more."""
        with self._lock:
            self._awake = bool(self._events)
            return self._events.popleft() if self._events else None


class Listener:
    """Attributes:
    done: Set once the callback has heard the end, or has been removed.
    """

    def __init__(self, callback: Callable[[TaskEvent], object]) -> None:
        self.callback = callback
        self.done = threading.Event()
        self.mailbox = Mailbox(lambda: background.run_soon("listener", self._run))

    def _run(self) -> None:
        while (letter := self.mailbox.take()) is not None:
            event = letter[0]
            if not self.done.is_set():
                delivery.as_of = letter
                call_listener(self.callback, event)
                delivery.as_of = None
            if event.type not in (TaskEventType.STARTED, TaskEventType.UPDATE):
                self.done.set()


def call_listener(callback: Callable[[TaskEvent], object], event: TaskEvent) -> None:
    try:
        callback(event)
    except (Exception, SystemExit):
        _log.exception("A listener raised on the %s event of %r", event.type.name, event.task)

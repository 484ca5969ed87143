"""Take a worker's lines to the program's log handlers, on a thread that nothing else depends on.

A handler is the user's code. It may be slow, wait for the very thread that waits for a call, or stop the
environment. So others wait for the handlers only while those make progress, and while nobody is in a hurry.
"""

from __future__ import annotations

import contextlib
import functools
import logging
import queue
import threading
import time
from typing import Callable

from wetlands_transfer.engine import warn_once

from .. import background
from . import log_from_worker

_STUCK_SECONDS = 1.0  # a handler that has had one line for so long is not waited for
_MAX_BACKLOG = 1000  # beyond so many lines, the worker is held back
_MAX_KEPT = 100_000  # beyond so many, which takes a handler that is stuck, lines are dropped


class LogDelivery:
    """The lines of one slot's workers that the handlers have yet to get.

    Attributes:
        is_hurried: Says whether the worker is being stopped or has gone, so that its lines get only a moment.
    """

    def __init__(self, environment: str, worker: int) -> None:
        self.is_hurried: Callable[[], bool] = bool
        self._log = functools.partial(log_from_worker, env=environment, worker=worker)
        self._lines: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None
        self._given = self._delivered = 0
        self._busy_since: float | None = None
        self._is_closed = False

    def emit(self, level: int, text: str, target: str, source: str, logger: str = "") -> None:
        """Log a line. Its `source` is "stdout", "stderr" or "log"."""
        self.put(functools.partial(self._log, level, text, target=target, stream=source, logger=logger))

    def warn_once(self, topic: str, text: str) -> None:
        self.put(functools.partial(warn_once, topic, text))

    def put(self, deliver: Callable[[], object]) -> None:
        """Have a function called that logs something, after those that came before it."""
        with self._changed:
            if self._thread is None and not self._is_closed:
                with contextlib.suppress(RuntimeError):  # the interpreter is exiting
                    self._thread = background.start("log", self._run)
            is_served, backlog = self._thread is not None and not self._is_closed, self._backlog()
            if is_served and backlog <= _MAX_KEPT:
                self._given += 1
                self._lines.put(deliver if backlog < _MAX_KEPT else _say_dropped)
        if not is_served:
            _deliver(deliver)
        elif backlog > _MAX_BACKLOG:
            self._wait(self._given - _MAX_BACKLOG // 2, self.is_hurried)

    def flush(self) -> None:
        """Wait until the handlers have had all the lines so far."""
        if self._delivered != self._given:
            deadline = time.monotonic() + _STUCK_SECONDS
            self._wait(self._given, lambda: self.is_hurried() and time.monotonic() > deadline)

    def close(self, seconds: float) -> None:
        """Wait so long at most for the last lines. The thread ends when it has delivered them."""
        with self._changed:
            self._is_closed = True
            self._lines.put(None)
        deadline = time.monotonic() + seconds
        self._wait(self._given, lambda: time.monotonic() > deadline)

    def _backlog(self) -> int:
        return self._given - self._delivered

    def _wait(self, count: int, gives_up: Callable[[], bool]) -> None:
        with self._changed:
            while self._delivered < count and threading.current_thread() is not self._thread:
                since = self._busy_since
                if gives_up() or (since is not None and time.monotonic() - since > _STUCK_SECONDS):
                    return
                self._changed.wait(background.WAIT_SLICE)

    def _run(self) -> None:
        while (deliver := self._lines.get()) is not None:
            self._busy_since = time.monotonic()
            _deliver(deliver)
            with self._changed:
                self._busy_since = None
                self._delivered += 1
                if self._backlog() in (0, _MAX_BACKLOG // 2):
                    self._changed.notify_all()


def _deliver(deliver: Callable[[], object]) -> None:
    with contextlib.suppress(BaseException):  # a filter or a handler of the user's
        deliver()


def _say_dropped() -> None:
    logging.getLogger("wetlands_runtime").warning(
        "Some of a worker's output was dropped, because a log handler was %s lines behind.", f"{_MAX_KEPT:,}"
    )

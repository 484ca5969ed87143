"""Notice a call that can only wait for ever, because open streams hold every worker.

A paused stream moves only when its consumer asks. So nothing will, if each consumer is itself waiting
for a worker, or has ended. A stream may be on its way to another thread, which we cannot see: the
verdict comes only when nothing has changed for a while.
"""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

PATIENCE_SECONDS = 2.0
_FRESH_SECONDS = 0.5  # waiters report several times as often


class Waiter(NamedTuple):
    """A thread, or one asyncio task on it."""

    thread: threading.Thread
    coroutine: Any

    @classmethod
    def current(cls) -> Waiter:
        asyncio = sys.modules.get("asyncio")
        loop = asyncio and asyncio._get_running_loop()
        return cls(threading.current_thread(), asyncio.current_task() if asyncio and loop else None)


class Waiters:
    """A list of who has been waiting for a worker, and since when. The pool's lock guards it."""

    def __init__(self) -> None:
        self._seen: dict[Waiter, tuple[float, float]] = {}  # first and last report

    def are_stuck(self, waiter: Waiter, consumers: Sequence[tuple[Waiter, float]]) -> bool:
        """Take a report from `waiter`, given each stream's consumer and when it last asked for anything."""
        now = time.monotonic()
        self._seen = {other: times for other, times in self._seen.items() if now - times[1] < _FRESH_SECONDS}
        since = self._seen.get(waiter, (now, now))[0]
        self._seen[waiter] = (since, now)
        if now - max(since, *(asked for _, asked in consumers)) < PATIENCE_SECONDS:
            return False
        return all(self._cannot_move(other) for other, _ in consumers)

    def _cannot_move(self, other: Waiter) -> bool:
        blocked = other in self._seen or Waiter(other.thread, None) in self._seen
        return (
            blocked or not other.thread.is_alive() or (other.coroutine is not None and other.coroutine.done())
        )

"""The host's sends, which never wait for a worker. A frozen worker could otherwise delay its own kill."""

from __future__ import annotations

import collections
import contextlib
import queue
from collections.abc import Sequence
from typing import Any, Callable

from .. import background


class Outbox:
    """The frames that did not fit in a socket, and the thread that writes them in order.

    Attributes:
        frames: The pieces of each, until the last has been written.
    """

    def __init__(self, write: Callable[[Sequence[Any]], None]) -> None:
        self.frames: collections.deque[Sequence[Any]] = collections.deque()
        self._has_more: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._thread = background.start("sender", self._run, write)

    def put(self, pieces: Sequence[Any]) -> None:
        self.frames.append(pieces)
        self._has_more.put(True)

    def close(self) -> None:
        """The socket has been shut, so the thread is not held up."""
        self._has_more.put(False)
        self._thread.join()

    def _run(self, write: Callable[[Sequence[Any]], None]) -> None:
        while self._has_more.get():
            while self.frames:
                with contextlib.suppress(OSError):  # whoever receives will notice
                    write(self.frames[0])
                self.frames.popleft()

"""Turn what a worker writes to a pipe into log records."""

from __future__ import annotations

import collections
import os
import re
import select
import sys
import threading
from typing import IO, Callable

from .. import background
from ..worker.main import TARGET_MARK

_MAX_LINE = 1 << 16
_LINE_END = re.compile(rb"\r\n?|\n")


class OutputReader:
    """A thread that reads until the pipe ends, so that a worker never blocks on it.

    Args:
        emit: Is called with each line, and the target that was running when it was written.

    Attributes:
        holding: Whether it may have read text that it has not emitted yet.
    """

    def __init__(self, pipe: IO[bytes], emit: Callable[[str, str], None]) -> None:
        self.holding = False
        self._pipe = pipe
        self._emit = emit
        self._lock = threading.Lock()
        self._partial = b""
        self._target = ""
        self._stopping = False
        self._last_lines: collections.deque[str] = collections.deque(maxlen=30)
        if sys.platform != "win32":
            os.set_blocking(pipe.fileno(), False)
        self._thread = background.start("output", self._run)

    def flush(self) -> None:
        """Log all that has been written so far. Not for Windows, where the read would wait."""
        with self._lock:
            if not self._pipe.closed:
                self._feed(self._pipe.read(_MAX_LINE) or b"")
                self._end_line()
                self.holding = False

    def finish(self) -> str:
        """Read to the end, and return the last lines. A process that escaped may keep the pipe open."""
        self._stopping = True
        self._thread.join(2)
        with self._lock:
            return "\n".join(self._last_lines)

    def _run(self) -> None:
        with self._pipe:
            while self._read():
                pass
            with self._lock:
                self._end_line()
                self._pipe.close()

    def _read(self) -> bool:
        if sys.platform == "win32":
            data = self._pipe.read(_MAX_LINE)
            with self._lock:
                self._feed(data)
        else:
            poll = select.poll()
            poll.register(self._pipe, select.POLLIN)
            if not poll.poll(1000):
                return not self._stopping
            with self._lock:
                self.holding = True
                data = self._pipe.read(_MAX_LINE)  # None if `flush` came first
                self._feed(data or b"")
                self.holding = bool(self._partial)
        return data != b""

    def _feed(self, data: bytes) -> None:
        if data:
            *lines, self._partial = _LINE_END.split(self._partial + data)
            for line in lines:
                self._line(line)
            if len(self._partial) > _MAX_LINE:
                self._end_line()

    def _end_line(self) -> None:
        if self._partial:
            line, self._partial = self._partial, b""
            self._line(line)

    def _line(self, line: bytes) -> None:
        line, marked, target = line.partition(TARGET_MARK)
        if line:
            text = line.decode("utf-8", "replace")
            self._last_lines.append(text[-1000:])
            self._emit(text, self._target)
        if marked:
            self._target = target.decode("utf-8", "replace")

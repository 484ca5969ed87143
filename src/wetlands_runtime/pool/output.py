"""Turn what a worker writes to a pipe into log records."""

from __future__ import annotations

import collections
import os
import re
import select
import sys
import threading
import time
from typing import IO, Callable

from .. import background
from ..worker.main import TARGET_MARK

if sys.platform == "win32":
    import _winapi
    import msvcrt

_MAX_LINE = 1 << 16
_LONGEST_PAUSE = 0.05  # seconds between two looks into a silent pipe, on Windows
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
        self._pause = 0.0
        self._last_lines: collections.deque[str] = collections.deque(maxlen=30)
        if sys.platform != "win32":
            os.set_blocking(pipe.fileno(), False)
        self._thread = background.start("output", self._run)

    def flush(self) -> None:
        """Log all that has been written so far."""
        with self._lock:
            if not self._pipe.closed:
                self._feed(self._take() or b"")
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
            time.sleep(self._pause)  # a read that waits would hold up every look that `flush` takes
        else:
            poll = select.poll()
            poll.register(self._pipe, select.POLLIN)
            poll.poll(1000)
        with self._lock:
            self.holding = True
            data = self._take()
            self._feed(data or b"")
            self.holding = bool(self._partial)
        self._pause = 0.0 if data else min(2 * self._pause + 0.0005, _LONGEST_PAUSE)
        return not self._stopping if data is None else data != b""

    def _take(self) -> bytes | None:
        """What is in the pipe now: None if that is nothing, and no bytes at its end."""
        if sys.platform == "win32":
            try:
                if not _winapi.PeekNamedPipe(msvcrt.get_osfhandle(self._pipe.fileno()))[0]:
                    return None
            except BrokenPipeError:
                return b""
        return self._pipe.read(_MAX_LINE)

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

"""Turn what a worker writes to a pipe into log records."""

from __future__ import annotations

import os
import select
import sys
import threading
import time
from typing import IO

from .. import background
from .lines import MAX_LINE, EmitLine, LineSplitter

if sys.platform == "win32":
    import _winapi
    import msvcrt

_LONGEST_PAUSE = 0.05  # seconds between two looks into a silent pipe, on Windows


class OutputReader:
    """A thread that reads until the pipe ends, so that a worker never blocks on it.

    Attributes:
        holding: Whether it may have read text that it has not emitted yet.
    """

    def __init__(self, pipe: IO[bytes], emit: EmitLine) -> None:
        self.holding = False
        self._pipe = pipe
        self._lines = LineSplitter(emit)
        self._lock = threading.Lock()
        self._stopping = False
        self._pause = 0.0
        if sys.platform != "win32":
            os.set_blocking(pipe.fileno(), False)
        self._thread = background.start("output", self._run)

    def flush(self) -> None:
        """Log all that has been written so far."""
        with self._lock:
            if not self._pipe.closed:
                self._lines.feed(self._take() or b"")
                self._lines.flush()
                self.holding = False

    def finish(self) -> str:
        """Read to the end, and return the last lines. A process that escaped may keep the pipe open."""
        self._stopping = True
        self._thread.join(2)
        with self._lock:
            return "\n".join(self._lines.last_lines)

    def _run(self) -> None:
        with self._pipe:
            while self._read():
                pass
            with self._lock:
                self._lines.flush()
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
            self._lines.feed(data or b"")
            self.holding = self._lines.is_holding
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
        return self._pipe.read(MAX_LINE)

"""Turn what a worker writes to a pipe into log records."""

from __future__ import annotations

import os
import re
import select
import sys
import threading
import time
from typing import IO

from .. import background
from ..hooks import STACK_SIGNAL
from .lines import MAX_LINE, EmitLine, LineSplitter
from .marks import STACKS_END_MARK

if sys.platform == "win32":
    import _winapi
    import msvcrt

_LONGEST_PAUSE = 0.05  # seconds between two looks into a silent pipe, on Windows
_STACKS_SECONDS = 1.0  # the longest wait for a worker's stacks
_QUIET_SECONDS = 0.2
_STACK_LINE = re.compile(rb".*\(most recent call first\):\r?\n(?:  .*\n)*")


class OutputReader:
    """A thread that reads until the pipe ends, so that a worker never blocks on it.

    Args:
        until: A descriptor that becomes readable when the reading is to stop, though the pipe goes on.

    Attributes:
        holding: Whether it may have read text that it has not emitted yet.
    """

    def __init__(self, pipe: IO[bytes], emit: EmitLine, until: int | None = None) -> None:
        self.holding = False
        self._until = until
        self._pipe = pipe
        self._lines = LineSplitter(emit)
        self._lock = threading.Lock()
        self._stopping = False
        self._pause = 0.0
        self._diverted: bytearray | None = None
        if sys.platform != "win32":
            os.set_blocking(pipe.fileno(), False)
        self._thread = background.start("output", self._run)

    def flush(self) -> None:
        """Log all that has been written so far."""
        with self._lock:
            if not self._pipe.closed:
                self._feed(self._take() or b"")
                self._lines.flush()
                self.holding = False

    def stacks_of(self, pid: int) -> str:
        """Have the process write its stacks to this pipe, and return them. They are not logged."""
        diverted = self._diverted = bytearray()
        try:
            if _ask_for_stacks(pid):
                self._wait_for_stacks(diverted)
        finally:
            self._diverted = None
        text = bytes(diverted).replace(STACKS_END_MARK, b"")
        if self._lock.acquire(timeout=_QUIET_SECONDS):  # a log handler that is stuck must not hold up a kill
            try:
                self._lines.feed(_STACK_LINE.sub(b"", text))
            finally:
                self._lock.release()
        return text.decode("utf-8", "replace")

    def _wait_for_stacks(self, diverted: bytearray) -> None:
        """The end is not marked while native code holds the GIL."""
        began = time.monotonic()
        size, grown_at = 0, began
        while STACKS_END_MARK not in diverted and (now := time.monotonic()) - began < _STACKS_SECONDS:
            if len(diverted) > size:
                size, grown_at = len(diverted), now
            elif now - grown_at > _QUIET_SECONDS and b"(most recent call first)" in diverted:
                return
            time.sleep(0.005)

    def _feed(self, data: bytes) -> None:
        diverted = self._diverted
        self._lines.feed(data) if diverted is None else diverted.extend(data)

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
            if self._until is not None:
                poll.register(self._until, select.POLLIN)
            if self._until in dict(poll.poll(1000)):
                return False
        with self._lock:
            self.holding = True
            data = self._take()
            self._feed(data or b"")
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


def _ask_for_stacks(pid: int) -> bool:
    if sys.platform == "win32":
        from .stack_event import ask

        ask(pid)
        return True
    try:
        os.kill(pid, STACK_SIGNAL)
    except OSError:
        return False
    return bool(STACK_SIGNAL)

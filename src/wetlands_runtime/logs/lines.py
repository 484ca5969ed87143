"""Cut a worker's output into lines, of which a progress bar makes only a few. There is no I/O here.

Text that a terminal would draw over is *passing*: it ends in a lone carriage return, or it belongs to nested
bars, which move the cursor up. The latest of it is shown at growing intervals, and when nothing replaces it.
"""

from __future__ import annotations

import collections
import json
import re
import time
from typing import Callable

from .marks import RECORD_MARK, TARGET_MARK

MAX_LINE = 1 << 16
_LINE_END = re.compile(rb"(\r*\n|\r(?=[^\r\n]))")
_CURSOR_UP = b"\x1b[A"
_FIRST_PAUSE = 2.0
_LONGEST_PAUSE = 60.0

# Is called with a line, the target that was running, and for a log record its level and its logger's name.
EmitLine = Callable[[str, str, "tuple[int, str] | None"], None]


class LineSplitter:
    """One stream's unfinished line and its last few.

    Attributes:
        last_lines: For the error that tells of a death.
    """

    def __init__(self, emit: EmitLine) -> None:
        self.last_lines: collections.deque[str] = collections.deque(maxlen=30)
        self._emit = emit
        self._partial = b""
        self._target = ""
        self._passing = b""
        self._redraws = False  # whether the unfinished line is drawn over other text
        self._is_nested = False
        self._pause = _FIRST_PAUSE
        self._due: float | None = None

    @property
    def is_holding(self) -> bool:
        return bool(self._partial or self._passing)

    def feed(self, data: bytes) -> None:
        *parts, self._partial = _LINE_END.split(self._partial + data)
        for line, end in zip(parts[::2], parts[1::2]):
            self._line(line.rstrip(b"\r"), is_ended=end != b"\r")
        if len(self._partial) > MAX_LINE:
            line, self._partial = self._partial, b""
            self._line(line, is_ended=True)

    def flush(self) -> None:
        """Show what is held back, but for a record that is still being written."""
        if self._partial and RECORD_MARK not in self._partial:
            line, self._partial = self._partial.rstrip(b"\r"), b""
            self._line(line, is_ended=True)
        self._show_passing()
        self._redraws = self._is_nested = False
        self._pause, self._due = _FIRST_PAUSE, None

    def _line(self, line: bytes, *, is_ended: bool) -> None:
        line, is_record, record = line.partition(RECORD_MARK)
        line, is_target, target = line.partition(TARGET_MARK)
        redraws, moves_up = self._redraws, _CURSOR_UP in line
        self._is_nested = self._is_nested or moves_up
        line = line.replace(_CURSOR_UP, b"")
        is_blank = not line.strip()
        # After a line has been wiped, as tqdm.write does, what follows is meant to stay.
        self._redraws = not is_ended and (moves_up or not (redraws and line and is_blank))
        if not is_ended or (redraws and (self._is_nested or is_record)) or moves_up:
            if line:
                self._pass(b"" if is_blank else line)
        elif line:
            self._passing = b"" if redraws else self._passing
            self._show_passing()
            self._show(line)
        elif not is_record and not self._is_nested:
            self._show_passing()
        if is_target:
            self._show_passing()
            self._target = target.decode("utf-8", "replace")
        if is_record:
            self._show_record(record)

    def _pass(self, line: bytes) -> None:
        self._passing, now = line, time.monotonic()
        if self._due is None:
            self._due = now + self._pause
        elif line and now >= self._due:
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            self._due = now + self._pause
            self._show_passing()

    def _show_passing(self) -> None:
        line, self._passing = self._passing, b""
        if line:
            self._show(line)

    def _show_record(self, line: bytes) -> None:
        try:
            level, name, text = json.loads(line)
        except ValueError:  # another process wrote into the middle of it
            return self._show(line)
        self.last_lines.append(text[-1000:])
        self._emit(text, self._target, (level, name))

    def _show(self, line: bytes) -> None:
        text = line.decode("utf-8", "replace")
        self.last_lines.append(text[-1000:])
        self._emit(text, self._target, None)

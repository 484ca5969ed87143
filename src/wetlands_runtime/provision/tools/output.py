"""Where a tool writes, and how we read it while it runs."""

from __future__ import annotations

import contextlib
import os
import re
import select
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

_POLL_SECONDS = 0.05
_ROWS, _COLUMNS = 200, 200
_SELECTABLE = 1024  # select() takes no higher descriptor
_ESCAPE = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")


class Text(NamedTuple):
    """A line of output, or one drawing of a tool's progress bars, which the next drawing replaces."""

    text: str
    is_drawing: bool = False


class ToolOutput(Protocol):
    """A place for a tool's output and errors."""

    descriptor: int

    def read(self, process: subprocess.Popen[bytes]) -> list[Text]:
        """Wait a moment, and return what is new. That is all the rest once `process` has a returncode."""


@contextlib.contextmanager
def opened(folder: Path, *, as_terminal: bool) -> Iterator[ToolOutput]:
    """A file in `folder`; or a terminal, if that is asked for and the system has one to give."""
    with contextlib.ExitStack() as stack:
        output: ToolOutput | None = None
        if as_terminal and sys.platform != "win32":
            with contextlib.suppress(OSError):
                ends = os.openpty()
                for end in ends:
                    stack.callback(os.close, end)
                output = _Terminal(*ends) if ends[0] < _SELECTABLE else None
        log = folder / "output"
        yield output or _File(stack.enter_context(log.open("ab")), stack.enter_context(log.open("rb")))


class _File:
    """Unlike a pipe, a file lets a server that the tool has left running go on writing."""

    def __init__(self, writer: BinaryIO, reader: BinaryIO) -> None:
        self.descriptor = writer.fileno()
        self._reader = reader

    def read(self, process: subprocess.Popen[bytes]) -> list[Text]:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_POLL_SECONDS)
        reader = self._reader
        size = os.fstat(reader.fileno()).st_size
        start = reader.tell() if reader.tell() <= size else 0  # `> /dev/stderr` empties the file
        reader.seek(start)
        data = reader.read(size - start)
        is_last = process.returncode is not None
        end = len(data) if is_last else max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        reader.seek(start + end)
        return [Text(line.decode("utf-8", "replace")) for line in data[:end].splitlines()]


if sys.platform != "win32":

    class _Terminal:
        """A pseudo-terminal. uv tells the bytes of a download only to a terminal."""

        def __init__(self, ours: int, theirs: int) -> None:
            import fcntl
            import struct
            import termios
            import tty

            self.descriptor = theirs
            self._ours = ours
            self._unfinished = b""
            tty.setraw(theirs)  # so that a carriage return always ends a drawing, and never a line
            fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", _ROWS, _COLUMNS, 0, 0))

        def read(self, process: subprocess.Popen[bytes]) -> list[Text]:
            is_last = process.poll() is not None
            data = self._unfinished
            while select.select([self._ours], [], [], _POLL_SECONDS)[0]:  # macOS cannot poll a terminal
                data += os.read(self._ours, 1 << 16)
                if not is_last:
                    break
            *pieces, self._unfinished = re.split(rb"(?<=[\r\n])", data + b"\n" * is_last)
            return [_plain(piece.decode("utf-8", "replace")) for piece in pieces]


def _plain(piece: str) -> Text:
    text = _ESCAPE.sub("", piece)
    if piece.endswith("\r"):
        return Text(text, is_drawing=True)
    # A warning can follow a drawing at once. Each row of a drawing is filled up with spaces.
    return Text(text if text == piece else re.split(r" {60,}(?=\S)", text)[-1])

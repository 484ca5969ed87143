"""All that one worker process prints and logs."""

from __future__ import annotations

import functools
import logging
import select
import sys
from typing import IO, Callable

from .pipes import OutputReader

# Is called with the level, the text, the target, the source's name, and a log record's logger or else "".
Emit = Callable[[int, str, str, str, str], None]


class WorkerOutput:
    """The readers of its standard output and standard error. `until` is as for `OutputReader`."""

    def __init__(self, stdout: IO[bytes], stderr: IO[bytes], emit: Emit, until: int | None = None) -> None:
        if sys.platform != "win32":
            self._pipes = select.poll()
            for pipe in (stdout, stderr):
                self._pipes.register(pipe, select.POLLIN)
        self._stdout = OutputReader(stdout, functools.partial(_on_line, emit, "stdout"), until)
        self._stderr = OutputReader(stderr, functools.partial(_on_line, emit, "stderr"), until)
        self.stacks_of = self._stderr.stacks_of

    def flush(self) -> None:
        """Emit all that it has written so far."""
        # One look at both pipes, then at what the pumps have taken out of them: most tasks print nothing.
        if sys.platform == "win32" or self._pipes.poll(0) or self._stdout.holding or self._stderr.holding:
            self._stdout.flush()
            self._stderr.flush()

    def finish(self) -> str:
        """Read to the end. Return the last lines of standard error, as the end of an error's message."""
        self._stdout.finish()
        last_words = self._stderr.finish()
        return f"\nIts last stderr:\n{last_words}" if last_words else ""


def _on_line(emit: Emit, source: str, text: str, target: str, record: tuple[int, str] | None) -> None:
    if record is not None:
        emit(record[0], text, target, "log", record[1])
    else:
        emit(logging.INFO if source == "stdout" else logging.WARNING, text, target, source, "")

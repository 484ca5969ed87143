"""The host's prompt as a worker sees it: a file that pdb writes to and reads from."""

from __future__ import annotations

import itertools
import linecache
import os
from types import CodeType
from typing import Any

from ...wire.protocol import Message
from ...worker.running_task import RunningTask
from .messages import END_OF_INPUT, INTERRUPTED, LINE, NOBODY, Halted, Resumed, Typed, WantsLine, WantsSource

_MAX_OUTPUT = 1 << 20  # characters, for one command
_numbers = itertools.count(1)


class Dismissal(BaseException):
    """The end of a stop that no command has ended. pdb lets it pass, since it is no `Exception`.

    Its argument is `INTERRUPTED` or `NOBODY`, or None if the task has been asked to stop.
    """


class RemotePrompt:
    """One thread's line to the host's prompt.

    Attributes:
        is_open: Whether the thread is stopped now.
    """

    encoding = "utf-8"

    def __init__(self, task: RunningTask) -> None:
        self.task = task
        self.is_open = False
        self._number = 0
        self._output: list[str] = []
        self._fetched: dict[CodeType, str] = {}

    def open(self, code: CodeType, line: int, *, is_post_mortem: bool = False) -> None:
        """Stop the task's clock, and wait until the prompt is this thread's."""
        if not self.is_open:
            self.is_open, self._number = True, next(_numbers)
            self._ask(Halted(self._number, f"line {line} of {code.co_filename}", is_post_mortem))

    def close(self, *, is_stepping: bool = False) -> None:
        if self.is_open:
            self.is_open = False
            self.task.send(Resumed(self._number, self._take_output(), is_stepping))

    def fetch_source(self, code: CodeType) -> None:
        """Give linecache the text of code whose file is not here, such as a notebook's cell."""
        name = code.co_filename
        if self.task.worker.is_process and not os.path.exists(name):
            if code not in self._fetched:
                request = WantsSource(self._number, name, code.co_name, code.co_firstlineno)
                self._fetched[code] = self._ask(request).text
            if lines := [f"{line}\n" for line in self._fetched[code].split("\n")[:-1]]:
                for spelling in (name, os.path.normcase(os.path.abspath(name))):  # pdb uses both
                    linecache.cache[spelling] = (0, None, lines, name)

    def write(self, text: str) -> int:
        self._output.append(text)
        return len(text)

    def flush(self) -> None:
        """The output goes with the next request for a line."""

    def isatty(self) -> bool:
        return False

    def readline(self) -> str:
        answer = self._ask(WantsLine(self._number, self._take_output()))
        return "" if answer.kind == END_OF_INPUT else f"{answer.text}\n"

    def _take_output(self) -> str:
        text, self._output = "".join(self._output), []
        if len(text) > _MAX_OUTPUT:
            left_out = f"\n[{len(text) - _MAX_OUTPUT:,} characters are left out]\n"
            return text[: _MAX_OUTPUT // 2] + left_out + text[-_MAX_OUTPUT // 2 :]
        return text

    def _ask(self, message: Message) -> Any:
        task, number = self.task, self._number
        task.send(message)
        frame = task.connection.take(
            task.id, lambda each: type(each) is Typed and each.number == number, lambda: not task.is_open
        )
        if frame is None:  # a thread may outlast its task
            raise Dismissal(None if task.is_open else NOBODY)
        if frame.message.kind in (INTERRUPTED, NOBODY):
            raise Dismissal(frame.message.kind)
        assert frame.message.kind in (LINE, END_OF_INPUT)
        return frame.message

"""Where the host asks a person for a debugger's commands: in a notebook, or at a terminal.

- Every wait for a line can be given up, since its call may be canceled meanwhile.
- No console takes what is typed for another reader, such as a REPL or a cell's own `input()`.
"""

from __future__ import annotations

import abc
import builtins
import contextlib
import sys
import threading
import time
from types import FrameType
from typing import Any, Callable, Optional

from ...background import WAIT_SLICE, Latch, interrupt_takers
from .messages import END_OF_INPUT, INTERRUPTED, LINE
from .terminal import Terminal

Answer = Optional[tuple[str, str]]  # the kind and the text of a `Typed`

_SETTLE_SECONDS = 0.2  # a cell or a statement that has only submitted the task is over by then
_READERS = ("prompt_toolkit", "_pyrepl")


class PromptConsole(abc.ABC):
    """A place to show text and to read lines."""

    @abc.abstractmethod
    def has_person(self) -> bool:
        """Whether there is any hope of an answer."""

    @abc.abstractmethod
    def is_taken(self) -> bool:
        """Whether we cannot ask at this moment."""

    @abc.abstractmethod
    def write(self, text: str) -> None: ...

    @abc.abstractmethod
    def read_line(self, prompt: str, gives_up: Callable[[], bool]) -> str | None:
        """None if it has given up. It may raise `EOFError` and `KeyboardInterrupt`."""

    def is_free(self) -> bool:
        if _is_interactive() and not self.is_taken():
            time.sleep(_SETTLE_SECONDS)
        return not self.is_taken()

    def read(self, prompt: str, is_over: Callable[[], bool]) -> Answer:
        """None if the stop is over, or somebody else needs the console."""
        last_error, handed_over = getattr(sys, "last_value", None), Latch()

        def is_interrupted() -> bool:
            """An interactive program's own thread gets the interrupt. Outside our waits, it is an error."""
            error = getattr(sys, "last_value", None)
            return handed_over.is_set or (error is not last_error and type(error) is KeyboardInterrupt)

        if _is_interactive():
            interrupt_takers.append(handed_over.set)
        try:
            line = self.read_line(prompt, lambda: is_over() or is_interrupted() or self.is_taken())
        except EOFError:
            return END_OF_INPUT, ""
        except KeyboardInterrupt:
            return INTERRUPTED, ""
        finally:
            interrupt_takers.clear()
        if line is not None:
            return LINE, line
        return (INTERRUPTED, "") if is_interrupted() else None


class _NotebookConsole(PromptConsole):
    """A Jupyter kernel, which can ask only while a cell runs."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def has_person(self) -> bool:
        return bool(self._kernel._allow_stdin)  # not under nbconvert or papermill

    def is_taken(self) -> bool:
        is_in_cell = getattr(builtins.input, "__self__", None) is self._kernel
        return not is_in_cell or any(frame.f_code.co_name == "_input_request" for frame in _other_frames())

    def write(self, text: str) -> None:
        print(text, end="", flush=True)

    def read_line(self, prompt: str, gives_up: Callable[[], bool]) -> str | None:
        # The kernel polls its socket until it is answered or interrupted. So we interrupt it at a poll.
        def interrupt(frame: FrameType, event: str, _: object) -> None:
            if event == "call" and frame.f_code.co_name == "select" and gives_up():
                raise KeyboardInterrupt

        sys.setprofile(interrupt)
        try:
            with contextlib.suppress(KeyboardInterrupt):
                return str(self._kernel.raw_input(prompt))
        finally:
            sys.setprofile(None)
        return None


class _TerminalConsole(PromptConsole):
    """The terminal that is this program's standard input."""

    def __init__(self, terminal: Terminal) -> None:
        self._terminal = terminal

    def has_person(self) -> bool:
        return self._terminal.is_in_foreground()

    def is_taken(self) -> bool:
        if not _is_interactive():
            return False
        is_at_plain_repl = threading.main_thread().ident not in sys._current_frames()
        modules = (str(frame.f_globals.get("__name__")) for frame in _other_frames() if _reads(frame))
        return is_at_plain_repl or any(name.startswith((*_READERS, "code")) for name in modules)

    def write(self, text: str) -> None:
        self._terminal.write(text)

    def read_line(self, prompt: str, gives_up: Callable[[], bool]) -> str | None:
        # A REPL that came back meanwhile would keep our settings of the terminal for good.
        with contextlib.nullcontext() if _is_interactive() else self._terminal.taking_ctrl_c():
            self.write(prompt)
            line = None
            try:
                while line is None and not gives_up():
                    if self._terminal.has_input(WAIT_SLICE / 2) and not gives_up():
                        line = self._terminal.read_line()
                return line
            finally:
                self.write("\n" * (line is None))


def find() -> PromptConsole | None:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    kernel = getattr(shell, "kernel", None)
    # A kernel inside a window, as napari's console has, would draw its prompt from our thread.
    if hasattr(kernel, "_allow_stdin") and "inprocess" not in type(kernel).__module__:
        return _NotebookConsole(kernel)
    terminal = Terminal.of_stdin()
    return None if terminal is None else _TerminalConsole(terminal)


def _is_interactive() -> bool:
    return hasattr(sys, "ps1")


def _reads(frame: FrameType) -> bool:
    return frame.f_code.co_name in ("prompt", "readline", "raw_input")


def _other_frames() -> list[FrameType]:
    frames = []
    for thread, top in sys._current_frames().items():
        frame = top if thread != threading.get_ident() else None
        while frame is not None:
            frames.append(frame)
            frame = frame.f_back
    return frames

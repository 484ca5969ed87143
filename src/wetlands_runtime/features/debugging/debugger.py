"""pdb, with its prompt at the host. It shows only the user's frames, and never steps into the worker's."""

from __future__ import annotations

import bdb
import code
import contextlib
import pdb
import sys
from types import FrameType, FunctionType, TracebackType
from typing import Any, Callable

from .frames import users_part
from .remote_prompt import Dismissal, RemotePrompt


class WorkerPdb(pdb.Pdb):
    """The debugger of one thread, for one task.

    Args:
        dismiss: Is told why a stop has ended, unless the user let the function go on. It may raise.
    """

    def __init__(self, prompt: RemotePrompt, dismiss: Callable[[str | None], None]) -> None:
        file: Any = prompt
        super().__init__(stdin=file, stdout=file, nosigint=True)
        self.remote, self._dismiss = prompt, dismiss
        self._is_stepping = self._has_quit = False

    def examine(self, traceback: TracebackType) -> None:
        """Open the prompt where an error was raised. However that ends, the error goes on its way."""
        self.reset()
        with contextlib.suppress(Dismissal, bdb.BdbQuit):
            super().interaction(None, traceback)
        self.forget()

    def trace_dispatch(self, frame: FrameType, event: str, arg: Any) -> Any:
        if not self.remote.task.is_open:  # breakpoints that were set with `b` end with their call
            self._stop_tracing()
            return None
        return super().trace_dispatch(frame, event, arg)

    def stop_here(self, frame: FrameType) -> bool:
        if not super().stop_here(frame):
            return False
        shown = _users_frames(frame)
        if not shown:  # a step has left the function
            self.set_continue()
        return frame in shown

    def interaction(self, frame: FrameType | None, traceback: Any) -> None:
        if frame is None or frame not in _users_frames(frame):
            return self.set_continue()
        self._is_stepping, self._has_quit = True, False
        reason: str | None = "quit"
        try:
            self.remote.open(frame.f_code, frame.f_lineno)
            super().interaction(frame, traceback)
        except Dismissal as dismissal:
            self._has_quit, reason = True, dismissal.args[0]
        finally:
            self.remote.close(is_stepping=self._is_stepping and not self._has_quit)
        if self._has_quit:
            self._stop_tracing()
            self._dismiss(reason)

    def get_stack(self, f: FrameType | None, t: TracebackType | None) -> tuple[list[Any], int]:
        whole, at = super().get_stack(f, t)
        stack = users_part(whole, lambda entry: entry[0].f_code.co_filename) or whole
        for frame, _ in stack[-1:]:  # so that `b` and `source` find the functions of other cells
            for name in frame.f_code.co_names:
                if type(value := frame.f_globals.get(name)) is FunctionType:
                    self.remote.fetch_source(value.__code__)
        for frame, _ in stack:
            self.remote.fetch_source(frame.f_code)
        return stack, stack.index(whole[at]) if whole[at] in stack else len(stack) - 1

    def print_stack_entry(self, frame_lineno: tuple[FrameType, int], *args: Any, **kwargs: Any) -> None:
        self.remote.fetch_source(frame_lineno[0].f_code)  # all cells under %%time have one name
        super().print_stack_entry(frame_lineno, *args, **kwargs)

    def set_continue(self) -> None:
        self._is_stepping = False
        super().set_continue()
        self.enterframe = None  # which Python 3.13.0 keeps

    def forget(self) -> None:
        super().forget()
        vars(self).pop("curframe_locals", None)  # or the function's arrays would outlast its call

    def set_quit(self) -> None:
        self._has_quit = True

    def do_interact(self, arg: str) -> None:
        """interact

        Start an interpreter with the names of the current frame. exit() or Ctrl-D comes back to pdb.
        """

        def read(prompt: str = "") -> str:
            self.remote.write(prompt)
            if not (line := self.remote.readline()) or line.strip() in ("exit()", "quit()"):
                raise EOFError
            return line[:-1]

        assert self.curframe is not None
        console: Any = code.InteractiveConsole({**self.curframe.f_globals, **self.curframe.f_locals})
        console.raw_input, console.write = read, self.remote.write
        with contextlib.redirect_stdout(self.stdout), contextlib.suppress(SystemExit):
            console.interact("*interactive*", "")

    def _stop_tracing(self) -> None:
        if self.breaks:
            self.clear_all_breaks()
        self.set_continue()
        self.forget()
        sys.settrace(None)


def _users_frames(frame: FrameType | None) -> list[FrameType]:
    stack = []
    while frame is not None:
        stack.append(frame)
        frame = frame.f_back
    return users_part(stack[::-1], lambda each: each.f_code.co_filename)

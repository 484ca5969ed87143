"""Read a line from the terminal without waiting for ever. This is where systems differ."""

from __future__ import annotations

import atexit
import contextlib
import os
import sys
import time
from collections.abc import Iterator
from typing import Any, Callable

if sys.platform == "win32":
    import ctypes
    import msvcrt
else:
    import select
    import termios

_CTRL_C = "\x03"


class Terminal:
    """A terminal. Its `read_line` raises as `input` does, and gives None for half a line."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._typed = ""

    @classmethod
    def of_stdin(cls) -> Terminal | None:
        try:
            descriptor = sys.stdin.fileno()
            return cls(descriptor) if _is_terminal(descriptor) else None
        except (AttributeError, OSError, ValueError):  # it is missing, closed, or no file
            return None

    def write(self, text: str) -> None:
        """To the terminal itself, since the program's output may go to a file."""
        if text:
            with contextlib.suppress(AttributeError, OSError, ValueError):
                sys.stdout.flush()
            with open(self._open_output(), "wb") as output:
                output.write(text.encode(os.device_encoding(output.fileno()) or "utf-8", "backslashreplace"))

    if sys.platform == "win32":

        def is_in_foreground(self) -> bool:
            return True

        @contextlib.contextmanager
        def taking_ctrl_c(self) -> Iterator[None]:
            """Inside the block, Ctrl-C goes to `read_line`, and does not interrupt the program."""
            mode = _console_mode(self._descriptor) or 0
            with _changed(lambda new: _set_console_mode(self._descriptor, new), mode, mode & ~1):
                yield

        def has_input(self, seconds: float) -> bool:
            time.sleep(0 if msvcrt.kbhit() else seconds)
            return bool(msvcrt.kbhit())

        def read_line(self) -> str | None:
            while msvcrt.kbhit():
                key = msvcrt.getwch()
                if key in ("\r", _CTRL_C, "\x04", "\x1a"):
                    line, self._typed = self._typed, ""
                    if key != "\r":
                        raise KeyboardInterrupt if key == _CTRL_C else EOFError
                    self.write("\n")
                    return line
                if key == "\0" or (key == "\xe0" and msvcrt.kbhit()):  # an arrow or a function key
                    msvcrt.getwch()
                elif key == "\b":
                    self.write("\b \b" * bool(self._typed))
                    self._typed = self._typed[:-1]
                else:
                    self.write(key)
                    self._typed += key
            return None

        def _open_output(self) -> int:
            return os.open("CONOUT$", os.O_RDWR)

    else:

        def is_in_foreground(self) -> bool:
            """A program that was started with & would be suspended if it read."""
            try:
                return os.tcgetpgrp(self._descriptor) in (os.getpgrp(), 0)
            except OSError:  # it is not the terminal that controls us
                return True

        @contextlib.contextmanager
        def taking_ctrl_c(self) -> Iterator[None]:
            """Inside the block, Ctrl-C goes to `read_line`, and does not interrupt the program."""

            def apply(settings: list[Any]) -> None:
                with contextlib.suppress(termios.error):
                    termios.tcsetattr(self._descriptor, termios.TCSANOW, settings)

            old, new = termios.tcgetattr(self._descriptor), termios.tcgetattr(self._descriptor)
            new[-1][termios.VINTR] = os.fpathconf(self._descriptor, "PC_VDISABLE")
            new[-1][termios.VEOL] = _CTRL_C.encode()
            with _changed(apply, old, new):
                yield

        def has_input(self, seconds: float) -> bool:
            return bool(select.select([self._descriptor], [], [], seconds)[0])

        def read_line(self) -> str | None:
            data = b""
            # Byte by byte, so that lines which were typed ahead stay for whoever reads next.
            while not data.endswith((b"\n", _CTRL_C.encode())):
                if not self.has_input(0):
                    self._typed += os.fsdecode(data)
                    return None
                if not (byte := os.read(self._descriptor, 1)):
                    raise EOFError
                data += byte
            line, self._typed = self._typed + os.fsdecode(data), ""
            if line.endswith(_CTRL_C):
                raise KeyboardInterrupt
            return line[:-1]

        def _open_output(self) -> int:
            try:
                return os.open(os.ttyname(self._descriptor), os.O_WRONLY | os.O_NOCTTY)
            except OSError:  # after su, its file is another user's
                return os.dup(self._descriptor)


@contextlib.contextmanager
def _changed(apply: Callable[[Any], None], old: Any, new: Any) -> Iterator[None]:
    """The old settings come back even if the program ends while our thread is inside the block."""
    restore = atexit.register(lambda: apply(old))
    try:
        apply(new)
        yield
    finally:
        restore()
        atexit.unregister(restore)


if sys.platform == "win32":

    def _console_mode(descriptor: int) -> int | None:
        handle, mode = ctypes.c_void_p(msvcrt.get_osfhandle(descriptor)), ctypes.c_ulong()
        return mode.value if ctypes.windll.kernel32.GetConsoleMode(handle, ctypes.byref(mode)) else None

    def _set_console_mode(descriptor: int, mode: int) -> None:
        ctypes.windll.kernel32.SetConsoleMode(ctypes.c_void_p(msvcrt.get_osfhandle(descriptor)), mode)

    def _is_terminal(descriptor: int) -> bool:
        return _console_mode(descriptor) is not None  # isatty is also true of NUL

else:
    _is_terminal = os.isatty

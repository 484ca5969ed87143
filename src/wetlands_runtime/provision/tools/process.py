"""Running another program to its end. Every tool, script and interpreter that we start goes through here.

- A call ends when the program does, even if the program has left a server running.
- If the call is interrupted, the program dies with all that it has started.
"""

from __future__ import annotations

import collections
import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Union

from wetlands_transfer.engine import scratch

from ..errors import ProvisionError
from .host_variables import inherited, past_a_shell
from .output import Text, opened
from .progress import check_canceled, report

CommandLine = Union[str, Sequence[Union[str, Path]]]  # one string only for cmd.exe, which parses its own

_QUOTED_LINES = 200
_KEPT_LINES = 10_000
_DYING_SECONDS = 2.0


class Finished(NamedTuple):
    """A program's exit status, and the last lines of its output and errors."""

    status: int
    lines: list[str]


@contextlib.contextmanager
def temporary_folder() -> Iterator[Path]:
    """A private folder for a tool's input and output. If we are killed, the core's sweep removes it."""
    path = scratch.new_path()
    try:
        os.mkdir(path)
        yield Path(path)
    finally:
        scratch.remove(path)


def _as_it_is(piece: Text) -> list[str]:
    return [piece.text]


def run(
    name: str,
    step: str,
    command: CommandLine,
    environ: Mapping[str, str],
    *,
    reader: Callable[[Text], list[str]] = _as_it_is,
    as_terminal: bool = False,
) -> list[str]:
    """Run one `step` (a phrase like "installing pip packages") of a build. Show and return its output.

    The `reader` turns each piece of output into the lines to show.
    """
    report(name, step, is_step=True)

    def shown(piece: Text) -> list[str]:
        lines = reader(piece)
        for line in lines:
            report(name, f"  {line}")
        return lines

    try:
        status, lines = call(command, environ, reader=shown, as_terminal=as_terminal)
    except OSError as error:
        raise ProvisionError(f"environment {name!r}: {step} could not start: {error}") from error
    if status:
        raise ProvisionError(
            "\n".join(
                [f"environment {name!r}: {step} failed with exit status {status}.", *lines[-_QUOTED_LINES:]]
            )
        )
    return lines


def call(
    command: CommandLine,
    environ: Mapping[str, str] | None = None,
    *,
    reader: Callable[[Text], list[str]] = _as_it_is,
    as_terminal: bool = False,
    timeout: float = float("inf"),
) -> Finished:
    """Run `command` and wait for it. Raises OSError if it cannot start, or takes over `timeout` seconds."""
    check_canceled()
    deadline = time.monotonic() + timeout
    lines: collections.deque[str] = collections.deque(maxlen=_KEPT_LINES)
    with temporary_folder() as folder, opened(folder, as_terminal=as_terminal) as output:
        status_file = folder / "status"
        environ = past_a_shell(inherited() if environ is None else environ)
        cwd = None if _has_working_directory() else folder
        process = _start(command, status_file, env=environ, cwd=cwd, stdout=output.descriptor)
        try:
            while True:
                for text, is_drawing in output.read(process):
                    if text.strip():
                        lines += reader(Text(text.rstrip(), is_drawing))
                if process.returncode is not None:
                    break
                check_canceled()
                if time.monotonic() > deadline:
                    raise TimeoutError(f"it gave no answer in {timeout:g} s")
        except BaseException:
            _kill_tree(process)
            raise
        status = int(status_file.read_text() or 1) if status_file.exists() else process.returncode
    return Finished(status, list(lines))


def _has_working_directory() -> bool:
    try:
        return bool(os.getcwd())
    except OSError:
        return False


def _start(command: CommandLine, status_file: Path, **options: Any) -> subprocess.Popen[bytes]:
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NO_WINDOW
    elif signal.getsignal(signal.SIGCHLD) == signal.SIG_IGN:
        # The kernel then discards our children's statuses, and Python reports 0. So a shell takes the
        # status down, and neither it nor the tool inherits the setting.
        status_file.touch()
        command = ["/bin/sh", "-c", '"$@"; echo $? > "$0"', status_file, *command]
        options["preexec_fn"] = lambda: signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.STDOUT, **options)


def _kill_tree(process: subprocess.Popen[bytes]) -> None:
    import psutil

    if process.returncode is not None:
        return  # its number may be another's by now
    children = []
    with contextlib.suppress(psutil.Error, SystemError):
        parent = psutil.Process(process.pid)
        parent.suspend()  # or a shell would go on to its next command as its children die
        children = parent.children(recursive=True)
    for child in children:
        with contextlib.suppress(psutil.Error, SystemError):
            child.kill()
    process.kill()
    process.wait()
    deadline = time.monotonic() + _DYING_SECONDS
    for child in children:  # until they are gone they may write to a build that is about to be removed
        with contextlib.suppress(psutil.Error, SystemError):
            while child.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.002)

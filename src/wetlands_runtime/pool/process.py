"""One worker process, from its start until nothing of it is left."""

from __future__ import annotations

import functools
import logging
import os
import select
import signal
import sys
import threading
from typing import Callable

from wetlands_transfer.engine import scratch, trim_idle

from .. import background
from ..wire.channel import Channel
from . import process_tree, spawning
from .guardian import Guardian
from .output import OutputReader

_CRASH = "Native code crashed: look for a fault in a compiled library, or two that do not fit together."
_CAUSES = {
    "SIGKILL": "Most likely the system ran out of memory, or someone killed it. Try smaller pieces or "
    "fewer workers.",
    "SIGSEGV": _CRASH,
    "SIGABRT": "Native code aborted, as it does when an assertion fails.",
    "SIGBUS": "It touched a mapped file that was cut short, or memory that the system could not provide.",
    "SIGILL": "A compiled library used an instruction that this processor lacks.",
    "SIGFPE": _CRASH,
}

# Is called with the level, the text, the target and the stream's name.
Emit = Callable[[int, str, str, str], None]


class WorkerProcess:
    """Attributes:
    channel: It ends when the process does, even if the process's children hold it open.
    """

    is_process = True

    def __init__(
        self,
        python: str,
        variables: dict[str, str],
        label: str,
        mark: str,
        guardian: Guardian,
        emit: Emit,
        *,
        is_host: bool,
    ) -> None:
        self._mark = mark
        self._guardian = guardian
        self._lock = threading.Lock()  # once reaped, the process id may be someone else's
        self._process, connection = spawning.spawn(python, {**variables, mark: "1"}, label, is_host=is_host)
        guardian.watch(self._process.pid)
        self.channel = Channel(connection)
        assert self._process.stdout is not None and self._process.stderr is not None
        if sys.platform != "win32":
            self._pipes = select.poll()
            for pipe in (self._process.stdout, self._process.stderr):
                self._pipes.register(pipe, select.POLLIN)
        self._stdout = OutputReader(
            self._process.stdout, functools.partial(_log, emit, logging.INFO, "stdout")
        )
        self._stderr = OutputReader(
            self._process.stderr, functools.partial(_log, emit, logging.WARNING, "stderr")
        )
        self._reaper = background.start("reaper", self._reap)

    def flush_output(self) -> None:
        """Log all that it has written so far. Windows cannot look into a pipe without waiting."""
        # One look at both pipes, then at what the pumps have taken out of them: most tasks print nothing.
        if sys.platform != "win32" and (self._pipes.poll(0) or self._stdout.holding or self._stderr.holding):
            self._stdout.flush()
            self._stderr.flush()

    def kill(self) -> None:
        with self._lock:
            if self._process.returncode is None:
                process_tree.kill_group(self._process.pid)

    def finish(self, patience: float) -> str:
        """Let the process end, or else end it. Remove what it left, and say how it ended."""
        self._reaper.join(patience)
        hung = self._reaper.is_alive() and self._process.returncode is None
        self.kill()
        self._reaper.join()
        self.channel.close()
        self._stdout.finish()
        last_words = self._stderr.finish()
        scratch.sweep()
        trim_idle()  # our mappings of its segments are of no more use
        ending = "closed its channel, and was killed." if hung else _describe_exit(self._process.returncode)
        return f"(pid {self._process.pid}) {ending}" + (
            f"\nIts last stderr:\n{last_words}" if last_words else ""
        )

    def _reap(self) -> None:
        pid = self._process.pid
        if sys.platform == "linux":
            try:
                os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)  # as a zombie it keeps its group's id
            except ChildProcessError:  # the host ignores SIGCHLD
                self._process.wait()
        else:
            self._process.wait()
        with self._lock:
            if sys.platform != "win32":
                process_tree.kill_group(pid)
            self._process.wait()
        self._guardian.forget(pid)
        self.channel.shut()
        process_tree.kill_marked(self._mark, [pid])


def _log(emit: Emit, level: int, stream: str, text: str, target: str) -> None:
    emit(level, text, target, stream)


def _describe_exit(code: int) -> str:
    if sys.platform == "win32" and code >= 0xC0000000:
        return f"crashed with exit code {code:#x}. {_CRASH}"
    if code >= 0:
        return f"exited with exit code {code}. It failed to start, or code called os._exit or C's exit."
    try:
        name = signal.Signals(-code).name
    except ValueError:
        name = "an unknown signal"
    cause = _CAUSES.get(name, "Another program sent it that signal.")
    return f"was killed by {name} (signal {-code}, exit code {code}). {cause}"

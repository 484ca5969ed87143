"""One worker process, from its start until nothing of it is left."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading

from wetlands_transfer.engine import scratch, trim_idle

from .. import background
from ..logs.marks import PID_MARK
from ..logs.output import Emit as Emit
from ..logs.output import WorkerOutput
from ..wire.channel import Channel
from . import spawning
from .guardian import Guardian

if sys.platform == "win32":
    from .windows_job import WindowsJob
else:
    from .process_tree import ProcessTree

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


class WorkerProcess:
    """A worker's process, with its channel, its output and its descendants.

    Attributes:
        channel: It ends when the process does, even if the process's children hold it open.
    """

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
        self._guardian = guardian
        self._emit = emit
        self._lock = threading.Lock()  # once reaped, the process id may be someone else's
        self._has_ended = False
        self._is_status_lost = False
        ours, self._theirs = ends = spawning.socket_pair()
        self.channel = Channel(ours, None if sys.platform == "linux" else self._theirs)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self.channel.close)
            on_failure.callback(self._theirs.close)
            self.channel.send_in_background()
            self._process = spawning.spawn(python, {**variables, mark: "1"}, label, ends, is_host)
            self._pid = on_failure.enter_context(self._process).pid
            on_failure.callback(self._process.kill)
            if sys.platform == "win32":
                self._tree = WindowsJob(self._process.pid)
            else:
                self._tree = ProcessTree(self._process.pid, mark)
            guardian.watch(self._process.pid, python, variables)
            on_failure.pop_all()
        if sys.platform == "linux":
            self._theirs.close()
        assert self._process.stdout is not None and self._process.stderr is not None
        self._output = WorkerOutput(self._process.stdout, self._process.stderr, self._on_line)
        self.flush_output = self._output.flush
        self._reaper = background.start("reaper", self._reap)

    def stacks(self) -> str:
        """Where its threads are, as faulthandler writes it. Ask only a worker that is about to be killed."""
        return "" if self._has_ended else self._output.stacks_of(self._pid)

    def kill(self) -> None:
        with self._lock:
            if not self._has_ended:
                self._tree.kill()

    def finish(self, patience: float) -> str:
        """Wait for the process to end, or else kill it. Remove what it left, and say how it ended."""
        self._reaper.join(patience)
        hung = not self._has_ended
        self.kill()
        self._reaper.join()
        self.channel.close()
        last_words = self._output.finish()
        scratch.sweep()
        trim_idle()  # our mappings of its segments are of no more use
        if hung:
            ending = "closed its channel, and was killed."
        elif self._is_status_lost:
            ending = "ended. How is unknown, since this program ignores SIGCHLD or waits for every child."
        else:
            ending = describe_exit(self._process.returncode)
        return f"(pid {self._process.pid}) {ending}{last_words}"

    def _on_line(self, level: int, text: str, target: str, source: str, logger: str) -> None:
        stdin = self._process.stdin
        if sys.platform == "win32" and text.startswith(PID_MARK) and stdin is not None and not stdin.closed:
            self._pid = int(text[len(PID_MARK) :])
            spawning.hand_over(self._theirs, self._pid, self._process)
        else:
            self._emit(level, text, target, source, logger)

    def _reap(self) -> None:
        pid = self._process.pid
        if sys.platform == "linux":
            try:
                os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)  # as a zombie it keeps its session's id
            except ChildProcessError:
                self._is_status_lost = True
        else:
            self._process.wait()
            if sys.platform != "win32":
                self._is_status_lost = signal.getsignal(signal.SIGCHLD) == signal.SIG_IGN
        with self._lock:
            self._has_ended = True
        try:
            self._tree.clear()
        finally:
            self._process.wait()
            self._guardian.forget(pid)
            self.channel.hang_up()
            if self._process.stdin is not None:
                self._process.stdin.close()


def describe_exit(code: int) -> str:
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

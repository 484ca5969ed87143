"""The host's hold on a persistent worker, be it new or adopted."""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
import weakref
from typing import Any

# ruff: noqa: E402 - what is imported below does not exist on Windows
assert sys.platform != "win32"

from wetlands_transfer.engine import reach, scratch, trim_idle
from wetlands_transfer.system import forks, signals

from ... import background
from ...logs.output import Emit, WorkerOutput
from ...processes import hosts, spawning
from ...processes.guardian import Guardian
from ...processes.process import describe_exit
from ...processes.process_tree import ProcessTree
from ...wire.channel import Channel
from . import link, stopping, waiting
from .messages import Leave

_START_SECONDS = 120.0
_ANSWER_SECONDS = 3.0  # for a keeper and its worker, which have nothing else to do
_CHECK_SECONDS = 20.0  # for a worker to look at its files, which may be on a network disk
_LEAVING_SECONDS = 10.0

Ends = tuple[socket.socket, socket.socket]
_links: weakref.WeakSet[socket.socket] = weakref.WeakSet()


class NotAdopted(Exception):
    """The reason why a worker that seemed to wait cannot be had."""


class FrozenWorker(NotAdopted):
    """A worker that did not answer in time, and has been killed."""


def start(python: str, variables: dict[str, str], label: str, is_host: bool) -> tuple[Ends, Any, Any]:
    """Start a keeper and its worker. Return what `KeptWorker` takes first."""
    with contextlib.ExitStack() as on_failure:
        ends = _pair(on_failure)
        command, theirs = spawning.worker_command(python, variables, label, ends, is_host)
        keeper, far = _pair(on_failure)
        _links.add(link.prepared(keeper, _START_SECONDS))
        own_python, script = hosts.own_python(), os.path.join(os.path.dirname(__file__), "keeper.py")
        folders = [*spawning.package_folders().values(), *spawning.absolute(sys.path)]
        with far, signals.held_back():
            process = subprocess.Popen(
                [own_python or python, "-I", "-S", spawning.source_of(script), str(far.fileno()), *folders],
                env=None if own_python else variables,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[far.fileno(), ends[1].fileno()],
                **spawning.DETACHED,
            )
        process.wait()  # it forks at once
        try:
            link.send(keeper, {"command": command, "variables": theirs, "channel": ends[1].fileno()})
            about = link.receive(keeper)
        except link.BROKEN as error:
            raise RuntimeError("the process that was to keep it has ended") from error
        if "error" in about:
            raise RuntimeError(about["error"])
        on_failure.pop_all()
    return ends, keeper, about


def adopt(
    worker: waiting.WaitingWorker, variables: dict[str, str | None], directory: str | None
) -> tuple[Ends, Any, Any]:
    """As `start`, for a worker that waits. It is given these variables and this directory anew."""
    with contextlib.ExitStack() as on_failure:
        ends = _pair(on_failure)
        request = {
            "do": "adopt",
            "variables": variables,
            "directory": directory,
            "signals": signals.handled(),
        }
        try:
            keeper = on_failure.enter_context(waiting.connect(worker.path, _ANSWER_SECONDS))
            _links.add(keeper)
            link.send(keeper, {**request, "landmark": reach.landmark(ends[0].fileno())}, [ends[1].fileno()])
            if "checks" in (about := link.receive(keeper)):
                keeper.settimeout(_CHECK_SECONDS)
                about = link.receive(keeper)
            if "stale" in about:
                link.receive(keeper)  # so that its memory is free before another starts
        except (TimeoutError, BlockingIOError):
            stopping.kill(worker)  # if only the worker is frozen, its keeper kills it as the link closes
            raise FrozenWorker("it did not answer, and was killed") from None
        except ConnectionRefusedError:
            waiting.remove(worker.path)
            raise NotAdopted("it has ended") from None
        except link.BROKEN:
            raise NotAdopted("another program was quicker") from None
        if "fits" not in about:
            raise NotAdopted(about.get("stale", "it has ended"))
        on_failure.pop_all()
    return ends, keeper, about


def _pair(on_failure: contextlib.ExitStack) -> Ends:
    ours, theirs = spawning.socket_pair()
    return on_failure.enter_context(ours), on_failure.enter_context(theirs)


class KeptWorker:
    """A worker whose parent is a keeper.

    Attributes:
        about: How the keeper introduced it.
        trouble: Why it does not wait, though it was told to.
    """

    def __init__(
        self, ends: Ends, keeper: socket.socket, about: dict[str, Any], guardian: Guardian, emit: Emit
    ) -> None:
        self.about, self.trouble = about, ""
        self._keeper, self._guardian = keeper, guardian
        self._tree = ProcessTree(about["pid"], about["mark"])
        self._lock = threading.Lock()  # once it has ended or left, its process id is not ours to use
        self._terms: dict[str, Any] | None = None
        self._outcome: dict[str, Any] | None = None
        self._was_killed = False
        keeper.settimeout(None)
        self.channel = Channel(ends[0], None if sys.platform == "linux" else ends[1])
        if sys.platform == "linux":
            ends[1].close()
        self.channel.send_in_background()
        self._until, self._stop_reading = os.pipe()
        stdout, stderr = (open(pipe, "rb", buffering=0) for pipe in about["descriptors"])  # noqa: SIM115
        self._output = WorkerOutput(stdout, stderr, emit, until=self._until)
        self.flush_output = self._output.flush
        self._watcher = background.start("keeper", self._watch)

    def leave(self, terms: dict[str, Any]) -> None:
        """Have it wait for the next program, once it has done what it has been sent."""
        self._terms = terms
        with contextlib.suppress(OSError):
            self.channel.send(Leave(terms["seconds"]))

    def stacks(self) -> str:
        """As for `WorkerProcess`."""
        return self._output.stacks_of(self.about["pid"]) if self._outcome is None else ""

    def kill(self) -> None:
        with self._lock:
            if self._outcome is None:
                self._was_killed = True
                self._tree.kill()

    def finish(self, patience: float) -> str:
        self._watcher.join(patience if self._terms is None else _LEAVING_SECONDS)
        hung = self._outcome is None
        self.kill()
        self._watcher.join(_LEAVING_SECONDS)
        with self._lock, contextlib.suppress(OSError):
            if self._outcome is None:  # the keeper is frozen
                os.kill(self.about["keeper"], signal.SIGKILL)
        self._watcher.join()
        self.channel.close()
        self._output.flush()
        os.write(self._stop_reading, b"!")
        last_words = self._output.finish()
        os.close(self._until)
        os.close(self._stop_reading)
        outcome = self._outcome or {}
        with self._keeper, contextlib.suppress(*link.BROKEN):
            self._keeper.settimeout(_LEAVING_SECONDS)
            if "idle" in outcome and self._terms is not None:
                link.send(self._keeper, self._terms)
                self.trouble = link.receive(self._keeper).get("error", "")
            self._keeper.recv(1)  # which ends when the worker waits, or when nothing is left of the two
        scratch.sweep()
        trim_idle()
        if hung:
            ending = "closed its channel, and was killed."
        elif "code" in outcome:
            ending = describe_exit(outcome["code"])
        else:
            ending = "was stopped, because the process that kept it had been killed."
        return f"(pid {self.about['pid']}) {ending}{last_words}"

    def _watch(self) -> None:
        """Wait until the worker is ready to be left or has ended, or until its keeper has."""
        outcome: dict[str, Any] = {}
        try:
            outcome = link.receive(self._keeper)
        except link.BROKEN:
            self.kill()
        with self._lock:
            self._outcome = {"code": -signal.SIGKILL} if self._was_killed and "idle" in outcome else outcome
        try:
            if self._was_killed:
                self._tree.clear()
        finally:
            self._guardian.forget(self.about["pid"])
            self.channel.hang_up()


def _close_parents_links() -> None:
    """A keeper would otherwise not see its host die."""
    for each in list(_links):
        each.close()


forks.at_fork(after_in_child=_close_parents_links)

"""A worker on one of the host's own threads, where a debugger can follow it.

It speaks the same protocol as a process, so tasks behave alike, except that it cannot be killed.
"""

from __future__ import annotations

from .. import background
from ..wire.channel import Channel
from ..worker.host_connection import HostConnection
from ..worker.main import hello
from ..worker.runner import Runner
from .spawning import socket_pair


class WorkerThread:
    is_process = False

    def __init__(self, label: str) -> None:
        ours, theirs = socket_pair()
        self.channel = Channel(ours)
        self._thread = background.start(
            "worker", Runner(HostConnection(Channel(theirs), may_spin=False), label, None).serve, hello()
        )

    def flush_output(self) -> None:
        """It prints where the host does."""

    def kill(self) -> None:
        """Abandon it: it ends when its function next returns or reports."""
        self.channel.shut()

    def finish(self, patience: float) -> str:
        self.channel.close()
        self._thread.join(patience)
        return "(a thread) has stopped."

"""A worker on one of the host's own threads, where a debugger can follow it."""

from __future__ import annotations

from wetlands_transfer.engine import Table

from .. import background
from ..processes.spawning import socket_pair
from ..wire.channel import Channel
from ..worker.host_connection import HostConnection
from ..worker.main import hello
from ..worker.runner import Runner


class WorkerThread:
    """A worker that speaks the same protocol as a process, so tasks behave alike. It cannot be killed."""

    def __init__(self, label: str) -> None:
        ours, theirs = socket_pair()
        self.channel, other = Channel(ours), Channel(theirs)
        self.channel.may_spin = other.may_spin = False  # each would only keep the GIL from the other
        self.channel.send_in_background()
        self._runner = Runner(HostConnection(other), label, None)
        self._thread = background.start("worker", self._runner.serve, hello())

    def use(self, table: Table) -> None:
        """Have the next calls use the host's own strategy objects, and not copies."""
        self._runner.worker.table = lambda: table

    def flush_output(self) -> None:
        """Do nothing, because a thread prints where the host does."""

    def kill(self) -> None:
        """Abandon the thread, which ends when its function next returns or reports."""
        self.channel.shut()

    def finish(self, patience: float) -> str:
        self.channel.close()
        self._thread.join(patience)
        return "(a thread) has stopped."

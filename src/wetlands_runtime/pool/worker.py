"""What a pool asks of a worker, be it a process, a thread, or a process on another machine."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

from ..wire.protocol import Frame, Message


class WorkerChannel(Protocol):
    """The host's end of a worker's connection. See `wire.channel.Channel`. Its `send` never waits."""

    unread: bool

    def send(self, message: Message, task: int = 0, blobs: Sequence[Any] = ()) -> None: ...
    def receive(self, *, in_haste: bool = True) -> Frame: ...
    def shut(self) -> None: ...


class Worker(Protocol):
    """A running worker."""

    @property
    def channel(self) -> WorkerChannel: ...

    def flush_output(self) -> None:
        """Emit all that it has printed so far."""

    def kill(self) -> None: ...

    def finish(self, patience: float) -> str:
        """Wait for the worker to end, or else kill it. Remove what it left, and say how it ended."""

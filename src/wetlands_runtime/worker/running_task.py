"""One call on the worker's side, for as long as it runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Callable

from wetlands_transfer import registry
from wetlands_transfer.engine import Packer, Peer, Table, locks

from ..wire.protocol import Call, Message
from .host_connection import HostConnection


class RunningTask:
    """A call's line to the host. Any thread may use it. Once closed, and in a forked child, it is silent.

    Attributes:
        result: The packer of its result. It keeps the call's strategies usable until it is released.
        is_canceled: Whether it is to end as CANCELED.
    """

    def __init__(self, connection: HostConnection, id: int, call: Call, host: Peer, table: Table) -> None:
        self.id = id
        self.call = call
        self.is_canceled = False
        self.connection = connection
        self._host = host
        self._lock = locks.RLock()  # one parcel at a time awaits its release, and none follows the end
        self.is_open = True
        self.result = self._packer("result", table, self._host)

    def use(self, table: Table) -> None:
        """Take newer strategies, before anything has been packed or unpacked."""
        if table is not self.result.table:
            old, self.result = self.result, self._packer("result", table, self._host)
            old.release()

    def is_asked_to_stop(self) -> bool:
        return self.is_open and self.connection.is_canceled(self.id)

    def send(self, message: Message, blobs: Sequence[Any] = ()) -> None:
        if not self.connection.is_forked:
            with self._lock:
                if self.is_open:
                    self.connection.send(message, self.id, blobs)

    def publish(self, message: Callable[[bool], Message], value: Any, path: str, direction: str) -> None:
        """Send a value before the end. `message` is told whether the host must say when it has it."""
        if self.connection.is_forked:
            return
        with self._lock:
            if not self.is_open:
                return
            packer = self.packer(direction, self._host)
            try:
                parcel = packer.pack([value], [path], [self.call.result_transfer])
                self.send(message(packer.needs_release), parcel)
                if packer.needs_release:
                    self.connection.wait_for_release()
            finally:
                packer.release()

    def close(self) -> None:
        with self._lock:
            self.is_open = False

    def packer(self, direction: str, peer: Peer) -> Packer:
        """Another packer with the call's strategies. The caller releases it."""
        return self._packer(direction, self.result.table, peer)

    def _packer(self, direction: str, table: Table, peer: Peer) -> Packer:
        return Packer(registry, peer, direction, self.call.default_transfer, table=table)

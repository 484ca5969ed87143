"""A worker process on a node, in the shape that a pool knows: its own channel, a kill and an ending.

Sending only queues, so a node that has frozen holds up no thread of the host's.
"""

from __future__ import annotations

import os
import queue
import threading
from collections.abc import Sequence
from typing import Any

from wetlands_transfer.engine import SHARED_MEMORY_BYTES, scratch

from ..background import Latch
from ..features.residents.worker import Keep
from ..features.routines.nested_jobs import NestedCalls
from ..features.streams.worker import Step
from ..pool.slot import Slot
from ..wire.protocol import Call, Frame, Message
from .connection import Connection
from .messages import NodeMessage
from .sources import Bundle, Collector

_KILL_SECONDS = 5.0
_STACKS_SECONDS = 2.0


class RemoteWorker:
    """A worker on a node, which is also its own channel.

    Attributes:
        name: Also ends the names of the folders that it makes, so that we can find them if its node cannot.
        unread: As for a channel. It is true only if the node has said so, never for a lost node.
    """

    def __init__(self, node: Connection, slot: Slot, variables: dict[str, str], sources: Collector) -> None:
        self.name = os.urandom(8).hex()
        self.channel = self
        self.unread = False
        self._node = node
        self._slot = slot
        self._sources = sources
        self._received: queue.SimpleQueue[NodeMessage] = queue.SimpleQueue()
        self._ending: str | None = None
        self._stacks = Latch()
        self._calls = 0
        self._bundles: dict[tuple[str, ...], Bundle] = {}
        self._directories: set[str] = set()
        self._deadline = threading.Timer(_KILL_SECONDS, self.give_up, ["its node did not confirm a kill"])
        self._deadline.daemon, self._deadline.name = True, "wetlands-kill"
        self._unkilled = threading.Lock()
        node.attach(self)
        node.send_in_order(NodeMessage("start", self.name, (variables,)))

    def deliver(self, message: NodeMessage) -> None:
        self._stacks.set(message.fields[0]) if message.kind == "stacks" else self._received.put(message)

    def give_up(self, why: str) -> None:
        advice = "Look in the Dask worker's log for the cause, and give retries= to run such tasks again."
        self.deliver(NodeMessage("ended", self.name, (f"is out of reach: {why}. {advice}", None, False)))

    def send(self, message: Message, task: int = 0, blobs: Sequence[Any] = ()) -> None:
        staged: dict[int, int] = {}
        job = self._slot.job
        if type(message) is Call and job is not None:
            for entry in job.packer.table.entries.values():
                if isinstance(directory := getattr(entry.loaded, "directory", None), str):
                    self._directories.add(directory)
            owners = {id(blob): each for each in job.packer.borrowed for blob in each.parcel}
            for at, blob in enumerate(blobs):
                if id(blob) in owners and len(blob) >= SHARED_MEMORY_BYTES:
                    staged[at] = self._node.stage(owners[id(blob)], blob)
        rest = [b"" if at in staged else blob for at, blob in enumerate(blobs)]
        bundles = self._new_bundles(message) if isinstance(message, (Call, Keep, Step)) else []
        self._calls += type(message) is Call
        self._node.send_in_order(NodeMessage("frame", self.name, (message, task, bundles, staged), rest))

    def receive(self, *, in_haste: bool = True) -> Frame:
        while self._ending is None:
            message = self._received.get()
            if message.kind == "frame":
                return Frame(message.fields[0], message.fields[1], message.blobs)
            if message.kind == "output":
                self._slot.logs.emit(*message.fields)
            else:
                self._ending, calls, unread = message.fields
                self.unread = unread or (calls is not None and calls < self._calls)
        raise EOFError

    def flush_output(self) -> None:
        """Its node has done so before passing on the answer."""

    def stacks(self) -> str:
        """Where its threads are, if its node says so in time."""
        self._node.send(NodeMessage("stacks", self.name))
        return str(self._stacks.value) if self._stacks.wait(_STACKS_SECONDS) else ""

    def shut(self) -> None:
        self.kill()

    def kill(self) -> None:
        if self._ending is None and self._unkilled.acquire(blocking=False):
            message = NodeMessage("kill", self.name)
            self._node.send(message)
            self._node.send_in_order(message)  # in case that one has overtaken the start
            try:
                self._deadline.start()
            except RuntimeError:  # the interpreter is exiting
                self.give_up("this program has ended")

    def finish(self, patience: float) -> str:
        try:
            while True:
                self.receive()
        except EOFError:
            self._deadline.cancel()
        self._node.detach(self)
        for directory in self._directories:
            scratch.remove_tagged(directory, self.name)
        return f"on node {self._node.address} {self._ending}"

    def _new_bundles(self, message: Call | Keep | Step) -> list[Bundle]:
        """The user's files that the worker may need, unless it has had them as they are."""
        target = message.module if not isinstance(message, Step) and os.path.isabs(message.module) else None
        job = self._slot.job
        if target is not None and isinstance(message, Call) and job and NestedCalls in job.attachments:
            self._sources.promise_target(target)
        bundles = self._sources.bundles(target, getattr(message, "scope", ""))
        new = [each for each in bundles if self._bundles.get(each.key) is not each]
        self._bundles.update((each.key, each) for each in new)
        return new

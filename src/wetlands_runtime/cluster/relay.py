"""One worker process on a node, and the two threads that pass its frames to and from the host.

- No value is decoded here: the node may lack its class, and have another Python and NumPy.
- Nothing is decided here either. The host's pool replaces a dead worker, and judges its job.
- Whatever happens, the last message about a worker is one "ended".
"""

from __future__ import annotations

import collections
import contextlib
import queue
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from wetlands_transfer.engine import shared_blobs

from .. import background
from ..features.relaying import worker as relayed
from ..features.routines import messages as nested
from ..features.streams.worker import Item
from ..processes.process import Emit, WorkerProcess
from ..wire.protocol import Call, Canceled, Failed, Frame, Message, Release, Released, Result
from .messages import NodeMessage
from .outgoing import OutgoingMessages
from .sources import Bundle, Copies

_PATIENCE_SECONDS = 5.0  # between the end of the channel and the end of the process
_ANSWERS = (Result, Released, Failed, Canceled)


class Order(NamedTuple):
    """A frame for the worker.

    Attributes:
        bundles: The user's files that it may need.
        borrowed: The positions of the blobs that the node keeps. The rest are the relay's to free.
    """

    message: Message
    task: int
    blobs: Sequence[Any]
    bundles: Sequence[Bundle]
    borrowed: frozenset[int]


class RelayHost(Protocol):
    """The part of a node that its relays use."""

    outgoing: OutgoingMessages
    copies: Copies

    def spawn(self, name: str, variables: dict[str, str], emit: Emit) -> WorkerProcess: ...
    def ended(self, message: NodeMessage) -> None: ...


class Relay:
    """One worker process, and the threads that serve it."""

    def __init__(self, node: RelayHost, name: str, variables: dict[str, str]) -> None:
        self._node = node
        self._name = name
        self._orders: queue.SimpleQueue[Order | None] = queue.SimpleQueue()
        self._process: WorkerProcess | None = None
        self._killed = threading.Event()
        self._shared: collections.deque[Any] = collections.deque()  # until the worker has taken them
        self._replies: dict[int, collections.deque[Any]] = {}  # the same, for each nested call
        self._paths: dict[str, str] = {}  # of the user's files, from the host's to ours
        self._calls = 0
        self._trouble = ""
        self.thread = background.start("relay", self._live, variables)

    def deliver(self, order: Order) -> None:
        self._orders.put(order)

    def drop_orders(self) -> None:
        """Free what came too late for the worker. The node calls this when it delivers no more."""
        while not self._orders.empty():
            if (order := self._orders.get()) is not None:
                self._shared += (blob for at, blob in enumerate(order.blobs) if at not in order.borrowed)
        self._release_shared()
        self._release_replies(list(self._replies))

    def kill(self) -> None:
        self._killed.set()
        if self._process is not None:
            self._process.kill()

    def send_stacks(self) -> None:
        text = "" if self._process is None else self._process.stacks()
        self._node.outgoing.put(NodeMessage("stacks", self._name, (text,)))

    def _live(self, variables: dict[str, str]) -> None:
        ending, unread = "was lost.", False
        try:
            process = self._process = self._node.spawn(self._name, variables, self._emit)
            writer = background.start("relay", self._write, process)
            if self._killed.is_set():
                process.kill()
            self._read(process)
            process.channel.shut()
            self._orders.put(None)
            writer.join()
            ending, unread = process.finish(_PATIENCE_SECONDS), process.channel.unread
        except Exception as error:
            ending = f"cannot be run: {error}. Check or rebuild the environment."
        finally:
            self._node.ended(NodeMessage("ended", self._name, (ending + self._trouble, self._calls, unread)))

    def _read(self, process: WorkerProcess) -> None:
        try:
            while True:
                self._to_host(process.channel.receive(), process)
        except (EOFError, OSError):
            pass
        except Exception as error:
            self._cut_off(error)

    def _to_host(self, frame: Frame, process: WorkerProcess) -> None:
        kind = type(frame.message)
        if kind is Item or kind in _ANSWERS:
            self._release_shared()
        if kind in _ANSWERS:
            process.flush_output()
            self._release_replies(list(self._replies))
        elif kind.__module__ == nested.__name__:
            self._release_replies([frame.message.number])
        blobs, in_segments = relayed.restored(frame.blobs)
        # This waits for room, so a worker that is faster than the network is held back.
        self._node.outgoing.put(NodeMessage("frame", self._name, (frame.message, frame.task), blobs))
        if in_segments:
            process.channel.send(Release(), frame.task)

    def _write(self, process: WorkerProcess) -> None:
        try:
            while (order := self._orders.get()) is not None:
                self._to_worker(order, process)
                del order
        except Exception as error:
            self._cut_off(error)

    def _to_worker(self, order: Order, process: WorkerProcess) -> None:
        message, task, blobs = order.message, order.task, list(order.blobs)
        for at, blob in enumerate(order.blobs):
            if task and at not in order.borrowed:  # strategies get no answer to say that they were taken
                blobs[at] = shared_blobs.share(blob)
                kept = self._shared
                if isinstance(message, nested.REPLIES):
                    kept = self._replies.setdefault(message.number, collections.deque())
                kept.append(blobs[at])
        for bundle in order.bundles:
            self._paths.update(self._node.copies.place(bundle))
        if type(message) is Call:
            message = message._replace(module=self._paths.get(message.module, message.module))
        self._calls += type(message) is Call  # before the send: in doubt, the call counts as begun
        with contextlib.suppress(OSError):  # the reader will notice
            process.channel.send(message, task, relayed.lightened(blobs, self._paths))

    def _release_shared(self) -> None:
        while self._shared:
            shared_blobs.release(self._shared.popleft())

    def _release_replies(self, numbers: Sequence[int]) -> None:
        for number in numbers:
            kept = self._replies.pop(number, None)
            while kept:
                shared_blobs.release(kept.popleft())

    def _cut_off(self, error: Exception) -> None:
        self._trouble = f"\nIts node stopped it, because of {type(error).__name__}: {error}"
        self.kill()

    def _emit(self, *output: Any) -> None:
        self._node.outgoing.put(NodeMessage("output", self._name, output))

"""What runs inside a Dask worker: one launch's environment, and a relay for each of its workers.

- A node only answers the host's requests, so it needs no way to reach the host.
- Dask's event loop never waits for anything here.
- The host holds a small Dask task, the keepalive, on the node. The scheduler drops that when the host's
  client goes, however it goes, and then the node stops its workers.
"""

from __future__ import annotations

import asyncio
import os
import threading
import time
from typing import Any, NamedTuple

import distributed

from wetlands_transfer import __version__
from wetlands_transfer.engine import scratch, shared_blobs, trim_idle

from .. import background
from ..features.relaying.worker import RelayedConnection
from ..processes.guardian import Guardian
from ..processes.process import Emit, WorkerProcess
from ..provision.opening import open_installation
from ..wire import protocol
from ..worker.main import CONNECTION_VARIABLE
from .messages import HANDLER, POLL_SECONDS, NodeMessage, decode_messages, encode_messages
from .outgoing import OutgoingMessages
from .relay import Order, Relay
from .sources import Copies
from .uploads import UPLOAD_HANDLER, download

_THREAD_SECONDS = 0.02  # a placeholder keeps its thread this long, so that Dask sends the next one elsewhere
_SILENCE_SECONDS = 2 * POLL_SECONDS
_ARRIVAL_SECONDS = 15.0  # for the first request, which may have to find its way

_nodes: dict[str, Node] = {}


class Plan(NamedTuple):
    """An environment for a node to get: from the recipe, at the path, or else its own interpreter."""

    name: str
    recipe: dict[str, Any] | None
    isolated: bool
    path: str | None
    activate_commands: Any


def versions() -> str:
    """Parcels name our functions, so both ends need the same release, not just the same frames."""
    return f"wetlands-transfer {__version__} with protocol version {protocol.VERSION}"


def open_node(hosts_versions: str, name: str, plan: tuple[Any, ...], dask_worker: Any) -> None:
    """Run by `Client.run`. Every release must keep this name and its first argument, to be able to refuse."""
    if hosts_versions != versions():
        raise RuntimeError(f"it has {versions()}, and the host has {hosts_versions}")
    dask_worker.handlers.update({HANDLER: _handle, UPLOAD_HANDLER: _handle_upload})
    _nodes[name] = Node(name, Plan(*plan), dask_worker)


def placeholder(key: bytes, nodes: dict[str, str]) -> None:
    """The Dask task for a worker's turn. Running it again, or elsewhere, runs nothing of the user's."""
    node = _nodes.get(nodes.get(distributed.get_worker().address, ""))
    if node is not None:
        node.show(key.decode())


async def _handle(node: str, messages: list[Any]) -> list[Any] | None:
    """None says that there is no such node, or not any more."""
    return encode_messages(await _nodes[node].answer(decode_messages(messages))) if node in _nodes else None


async def _handle_upload(comm: Any, node: str, number: int, nbytes: int, repeatable: bool) -> bool:
    blob = await download(comm, nbytes, repeatable=repeatable)
    if node not in _nodes:
        shared_blobs.release(blob)
        return False
    _nodes[node].stage(number, blob)
    return True


class Node:
    """One launch's part of a Dask worker.

    Attributes:
        staged: Blobs that came ahead of their frames, by number: those of prepared values, and uploads.
    """

    def __init__(self, name: str, plan: Plan, worker: Any) -> None:
        self.outgoing = OutgoingMessages()
        self.copies = Copies()
        self.staged: dict[int, Any] = {}
        self._name = name
        self._plan = plan
        self._worker = worker
        self._mark = f"WETLANDS_WORKER_{os.urandom(8).hex().upper()}_"
        self._relays: dict[str, Relay] = {}
        self._placeholders: dict[str, threading.Event] = {}
        self._lock = threading.Lock()  # nothing is added once the node is closing
        self._closing = threading.Event()
        self._next_request_by = time.monotonic() + _ARRIVAL_SECONDS
        self._guardian: Guardian | None = None
        self._thread = background.start("node", self._live)

    async def answer(self, messages: list[NodeMessage]) -> list[NodeMessage]:
        self._next_request_by = time.monotonic() + _SILENCE_SECONDS
        for message in messages:
            if message.kind == "poll":
                return await self.outgoing.take()
            if message.kind == "close":
                self._closing.set()
                if self._guardian is not None:  # a build is not waited for
                    await asyncio.to_thread(self._thread.join)
            elif message.kind == "stage":
                blob = await asyncio.to_thread(shared_blobs.share, message.blobs[0], repeatable=True)
                self.stage(message.fields[0], blob)
            else:
                self._obey(message)
        return []

    def show(self, key: str) -> None:
        """Tell the host that Dask has started a placeholder here, and wait until it has been used."""
        with self._lock:
            if self._closing.is_set():
                return
            used = self._placeholders.setdefault(key, threading.Event())
        self.outgoing.put(NodeMessage("placeholder", "", (key,)))
        if not used.wait(_THREAD_SECONDS):
            distributed.secede()  # the work is another process's, and may be a stream that waits for hours
            used.wait()

    def spawn(self, name: str, variables: dict[str, str], emit: Emit) -> WorkerProcess:
        assert self._guardian is not None
        ours = {
            scratch.DIRECTORY_VARIABLE: scratch.default_directory(),
            scratch.TAG_VARIABLE: name,
            CONNECTION_VARIABLE: f"{RelayedConnection.__module__}:{RelayedConnection.__name__}",
        }
        return WorkerProcess(
            str(self._installation.python),
            {**self._variables, **variables, **ours},
            f"environment {self._plan.name!r}",
            f"{self._mark}{name.upper()}_",
            self._guardian,
            emit,
            is_host=self._installation.is_host,
        )

    def ended(self, message: NodeMessage) -> None:
        with self._lock:
            self._relays.pop(message.worker).drop_orders()
        self.outgoing.put(message)

    def _obey(self, message: NodeMessage) -> None:
        with self._lock:
            relay = self._relays.get(message.worker)
            if message.kind == "start" and not self._closing.is_set():
                self._relays[message.worker] = Relay(self, message.worker, *message.fields)
            elif message.kind == "frame":
                self._pass_on(message, relay)
            elif message.kind == "kill" and relay is not None:
                relay.kill()
            elif message.kind == "stacks" and relay is not None:
                background.start("stacks", relay.send_stacks)
            elif message.kind == "used" and message.fields[0] in self._placeholders:
                self._placeholders.pop(message.fields[0]).set()
            elif message.kind == "unstage":
                shared_blobs.release(self.staged.pop(message.fields[0], None))

    def _pass_on(self, message: NodeMessage, relay: Relay | None) -> None:
        """Put the staged blobs in their places. An upload is for this frame alone, so the relay frees it."""
        content, task, bundles, prepared, uploaded = message.fields
        uploads = {at: self.staged.pop(number, b"") for at, number in uploaded.items()}
        if relay is None:
            for blob in uploads.values():
                shared_blobs.release(blob)
            return
        staged = {at: self.staged.get(number, b"") for at, number in prepared.items()} | uploads
        blobs = [staged.get(at, blob) for at, blob in enumerate(message.blobs)]
        relay.deliver(Order(content, task, blobs, bundles, frozenset(prepared)))

    def stage(self, number: int, blob: Any) -> None:
        with self._lock:
            if self._closing.is_set():
                shared_blobs.release(blob)
            else:
                self.staged[number] = blob

    def _live(self) -> None:
        plan, installation = self._plan, None
        try:
            try:
                installation = open_installation(plan.name, plan.recipe, plan.path, isolated=plan.isolated)
                self._installation = installation
                self._variables = self._installation.environ(self._plan.activate_commands)
                self._guardian = Guardian(self._mark, scratch.default_directory())
                scratch.sweep()
            except Exception as error:
                self.outgoing.put(NodeMessage("failed", "", (str(error),)))
            else:
                self.outgoing.put(NodeMessage("ready"))
            while not self._closing.wait(POLL_SECONDS / 4) and self._is_wanted():
                pass
        finally:
            self._close()
            if installation is not None:
                installation.release()

    def _is_wanted(self) -> bool:
        """Dask may move the keepalive, and a host in a debugger is silent, so only both mean the end."""
        if self._worker.status.name in ("closing", "closed", "failed"):
            return False
        return self._name in self._worker.state.tasks or time.monotonic() < self._next_request_by

    def _close(self) -> None:
        with self._lock:
            self._closing.set()
            relays = list(self._relays.values())
        self.outgoing.close()
        _nodes.pop(self._name, None)
        for relay in relays:
            relay.kill()
        for relay in relays:
            relay.thread.join()
        with self._lock:
            while self._placeholders:
                self._placeholders.popitem()[1].set()
            while self.staged:
                shared_blobs.release(self.staged.popitem()[1])
        self.copies.remove()
        if self._guardian is not None:
            self._guardian.dismiss()
        trim_idle()

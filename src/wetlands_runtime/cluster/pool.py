"""A pool with its workers on whichever nodes the scheduler has, and with Dask to place its jobs.

- Queueing, cancelling, timeouts, retries and the replacing of workers are inherited, so they are the same.
- Every job goes through the queue, and leaves it only for a placeholder that Dask has started.
- One thread does all that concerns Dask, and it alone changes the list of nodes.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import logging
import queue
import time
from typing import TYPE_CHECKING, Any

import dask.config
import dask.utils
import distributed

from wetlands_transfer.engine import scratch

from .. import background
from ..background import WAIT_SLICE
from ..exceptions import environment_error
from ..pool import supervisor
from ..pool.job import Job
from ..pool.options import LaunchOptions
from ..pool.pool import Assignment, Pool, no_worker
from ..pool.slot import Slot
from ..pool.worker import Worker
from ..processes.guardian import Guardian
from .connection import Connection
from .messages import NodeMessage
from .node import Plan
from .placeholders import Placeholders
from .remote_worker import RemoteWorker
from .sources import Collector

if TYPE_CHECKING:
    from ..provision.installation import Installation

_log = logging.getLogger("wetlands_runtime")

_TICK_SECONDS = 0.25
_ANSWER_SECONDS = 5.0
_PLACEHOLDER_SECONDS = 1.0  # for this long, a worker may start further jobs on the same placeholder
_MAX_CAUSES = 3
_PATIENCE_SETTING = "distributed.scheduler.no-workers-timeout"
_PATIENCE_SECONDS = 600.0  # with no node at all, unless that setting says otherwise


class _NodeSlot(Slot):
    """A slot on one node, with the placeholder that its worker runs on."""

    def __init__(self, environment: str, index: int, node: Connection) -> None:
        super().__init__(environment, index)
        self.node = node
        self.placeholder: str | None = None
        self.expiry = 0.0

    @property
    def is_idle(self) -> bool:
        return self.is_ready and self.job is None and self.node.trouble is None

    def end_placeholder(self) -> None:
        key, self.placeholder = self.placeholder, None
        if key is not None:
            self.node.send(NodeMessage("used", "", (key,)))


class ClusterPool(Pool[_NodeSlot]):
    """A pool whose workers are on a Dask cluster."""

    def __init__(self, installation: Installation, options: LaunchOptions) -> None:
        super().__init__(installation.name, options)
        self._client = _checked(options)
        path = None if installation.recipe is not None or installation.is_host else str(installation.python)
        self._plan = Plan(
            installation.name, installation.recipe, not installation.is_host, path, options.activate_commands
        )
        self._nodes: dict[str, Connection] = {}
        self._news: queue.SimpleQueue[tuple[Connection, NodeMessage] | None] = queue.SimpleQueue()
        self._placeholders = Placeholders(self._client, installation.name)
        self._sources = Collector()
        self._patience = dask.utils.parse_timedelta(dask.config.get(_PATIENCE_SETTING, None))
        self._empty_since: float | None = None
        self._first_nodes: list[Connection] = []
        self._is_launched = False
        self._breakdown: str | None = None
        self._thread: Any = None
        self._variables = [options.variables_for(index) for index in range(options.max_workers)]

    def launch(self) -> None:
        """Wait until one node is ready, and each that the cluster has now is ready or has failed."""
        self.guardian = Guardian(self.mark, scratch.default_directory())  # for our files on shared storage
        scratch.sweep()
        self._thread = background.start("cluster", self._serve)
        while not self._is_launched:
            with self.lock:
                self._is_launched = bool(self.peer.python) and not any(
                    map(self._is_coming, self._first_nodes)
                )
                cause = None if self._is_launched else self.why_no_worker()
            if self.closing.is_set:
                raise environment_error(f"The {self.label} exited as it launched.")
            if cause is not None:
                raise environment_error(f"launch: {self.label} has no worker. {cause}")
            self.changed.wait(0 if self._is_launched else WAIT_SLICE)

    def release(self) -> None:
        self._news.put(None)
        if self._thread is not None:
            self._thread.join(_ANSWER_SECONDS)
        closings = [node.close() for node in list(self._nodes.values())]
        self._nodes = {}
        self._placeholders.close()
        if self._client.status == "running":
            concurrent.futures.wait(closings, 3 * _ANSWER_SECONDS)

    # For supervisors.

    def supervise(self, slot: _NodeSlot) -> None:
        supervisor.start(self, slot)

    def new_worker(self, slot: _NodeSlot) -> Worker:
        return RemoteWorker(slot.node, slot, self._variables[slot.index], self._sources)

    def worker_ready(self, slot: _NodeSlot) -> None:
        assert slot.hello is not None
        python = (slot.hello.python[0], slot.hello.python[1])
        with self.lock:
            if self.peer.python is None:
                lacks, zarr = frozenset(slot.hello.lacks), slot.hello.zarr
                self.peer = self.peer._replace(
                    python=python, lacks=lacks, zarr=zarr, remote=True, offer_file=self._sources.promise
                )
        if python == self.peer.python:
            super().worker_ready(slot)
        else:  # a job is packed before anyone knows its node, and may hold bytecode
            trouble = "it runs Python {}.{}, unlike the others. Give the environment one Python version."
            slot.node.lose(trouble.format(*python), unfit=True)

    def worker_lost(self, slot: _NodeSlot) -> Job | None:
        job = super().worker_lost(slot)
        slot.end_placeholder()
        return job

    # Under the lock.

    def idle_slot(self, job: Job) -> None:
        return None

    def spare_slot(self, job: Job) -> _NodeSlot | None:
        """Its caller cannot wait for Dask, so such a job runs without a placeholder."""
        idle = [slot for slot in self.slots if slot.is_idle]
        is_spare = len(idle) > len(self.queue) and not self.closing.is_set
        return max(idle, key=lambda slot: slot.warmth(job)) if is_spare else None

    def enqueue(self, job: Job, *, again: bool = False) -> bool:
        if self._breakdown is not None and not again:
            raise no_worker(job, self._breakdown)
        self._news.put(None)
        return super().enqueue(job, again=again)

    def refill(self, slot: _NodeSlot) -> Assignment | None:
        # With a job for every idle worker, Dask has no choice to make, and asking it would only take time.
        if slot.placeholder and slot.is_idle and time.monotonic() < slot.expiry and self.backlog() >= 0:
            return super().refill(slot)
        slot.end_placeholder()
        self._news.put(None)
        return None

    def backlog(self) -> int:
        """A job that only awaits its placeholder is not waiting for a worker."""
        return super().backlog() - sum(slot.is_idle for slot in self.slots)

    def _is_coming(self, node: Connection) -> bool:
        starting = (slot.is_supervised and slot.hello is None for slot in self.slots if slot.node is node)
        return node.trouble is None and (not node.is_ready or any(starting))

    def expects_workers(self) -> bool:
        return any(map(self._is_coming, self._nodes.values()))

    def why_no_worker(self, last: _NodeSlot | None = None) -> str | None:
        if self._breakdown is not None:
            return self._breakdown
        if self._empty_since is not None:
            patience = self._patience or _PATIENCE_SECONDS
            if time.monotonic() - self._empty_since > patience:
                return (
                    f"The cluster has had no node for {patience:g} s. Add nodes, or wait longer by "
                    f"setting Dask's {_PATIENCE_SETTING}."
                )
        causes = []
        for node in self._nodes.values():
            slots = [slot for slot in self.slots if slot.node is node]
            if node.is_unfit:
                causes.append(f"Node {node.address} is of no use: {node.trouble}")
            elif node.trouble is not None or not slots or any(slot.is_supervised for slot in slots):
                return None
            else:
                causes.append(slots[0].trouble)
        return "\n".join(causes[:_MAX_CAUSES]) or None

    # On the pool's own thread.

    def _serve(self) -> None:
        due = 0.0
        try:
            while not self.closing.is_set:
                if time.monotonic() >= due:
                    self._look_around()
                    due = time.monotonic() + _TICK_SECONDS
                with contextlib.suppress(queue.Empty):
                    news = self._news.get(timeout=max(due - time.monotonic(), 0))
                    if news is not None:
                        self._hear(*news)
                if self._news.empty():
                    self._ask_for_placeholders()
        except Exception as error:
            status = self._client.status
            cause = f"{type(error).__name__}: {error}" if status == "running" else f"its client is {status}"
            with self.lock:
                self._breakdown = f"The cluster is out of reach ({cause}). Launch again with a new client."
            for node in self._nodes.values():
                node.lose(cause)
                node.close()
            self.fail_queued(self._breakdown)

    def _look_around(self) -> None:
        if self._client.status != "running":
            raise ConnectionError("the Dask client is not running")
        asking = _ask_for_nodes(self._client)
        try:
            addresses = asking.result(_ANSWER_SECONDS)
        except (concurrent.futures.TimeoutError, OSError):  # whether it is gone is for the client to say
            asking.cancel()
            return
        nodes = {}
        for address, node in self._nodes.items():
            if address not in addresses:
                node.lose("the scheduler no longer lists it")
            if node.trouble is None or (node.is_unfit and address in addresses):
                nodes[address] = node
                node.drop_unused()
            else:
                node.close()
        for address in addresses.keys() - self._nodes.keys():
            nodes[address] = Connection(self._client, address, self._plan, lambda *news: self._news.put(news))
        with self.lock:
            self._nodes = nodes
            self._first_nodes = self._first_nodes or list(nodes.values())
            gone = [slot for slot in self.slots if not slot.is_supervised and slot.node.trouble is not None]
            self.slots = [slot for slot in self.slots if slot not in gone]
            demand = self.backlog() if self._is_launched else int(not nodes)
            was_empty = self._empty_since is not None
            starved = not addresses and (bool(self.queue) or not self._is_launched)
            self._empty_since = (self._empty_since or time.monotonic()) if starved else None
            cause = self.why_no_worker()
        for slot in gone:
            slot.logs.close(0)
        if starved and not was_empty:
            _log.warning("The cluster has no node, so %s is waiting for one.", self.label)
        if (error := self._placeholders.tidy()) is not None:
            cause = (
                f"Dask could not start a task ({type(error).__name__}: {error}). Check that its scheduler "
                "has wetlands-transfer too."
            )
        if cause is not None:
            self.fail_queued(cause)
        self._placeholders.show_demand(max(demand, 0))

    def _hear(self, node: Connection, message: NodeMessage) -> None:
        if message.kind == "placeholder":
            self._use_placeholder(node, message.fields[0])
        elif message.kind == "ready":
            slots = [_NodeSlot(self.name, index, node) for index in range(self.options.max_workers)]
            with self.lock:
                if not self.closing.is_set:
                    self.slots, node.is_ready = [*self.slots, *slots], True
                    for slot in slots:
                        self.supervise(slot)
        elif node.is_unfit:
            _log.warning("Node %s is left out of %s: %s", node.address, self.label, node.trouble)
            node.close()

    def _use_placeholder(self, node: Connection, key: str) -> None:
        is_good = self._placeholders.redeem(key)
        with self.lock:
            idle = [slot for slot in self.slots if slot.node is node and slot.is_idle]
            if not (is_good and idle and self.queue):
                return node.send(NodeMessage("used", "", (key,)))
            job = self.queue.popitem(last=False)[0]
            slot = max(idle, key=lambda slot: slot.warmth(job))
            slot.placeholder, assignment = key, self.assign(job, slot)
            slot.expiry = time.monotonic() + _PLACEHOLDER_SECONDS
        self.dispatch(assignment)

    def _ask_for_placeholders(self) -> None:
        with self.lock:
            idle = [slot.node for slot in self.slots if slot.is_idle]
            count = min(len(idle), len(self.queue))
        self._placeholders.keep_issued(count, {node.address: node.name for node in idle})


def _ask_for_nodes(client: Any) -> concurrent.futures.Future[Any]:
    """Not `client.nthreads()`, which would wait for as long as a frozen scheduler does."""
    return asyncio.run_coroutine_threadsafe(client.scheduler.ncores(), client.loop.asyncio_loop)


def _checked(options: LaunchOptions) -> Any:
    client = options.cluster
    if not isinstance(client, distributed.Client):
        raise TypeError(f"launch: cluster is {client!r}. Give a client: cluster=distributed.Client(...).")
    if client.asynchronous or client.status != "running":
        state = "asynchronous" if client.asynchronous else client.status
        raise ValueError(
            f"launch: the Dask client is {state}. Give a running one, without asynchronous=True."
        )
    if options.choose_worker is not None:
        raise ValueError("launch: on a cluster, Dask chooses where a task runs. Leave out choose_worker.")
    return client

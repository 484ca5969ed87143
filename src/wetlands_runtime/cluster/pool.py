"""The local pool, with its workers on whichever nodes the scheduler has, and with Dask to place its jobs.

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
from typing import TYPE_CHECKING, Any, cast

import dask.config
import dask.utils
import distributed

from wetlands_transfer.engine import Peer, scratch

from .. import background
from ..exceptions import ExecutionException
from ..pool.guardian import Guardian
from ..pool.job import Job, Outcome
from ..pool.options import Options
from ..pool.pool import Pool
from ..pool.slot import Slot, Worker
from ..tasks.future import WAIT_SLICE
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
    def __init__(self, pool: Pool, index: int, node: Connection) -> None:
        super().__init__(pool, index)
        self.node = node
        self.placeholder: str | None = None
        self.expiry = 0.0

    @property
    def is_idle(self) -> bool:
        return self.ready and self.job is None and self.node.trouble is None

    def end_placeholder(self) -> None:
        key, self.placeholder = self.placeholder, None
        if key is not None:
            self.node.send(NodeMessage("used", "", (key,)))


class ClusterPool(Pool):
    """Workers on a Dask cluster."""

    _slots: list[_NodeSlot]  # type: ignore[assignment]

    def __init__(self, installation: Installation, options: Options) -> None:
        """Wait until one node is ready, and each that the cluster has now is ready or has failed."""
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
        super().__init__(installation, options)

    def _start(self) -> None:
        self._slots = []
        self._variables = [self.options.variables_for(index) for index in range(self.options.max_workers)]
        self._guardian = Guardian(self._mark, scratch.default_directory())  # for our files on shared storage
        scratch.sweep()
        self._thread = background.start("cluster", self._serve)
        with self._lock:
            while self.peer.python is None or any(map(self._is_coming, self._first_nodes)):
                if (cause := self._why_no_worker()) is not None:
                    raise ExecutionException(f"launch: {self.label} has no worker. {cause}")
                self._changed.wait(WAIT_SLICE)
            self._is_launched = True

    @property
    def size(self) -> int:
        return max(len(self._slots), 1)

    def put_back(self, job: Job) -> None:
        super().put_back(job)
        self._news.put(None)

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._news.put(None)
            if self._thread is not None and self.closing.is_set():
                self._thread.join(_ANSWER_SECONDS)
                closings = [node.close() for node in list(self._nodes.values())]
                self._nodes, self._thread = {}, None
                self._placeholders.close()
                if self._client.status == "running":
                    concurrent.futures.wait(closings, 3 * _ANSWER_SECONDS)

    # For slots.

    def new_worker(self, slot: Slot) -> Worker:
        node = cast(_NodeSlot, slot).node
        return cast(Worker, RemoteWorker(node, slot, self._variables[slot.index], self._sources))

    def slot_ready(self, slot: Slot) -> None:
        assert slot.hello is not None
        python = (slot.hello.python[0], slot.hello.python[1])
        with self._lock:
            if self.peer.python is None:
                lacks = frozenset(slot.hello.lacks)
                self.peer = Peer(self.label, python, lacks, remote=True, offer_file=self._sources.promise)
        if python == self.peer.python:
            super().slot_ready(slot)
        else:  # a job is packed before anyone knows its node, and may hold bytecode
            trouble = "it runs Python {}.{}, unlike the others. Give the environment one Python version."
            cast(_NodeSlot, slot).node.lose(trouble.format(*python), unfit=True)

    def slot_lost(self, slot: Slot) -> tuple[Job | None, Outcome | None]:
        lost = super().slot_lost(slot)
        cast(_NodeSlot, slot).end_placeholder()
        return lost

    # Under the lock.

    def _idle_slot(self, job: Job) -> None:
        return None

    def _enqueue(self, job: Job) -> bool:
        if self._breakdown is not None:
            raise ExecutionException(f"{job.target} has no worker left to run on. {self._breakdown}")
        self._news.put(None)
        return super()._enqueue(job)

    def _refill(self, slot: Slot) -> Job | None:
        assert isinstance(slot, _NodeSlot)
        slot.job = None
        # With a job for every idle worker, Dask has no choice to make, and asking it would only take time.
        if slot.placeholder and slot.is_idle and time.monotonic() < slot.expiry and self._backlog() >= 0:
            slot.job = self._queue.popitem(last=False)[0]
        else:
            slot.end_placeholder()
            self._news.put(None)
        self._changed.notify_all()
        return slot.job

    def _backlog(self) -> int:
        """A job that only awaits its placeholder is not waiting for a worker."""
        return len(self._queue) - sum(slot.is_idle for slot in self._slots)

    def _is_coming(self, node: Connection) -> bool:
        starting = (slot.running and slot.hello is None for slot in self._slots if slot.node is node)
        return node.trouble is None and (not node.is_ready or any(starting))

    def _is_deadlocked(self, coroutine: object) -> bool:
        return not any(map(self._is_coming, self._nodes.values())) and super()._is_deadlocked(coroutine)

    def _why_no_worker(self, last: Slot | None = None) -> str | None:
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
            slots = [slot for slot in self._slots if slot.node is node]
            if node.is_unfit:
                causes.append(f"Node {node.address} is of no use: {node.trouble}")
            elif node.trouble is not None or not slots or any(slot.running for slot in slots):
                return None
            else:
                causes.append(str(slots[0].error))
        return "\n".join(causes[:_MAX_CAUSES]) or None

    # On the pool's own thread.

    def _serve(self) -> None:
        due = 0.0
        try:
            while not self.closing.is_set():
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
            with self._lock:
                self._breakdown = f"The cluster is out of reach ({cause}). Launch again with a new client."
            for node in self._nodes.values():
                node.lose(cause)
                node.close()
            self._fail_queue(self._breakdown)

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
        with self._lock:
            self._nodes = nodes
            self._first_nodes = self._first_nodes or list(nodes.values())
            self._slots = [slot for slot in self._slots if slot.running or slot.node.trouble is None]
            demand = self._backlog() if self._is_launched else int(not nodes)
            was_empty = self._empty_since is not None
            starved = not addresses and (bool(self._queue) or not self._is_launched)
            self._empty_since = (self._empty_since or time.monotonic()) if starved else None
            cause = self._why_no_worker()
        if starved and not was_empty:
            _log.warning("The cluster has no node, so %s is waiting for one.", self.label)
        if (error := self._placeholders.tidy()) is not None:
            cause = (
                f"Dask could not start a task ({type(error).__name__}: {error}). Check that its scheduler "
                "has wetlands-transfer too."
            )
        if cause is not None:
            self._fail_queue(cause)
        self._placeholders.show_demand(max(demand, 0))

    def _hear(self, node: Connection, message: NodeMessage) -> None:
        if message.kind == "placeholder":
            self._use_placeholder(node, message.fields[0])
        elif message.kind == "ready":
            slots = [_NodeSlot(self, index, node) for index in range(self.options.max_workers)]
            with self._lock:
                if not self.closing.is_set():
                    self._slots, node.is_ready = [*self._slots, *slots], True
                    for slot in slots:
                        slot.start()
        elif node.is_unfit:
            _log.warning("Node %s is left out of %s: %s", node.address, self.label, node.trouble)
            node.close()

    def _use_placeholder(self, node: Connection, key: str) -> None:
        is_good = self._placeholders.redeem(key)
        with self._lock:
            idle = [slot for slot in self._slots if slot.node is node and slot.is_idle]
            if not (is_good and idle and self._queue):
                return node.send(NodeMessage("used", "", (key,)))
            job = self._queue.popitem(last=False)[0]
            slot = max(idle, key=lambda slot: (job.call.module in slot.modules, slot.freed_at))
            slot.job, slot.placeholder, worker = job, key, slot.worker
            slot.expiry = time.monotonic() + _PLACEHOLDER_SECONDS
        self._dispatch(slot, job, worker)

    def _ask_for_placeholders(self) -> None:
        with self._lock:
            idle = [slot.node for slot in self._slots if slot.is_idle]
            count = min(len(idle), len(self._queue))
        self._placeholders.keep_issued(count, {node.address: node.name for node in idle})

    def _fail_queue(self, cause: str) -> None:
        with self._lock:
            jobs = list(self._queue)
            for job in jobs:
                self._withdraw(job)
        for job in jobs:
            job.fail(ExecutionException(f"{job.target} has no worker left to run on. {cause}"))


def _ask_for_nodes(client: Any) -> concurrent.futures.Future[Any]:
    """Not `client.nthreads()`, which would wait for as long as a frozen scheduler does."""
    return asyncio.run_coroutine_threadsafe(client.scheduler.ncores(), client.loop.asyncio_loop)


def _checked(options: Options) -> Any:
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

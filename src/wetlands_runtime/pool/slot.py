"""One place for a worker in a pool."""

from __future__ import annotations

import collections
import sys
import threading
from collections.abc import Sequence
from typing import Any, Callable, TypeVar

from wetlands_transfer.engine import Peer, Table, describe

from ..background import Latch
from ..logs.delivery import LogDelivery
from ..wire.protocol import Exit, Hello, Message, Strategies
from .job import Job
from .worker import Worker

T = TypeVar("T")


class Slot:
    """A worker's number, what is known of the worker that has it now, and that worker's job.

    `job`, `upkeep` and `is_ready` change only under the pool's lock.

    Attributes:
        is_ready: Whether its worker can take a job, once it has none.
        is_supervised: Whether a thread is keeping a worker in it.
        upkeep: Jobs for this very worker, which it gets before any from the queue.
        heard_at: When the silence that `worker_timeout` measures began.
        trouble: Why the slot's last worker ended.
        modules: What its worker has been called with.
        has: Keys of what features have given its worker. A job goes where most of its `wants` are.
        files: The checksum of each file of the user's that its worker has imported.
        job_count: How many jobs its worker has finished, if the pool has a limit on that.
        lost: Is set when its worker has gone.
    """

    def __init__(self, environment: str, index: int) -> None:
        self.index = index
        self.logs = LogDelivery(environment, index)
        self.hello: Hello | None = None
        self.job: Job | None = None
        self.upkeep: collections.deque[Job] = collections.deque()
        self.is_ready = self.is_supervised = False
        self.supervisor: threading.Thread | None = None
        self.heard_at: float | None = None
        self.freed_at = 0.0
        self.trouble = ""
        self.take(None)

    def take(self, worker: Worker | None) -> None:
        """Forget the last worker."""
        self.modules: set[str] = set()
        self.has: set[str] = set()
        self.files: dict[str, int] = {}
        self.job_count = 0
        self.lost = Latch()
        self._kept: dict[Any, Any] = {}
        self._table: Table | None = None
        self.worker = worker

    def kept(self, kind: Callable[[], T]) -> T:
        """What a feature knows of the present worker. It is made on first use."""
        state: T = self._kept[kind] if kind in self._kept else self._kept.setdefault(kind, kind())
        return state

    def warmth(self, job: Job) -> tuple[int, bool, float]:
        """Rank the slot for a job: by what the job `wants`, then by its module, then by the last use."""
        return len(job.wants and job.wants & self.has), job.call.module in self.modules, self.freed_at

    def send(self, message: Message, task: int = 0, blobs: Sequence[Any] = ()) -> None:
        """This never waits. If the worker has gone, its supervisor will notice."""
        if (worker := self.worker) is not None:
            try:  # noqa: SIM105 - suppress is slower than the call
                worker.channel.send(message, task, blobs)
            except OSError:
                pass

    def retire(self) -> None:
        """Under the pool's lock, have a worker end that has no job. Its supervisor starts another."""
        self.is_ready = False
        self.send(Exit())

    def send_table(self, table: Table, peer: Peer) -> None:
        """Give the worker the strategies of its next call, unless it has them."""
        if table is not self._table and not table.same_as(self._table):
            self._table = None
            use = getattr(self.worker, "use", None)  # a worker on one of our threads
            blobs = [describe(table, peer)] if use is None else use(table) or []
            self.send(Strategies(list(sys.version_info[:2])), 0, blobs)
            self._table = table

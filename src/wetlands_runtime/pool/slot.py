"""One place for a worker in a pool."""

from __future__ import annotations

import contextlib
import sys
import threading

from wetlands_transfer.engine import Peer, Table, describe

from ..logs import log_from_worker
from ..wire.protocol import Exit, Hello, Strategies
from .job import Job
from .thread import WorkerThread
from .worker import Worker


class Slot:
    """A worker's number, what is known of the worker that has it now, and that worker's job.

    `job` and `is_ready` change only under the pool's lock.

    Attributes:
        is_ready: Whether its worker can take a job, once it has none.
        is_supervised: Whether a thread is keeping a worker in it.
        heard_at: When the silence that `worker_timeout` measures began.
        trouble: Why its last worker ended.
    """

    def __init__(self, environment: str, index: int) -> None:
        self.index = index
        self.worker: Worker | None = None
        self.hello: Hello | None = None
        self.job: Job | None = None
        self.is_ready = False
        self.is_supervised = False
        self.supervisor: threading.Thread | None = None
        self.heard_at: float | None = None
        self.freed_at = 0.0
        self.modules: set[str] = set()
        self.trouble = ""
        self._environment = environment
        self._table: tuple[Worker, Table] | None = None

    def send_table(self, worker: Worker, table: Table, peer: Peer) -> None:
        """Give the worker the strategies of its next call, unless it has them."""
        if self._table is not None and self._table[0] is worker and table.same_as(self._table[1]):
            return
        self._table, blobs = None, []
        if isinstance(worker, WorkerThread):
            worker.use(table)
        else:
            blobs.append(describe(table, peer))
        with contextlib.suppress(OSError):
            worker.channel.send(Strategies(list(sys.version_info[:2])), 0, blobs)
        self._table = worker, table

    def ask_to_exit(self) -> None:
        if (worker := self.worker) is not None:
            worker.channel.send_unless_busy(Exit())

    def emit(self, level: int, text: str, target: str, stream: str) -> None:
        with contextlib.suppress(Exception, SystemExit):  # a filter of the user's
            log_from_worker(
                level, text, env=self._environment, worker=self.index, target=target, stream=stream
            )

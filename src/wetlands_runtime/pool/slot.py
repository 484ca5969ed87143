"""One place for a worker in a pool."""

from __future__ import annotations

import contextlib
import math
import sys
import threading
import time

from wetlands_transfer.engine import Peer, Table, describe

from ..logs import log_from_worker
from ..wire.protocol import Exit, Forget, Hello, Strategies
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
        job_count: How many jobs its worker has finished, if the pool has a limit on that.
        residents: The ids of those whose recipes its worker has.
        unwanted: The ids of residents that its worker has yet to be told to free.
        told_at: When it was last told so.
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
        self.job_count = 0
        self.residents: set[str] = set()
        self.unwanted: list[str] = []
        self.told_at = 0.0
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

    def send_recipes(self, worker: Worker, job: Job) -> None:
        """Give the worker those of a job's residents that it lacks."""
        for resident in job.residents:
            if resident.recipe.id not in self.residents:
                with contextlib.suppress(OSError):
                    worker.channel.send(resident.recipe, job.state.id, resident.arguments.parcel)
                self.residents.add(resident.recipe.id)

    def send_unwanted(self) -> None:
        """Have the worker free what is unwanted. A busy one would not read it, so it must not be busy."""
        keys = []
        with contextlib.suppress(IndexError):  # another thread may be taking them too
            while True:
                keys.append(self.unwanted.pop())
        self.residents.difference_update(keys)
        if keys and (worker := self.worker) is not None:
            self.told_at = math.inf
            try:
                with contextlib.suppress(OSError):
                    worker.channel.send(Forget(keys))
            finally:
                self.told_at = time.perf_counter()

    def retire(self, worker: Worker) -> None:
        """Have a worker end that has no job. Its supervisor starts another."""
        with contextlib.suppress(OSError):
            worker.channel.send(Exit())

    def ask_to_exit(self) -> None:
        if (worker := self.worker) is not None:
            worker.channel.send_unless_busy(Exit())

    def emit(self, level: int, text: str, target: str, stream: str, logger: str = "") -> None:
        with contextlib.suppress(Exception, SystemExit):  # a filter of the user's
            log_from_worker(
                level,
                text,
                env=self._environment,
                worker=self.index,
                target=target,
                stream=stream,
                logger=logger,
            )

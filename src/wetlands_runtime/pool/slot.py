"""One place in a pool, and the thread that keeps a worker in it.

The thread starts the worker, reads all that it sends, and replaces it when it dies. After a few failures
in a row it gives up, until the pool has a new job for it. `job`, `ready` and `verdict` change only under
the pool's lock.
"""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from typing import TYPE_CHECKING, Union

from wetlands_transfer.engine import Table, describe

from .. import background
from ..exceptions import ExecutionException, ProtocolError
from ..logs import log_from_worker
from ..wire.channel import SMALL_BYTES
from ..wire.protocol import Exit, Frame, Hello, Log, Strategies
from .job import Job, Outcome, failed
from .process import WorkerProcess
from .thread import WorkerThread

if TYPE_CHECKING:
    from .pool import Pool

Worker = Union[WorkerProcess, WorkerThread]

_START_SECONDS = 120.0
_PATIENCE_SECONDS = 5.0  # between the end of the channel and the end of the process
_MAX_FAILURES = 3
_SETTLED_SECONDS = 5.0  # a worker that dies sooner, without ever finishing a job, did not really start


class Slot:
    """Attributes:
    ready: Whether its worker can take a job, once it has none.
    verdict: Why we are killing the worker, as the outcome for its job.
    heard: When the silence that `worker_timeout` measures began.
    running: Whether the thread is still at work.
    """

    def __init__(self, pool: Pool, index: int) -> None:
        self.pool = pool
        self.index = index
        self.worker: Worker | None = None
        self.hello: Hello | None = None
        self.job: Job | None = None
        self.ready = False
        self.verdict: Outcome | None = None
        self.heard: float | None = None
        self.modules: set[str] = set()
        self.freed_at = 0.0
        self.running = False
        self.error: ExecutionException | None = None
        self.thread: threading.Thread | None = None
        self._table: Table | None = None

    def start(self) -> None:
        self.running = True
        self.thread = background.start("slot", self._keep_alive)

    def send(self, job: Job, worker: Worker) -> bool:
        """Send a job that the pool has put in this slot. False if it failed without reaching the worker."""
        try:
            if not job.blobs:
                job.capture()
            table = job.packer.snapshot.for_receiver()
            if not table.same_as(self._table):
                blobs = [describe(table, self.pool.peer)] if worker.is_process else []
                with contextlib.suppress(OSError):
                    worker.channel.send(Strategies(list(sys.version_info[:2])), 0, blobs)
                self._table = table if worker is self.worker else None
            self.modules.add(job.call.module)
            self.heard = time.monotonic()
            job.send(worker.channel)
        except Exception as error:
            job.outcome = failed(error)
            return False
        return not job.is_finished or job.sent_at > 0

    def ask_to_exit(self) -> None:
        worker = self.worker
        if worker is not None:
            worker.channel.send_unless_busy(Exit())

    def emit(self, level: int, text: str, target: str, stream: str) -> None:
        with contextlib.suppress(Exception):  # a filter of the user's
            log_from_worker(level, text, env=self.pool.name, worker=self.index, target=target, stream=stream)

    def _keep_alive(self) -> None:
        failures = 0
        try:
            while not self.pool.closing.is_set():
                failures = 0 if self._live() else failures + 1
                if failures == _MAX_FAILURES or self.hello is None:  # a first start gets one try
                    break
                self.pool.closing.wait(0.1 * failures)
        finally:
            self.pool.slot_stopped(self)

    def _live(self) -> bool:
        """One worker's life. Say whether it amounted to a working worker."""
        who = f"Worker {self.index} of {self.pool.label}"
        try:
            worker = self.worker = self.pool.new_worker(self)
        except Exception as error:
            self.error = ExecutionException(f"{who} cannot start: {error}. Check or rebuild the environment.")
            return False
        self.modules, self._table = set(), None
        started, greeted, trouble = time.monotonic(), False, ""
        try:
            self._greet(worker)
            greeted = True
            self.pool.slot_ready(self)
            while True:
                self._handle(worker.channel.receive(), worker)
        except (EOFError, OSError):
            pass
        except Exception as error:
            trouble = f" It was cut off because {error}."
            worker.kill()
        worked = greeted and (self.freed_at > started or time.monotonic() - started > _SETTLED_SECONDS)
        job, verdict = self.pool.slot_lost(self)
        worker.channel.shut()
        ending = worker.finish(_PATIENCE_SECONDS)
        self.worker = None
        if job is None:
            state = "died while idle" if greeted else "could not start"
            self.error = ExecutionException(f"{who} {state}.{trouble} The process {ending}")
            return worked
        job.lose_worker()
        if verdict is None and job.outcome is None and job.take_back(SMALL_BYTES // 2):
            self.pool.put_back(job)
            return worked
        if verdict is None and job.use_retry():
            self.pool.put_back(job)
            return True
        self.error = ExecutionException(
            f"{who} died while running {job.target}.{trouble} The process {ending}"
        )
        job.finish(verdict or failed(self.error))
        return True

    def _greet(self, worker: Worker) -> None:
        timer = threading.Timer(_START_SECONDS, worker.kill)
        timer.daemon, timer.name = True, "wetlands-start"
        timer.start()
        try:
            if self.pool.closing.is_set():
                worker.kill()
            message = worker.channel.receive().message
        finally:
            timer.cancel()
        if not isinstance(message, Hello):
            raise ProtocolError("it did not begin with a greeting")
        self.hello = message

    def _handle(self, frame: Frame, worker: Worker) -> None:
        job = self.job
        if job is None or frame.task != job.id:
            raise ProtocolError(f"it sent a {type(frame.message).__name__} message for a task that it lacks")
        self.heard = None  # the time that we take is not the worker's silence
        if type(frame.message) is Log:
            self.emit(frame.message.level, frame.message.message, job.target, "log")
        elif job.receive(frame, worker.channel):
            worker.flush_output()
            self.pool.job_done(self, job)
            return
        self.heard = time.monotonic()

"""The queue of jobs, and which slot has which.

- One lock guards the queue and the slots. Nothing slow and nothing of the user's runs under it.
- A slot is taken by a single assignment, so Ctrl-C cannot leave it half taken.
- A worker that we have decided to kill is never ready again, so the kill cannot hit the next job.
"""

from __future__ import annotations

import atexit
import collections
import itertools
import os
import threading
import time
import weakref
from typing import TYPE_CHECKING

from wetlands_transfer.engine import Peer, forks, scratch, trim_idle

from .. import background
from ..exceptions import ExecutionException, QueueFullError
from ..tasks.future import WAIT_SLICE
from . import watchdog
from .deadlock import Waiter, Waiters
from .guardian import Guardian
from .job import CANCELED, Job, Outcome
from .options import Options, WorkerInfo
from .process import WorkerProcess
from .slot import Slot, Worker
from .thread import WorkerThread

if TYPE_CHECKING:
    from ..provision.installation import Installation

_BUSY_EXIT_SECONDS = 1.0
_IDLE_EXIT_SECONDS = 5.0  # exit hooks may have work to do

_open: set[Pool] = set()
_inherited: list[Pool] = []  # a forked child keeps its parent's, untouched, so that no finalizer runs


class Pool:
    """Workers on this machine. `cluster.ClusterPool` puts them elsewhere.

    Attributes:
        label: The environment, as messages name it.
        peer: What the workers can receive.
        closing: Set once no more jobs are taken.
        has_fallen_back: Whether a fallback of the default route has been logged.
    """

    def __init__(self, installation: Installation, options: Options) -> None:
        """Start the workers, and wait until all are ready."""
        self.name = installation.name
        self.label = f"environment {installation.name!r}"
        self.options = options
        self.peer = Peer(self.label)
        self.closing = threading.Event()
        self.has_fallen_back = False
        self.pid = forks.pid
        self._installation = installation
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._queue: collections.OrderedDict[Job, None] = collections.OrderedDict()
        self._held: weakref.WeakSet[Job] = weakref.WeakSet()
        self._waiters = Waiters()
        self._slots = [Slot(self, index) for index in range(options.max_workers)]
        self._mark = f"WETLANDS_WORKER_{os.urandom(8).hex().upper()}_"
        self._serials = itertools.count()
        self._guardian: Guardian | None = None
        _open.add(self)
        try:
            self._start()
            if options.worker_timeout is not None:
                background.start("timeouts", watchdog.watch_silence, self, options.worker_timeout)
        except BaseException:
            self.close()
            raise

    def _start(self) -> None:
        if not self.options.in_process:
            self._python = str(self._installation.python)
            common = self._installation.environ(self.options.activate_commands)
            ours = {scratch.DIRECTORY_VARIABLE: scratch.default_directory()}
            self._variables = [{**common, **self.options.variables_for(s.index), **ours} for s in self._slots]
            self._guardian = Guardian(self._mark, scratch.default_directory())
        for slot in self._slots:
            slot.start()
        scratch.sweep()
        with self._lock:
            while not all(slot.hello for slot in self._slots):
                for slot in self._slots:
                    if not slot.running:
                        raise slot.error or ExecutionException(f"The {self.label} exited as it launched.")
                self._changed.wait(WAIT_SLICE)
        hello = self._slots[0].hello
        assert hello is not None
        self.peer = Peer(self.label, (hello.python[0], hello.python[1]), frozenset(hello.lacks))

    # For tasks.

    @property
    def size(self) -> int:
        return len(self._slots)

    def is_busy(self) -> bool:
        return bool(self._queue or self._held) or any(slot.job for slot in self._slots)

    def hold(self, job: Job) -> None:
        """Remember a job that is captured but not started, so that it is released if it never is."""
        with self._lock:
            job.held = True
            self._held.add(job)
        weakref.finalize(job, background.from_finalizer, job.packer.release).atexit = False

    def submit(self, job: Job) -> None:
        """Send the job to an idle worker, or queue it. If this raises, the caller finishes the job."""
        if self.pid != forks.pid:
            raise RuntimeError(f"{job.target} belongs to the parent of this forked process. Submit it anew.")
        while True:
            wanted = self._ask_policy(job) if self.options.choose_worker else None
            with self._lock:
                if job.held:
                    self._held.discard(job)
                if job.withdrawn:
                    return
                if self.closing.is_set():
                    break
                slot = self._idle_slot(job) if wanted is None else wanted
                if slot is not None and slot.ready and slot.job is None:
                    slot.job, worker = job, slot.worker
                elif slot is None and self._enqueue(job):
                    return
                else:
                    continue
            self._dispatch(slot, job, worker)
            return
        job.finish(job.exited("started"))

    def cancel(self, job: Job, grace: float | None) -> None:
        """Stop a job, even one that was never submitted: by force after `grace` seconds, if that is given."""
        if self.pid != forks.pid:
            return
        with self._lock:
            job.unwanted = True
            slot = next((slot for slot in self._slots if slot.job is job), None)
            if slot is None and not job.withdrawn:
                self._withdraw(job)
            elif slot is None:
                return  # whoever withdrew it is finishing it
        if slot is None:
            job.finish(CANCELED)
            return
        if grace is not None and not self.options.in_process:
            background.run_soon("cancel", watchdog.force_cancel, slot, job, grace)
        job.ask_to_stop()

    def note_waiting(self, job: Job, coroutine: object) -> None:
        """Hear that this thread, or one asyncio task on it, is waiting for a job that has no worker."""
        with self._lock:
            stuck = job in self._queue and self._is_deadlocked(coroutine)
            if stuck:
                self._withdraw(job)
        if stuck:
            job.fail(self._deadlock(job))

    def close(self) -> None:
        """Fail what is waiting, ask the workers to stop, and kill those that do not."""
        if self.pid != forks.pid:
            return
        with self._lock:
            self.closing.set()
            waiting = [*self._queue, *self._held]
            for job in waiting:
                self._withdraw(job)
            self._changed.notify_all()
        try:
            for job in waiting:
                job.finish(job.exited("started"))
            started = time.monotonic()
            for slot in self._slots:
                slot.ask_to_exit()
            for slot in sorted(self._slots, key=lambda slot: slot.job is None):
                self._join(slot, started + _BUSY_EXIT_SECONDS)
                if slot.job is None and slot.hello is not None:
                    self._join(slot, started + _IDLE_EXIT_SECONDS)
                self.kill(slot, slot.job, None)
        finally:  # a second Ctrl-C only hurries this
            for slot in self._slots:
                self.kill(slot, slot.job, None)
            for slot in self._slots:
                self._join(slot, time.monotonic() + 30)
            if self._guardian is not None:
                self._guardian.dismiss()
            trim_idle()
            _open.discard(self)

    # For slots.

    def new_worker(self, slot: Slot) -> Worker:
        if self._guardian is None:
            return WorkerThread(self.label)
        mark = f"{self._mark}{next(self._serials)}_"
        variables = self._variables[slot.index]
        return WorkerProcess(
            self._python,
            variables,
            self.label,
            mark,
            self._guardian,
            slot.emit,
            is_host=self._installation.is_host,
        )

    def slot_ready(self, slot: Slot) -> None:
        with self._lock:
            slot.ready, slot.verdict = True, None
            job = self._refill(slot)
            self._changed.notify_all()
        if self.closing.is_set():
            slot.ask_to_exit()
        self._dispatch(slot, job, slot.worker)

    def job_done(self, slot: Slot, job: Job) -> None:
        self._dispatch(slot, self._retire(slot, job), slot.worker)

    def slot_lost(self, slot: Slot) -> tuple[Job | None, Outcome | None]:
        """Take the job off a worker that has gone, and say why it went if we know."""
        with self._lock:
            job, slot.job, slot.ready, slot.heard = slot.job, None, False, None
            if job is not None:
                job.withdrawn = True
                if self.closing.is_set():
                    return job, slot.verdict or job.exited("finished")
            return job, slot.verdict

    def put_back(self, job: Job) -> None:
        """Give another worker a job that its own never read, or that is to be tried again."""
        with self._lock:
            slot = self._idle_slot(job)
            job.withdrawn = given_up = job.unwanted or self.closing.is_set()
            if not given_up and slot is None:
                self._queue[job] = None
                self._queue.move_to_end(job, last=False)
                return
            if not given_up and slot is not None:
                slot.job, worker = job, slot.worker
        if given_up or slot is None:
            job.finish(CANCELED if job.unwanted else job.exited("started"))
        else:
            self._dispatch(slot, job, worker)

    def kill(self, slot: Slot, job: Job | None, verdict: Outcome | None) -> None:
        """Kill the slot's worker, if it still has that job."""
        with self._lock:
            worker = slot.worker
            if worker is None or slot.job is not job:
                return
            slot.ready, slot.verdict = False, slot.verdict or verdict
        worker.kill()

    def slot_stopped(self, slot: Slot) -> None:
        with self._lock:
            slot.running = False
            cause = self._why_no_worker(slot)
            stranded = [] if cause is None else list(self._queue)
            for job in stranded:
                self._withdraw(job)
            self._changed.notify_all()
        for job in stranded:
            job.fail(ExecutionException(f"{job.target} has no worker left to run on. {cause}"))

    # Under the lock.

    def _idle_slot(self, job: Job) -> Slot | None:
        """The most recently used is warmest, and one that has the module loaded is warmer still."""
        best, warmest, module = None, (False, -1.0), job.call.module
        for slot in self._slots:
            if (
                slot.ready
                and slot.job is None
                and (warmth := (module in slot.modules, slot.freed_at)) > warmest
            ):
                best, warmest = slot, warmth
        return best

    def _enqueue(self, job: Job) -> bool:
        """Queue the job, or wait a while for room and return False."""
        for slot in self._slots:
            if not slot.running:
                slot.start()
        limit = self.options.max_pending
        if limit is None or self._backlog() < limit:
            self._queue[job] = None
            return True
        if self.options.when_full == "refuse" and job.may_refuse:
            raise QueueFullError(
                f"{job.target} was refused: the queue of {self.label} is full (max_pending={limit}). "
                "Wait for a task to finish, or launch with a larger max_pending."
            )
        if self._is_deadlocked(None):
            raise self._deadlock(job)
        self._changed.wait(WAIT_SLICE)
        cause = self._why_no_worker()
        if cause is not None and not self.closing.is_set():
            raise ExecutionException(f"{job.target} has no worker left to run on. {cause}")
        return False

    def _backlog(self) -> int:
        """How many jobs count against `max_pending`."""
        return len(self._queue)

    def _why_no_worker(self, last: Slot | None = None) -> str | None:
        """None for as long as there is a worker, or one may come."""
        return None if any(slot.running for slot in self._slots) else str((last or self._slots[0]).error)

    def _refill(self, slot: Slot) -> Job | None:
        slot.job = self._queue.popitem(last=False)[0] if self._queue and slot.ready else None
        if self.options.max_pending is not None:
            self._changed.notify_all()
        return slot.job

    def _withdraw(self, job: Job) -> None:
        job.withdrawn = True
        self._queue.pop(job, None)
        self._held.discard(job)
        self._changed.notify_all()

    def _is_deadlocked(self, coroutine: object) -> bool:
        streams = [slot.job for slot in self._slots if slot.running]
        if not streams or not all(job is not None and job.is_parked for job in streams):
            return False
        consumers = [job.consumer for job in streams]  # type: ignore[union-attr]
        return self._waiters.are_stuck(Waiter(threading.current_thread(), coroutine), consumers)

    # Outside it.

    def _dispatch(self, slot: Slot, job: Job | None, worker: Worker | None) -> None:
        while job is not None and worker is not None and not slot.send(job, worker):
            job, worker = self._retire(slot, job), slot.worker

    def _retire(self, slot: Slot, job: Job) -> Job | None:
        """Free the slot before the task finishes, so that its caller's next call finds this warm worker."""
        following = None
        with self._lock:
            job.withdrawn = True
            if slot.job is job:
                slot.freed_at, slot.heard = time.monotonic(), None
                following = self._refill(slot)
        job.finish(CANCELED)
        return following

    def _ask_policy(self, job: Job) -> Slot | None:
        with self._lock:
            slots = sorted((s for s in self._slots if s.ready and s.job is None), key=lambda s: -s.freed_at)
            offered = [WorkerInfo(s.index, s.hello.pid, frozenset(s.modules)) for s in slots if s.hello]
        if not offered or self.options.choose_worker is None:
            return None
        chosen = self.options.choose_worker(job.call.module, job.call.function, tuple(offered))
        if chosen not in offered:
            raise ValueError(f"choose_worker returned {chosen!r}. It must return one of the idle workers.")
        return slots[offered.index(chosen)]

    def _join(self, slot: Slot, deadline: float) -> None:
        if slot.thread is not None and slot.thread is not threading.current_thread():
            slot.thread.join(max(deadline - time.monotonic(), 0))

    def _deadlock(self, job: Job) -> ExecutionException:
        return ExecutionException(
            f"{job.target} would wait for ever: open streams hold every worker of {self.label}, and their "
            "consumers are waiting too. Close a stream first, or launch with a larger max_workers."
        )


@atexit.register
def _close_all() -> None:
    for pool in list(_open):
        pool.close()


def _disown_parents_pools() -> None:
    for pool in _open:
        if pool._guardian is not None:
            pool._guardian.disown()
    _inherited.extend(_open)
    _open.clear()


forks.at_fork(after_in_child=_disown_parents_pools)

"""The queue of jobs, and the slots that run them. The pool carries out what `tasks.phases` decides.

- One lock guards the queue, the slots and every job's phase. Nothing slow and nothing of the user's runs
  under it.
- The main thread only ever submits and sends, and INTERRUPT puts right whatever Ctrl-C leaves of that. It
  has every other event applied by `background.run_whole`.
- A worker that we have decided to kill is never ready again, so the kill cannot hit the next job.
"""

from __future__ import annotations

import abc
import collections
import functools
import logging
import os
import threading
import time
import weakref
from typing import Any, Generic, TypeVar

from wetlands_transfer.engine import Peer
from wetlands_transfer.system import forks, locks

from .. import background, hooks
from ..background import WAIT_SLICE, run_whole
from ..exceptions import ExecutionException, QueueFullError, StuckError, environment_error
from ..processes.guardian import Guardian
from ..tasks.phases import Action, Event, Phase
from ..tasks.state import failed
from ..tasks.status import CANCELED, Outcome
from ..wire.protocol import Cancel, Exit
from . import timers
from .job import Job
from .options import LaunchOptions, WorkerInfo
from .slot import Slot
from .worker import Worker

S = TypeVar("S", bound=Slot)
Assignment = tuple[Job, Slot, Worker]

_log = logging.getLogger("wetlands_runtime")


class Pool(abc.ABC, Generic[S]):
    """A queue of jobs and the slots that run them. Subclasses say where the workers are.

    Attributes:
        label: The environment, as messages name it.
        peer: What the workers can receive.
        closing: Set once no more jobs are taken.
        changed: Wakes whoever waits for a worker to start, or for room in the queue.
        mark: Starts the name of a variable that all its workers' descendants have.
        refusal: While this is set, no work is accepted, and this says why.
        is_given_up: Whether its owner has stopped it, so that the next call launches another.
        files: The checksum of each file of the user's, as the first worker to import it found it.
    """

    def __init__(self, name: str, options: LaunchOptions) -> None:
        self.name = name
        self.label = f"environment {name!r}"
        self.options = options
        self.peer = Peer(self.label, follows_edits=options.follows_edits)
        self.closing = background.Latch()
        self.changed = background.Wakeup()
        self.lock = locks.Lock()
        self.close_lock = locks.Lock()
        self.queue: collections.OrderedDict[Job, None] = collections.OrderedDict()
        self.slots: list[S] = []
        self.mark = f"WETLANDS_WORKER_{os.urandom(8).hex().upper()}_"
        self.guardian: Guardian | None = None
        self.pid = forks.pid
        self.refusal: str | None = None
        self.is_given_up = False
        self.files: dict[str, int] = {}
        self._accepted: set[weakref.ref[Any]] = set()
        self._has_logged_fallback = False

    @abc.abstractmethod
    def launch(self) -> None:
        """Start the workers, and wait until they are ready. If this raises, the caller closes the pool."""

    @abc.abstractmethod
    def supervise(self, slot: S) -> None:
        """Start a thread that keeps a worker in the slot."""

    @abc.abstractmethod
    def new_worker(self, slot: S) -> Worker: ...

    @abc.abstractmethod
    def release(self) -> None:
        """Let go of what the workers ran on, once they have ended."""

    # For callers.

    @property
    def size(self) -> int:
        return len(self.slots) or 1

    def is_busy(self) -> bool:
        return bool(self._accepted)

    def accept(self, work: object) -> None:
        """Count the pool as busy until this job has finished or been dropped. Other work must `dismiss`."""
        with self.lock:
            if self.refusal is not None:
                raise RuntimeError(self.refusal)
            if not isinstance(work, Job) or work.lifecycle.phase is Phase.NEW:
                self._accepted.add(weakref.ref(work, self._accepted.discard))

    def dismiss(self, work: object) -> None:
        self._accepted.discard(weakref.ref(work))

    def accepted_jobs(self) -> list[Job]:
        jobs = [work for each in self._accepted.copy() if isinstance(work := each(), Job)]
        return sorted(jobs, key=lambda job: job.state.id)

    def submit(self, job: Job) -> None:
        """Send a job to an idle worker, or queue it. If this raises, the caller has the job fail."""
        with self.lock:
            if job.lifecycle.apply(Event.START) is None:
                return
        while not self.closing.is_set:
            wanted = self._ask_policy(job) if self.options.choose_worker else None
            with self.lock:
                if job.lifecycle.phase is not Phase.QUEUED:
                    break
                slot = wanted or self.idle_slot(job)
                if self.closing.is_set or (slot is not None and not (slot.is_ready and slot.job is None)):
                    continue
                assignment = None if slot is None else self.assign(job, slot)
                is_queued = assignment is None and self.enqueue(job)
            if assignment is not None:
                if (failure := self._send(*assignment)) is not None:
                    run_whole(self.apply, job, *failure)
                return
            if not all(slot.is_supervised for slot in self.slots):
                run_whole(self._supervise_again)
            if is_queued:
                return
            try:
                job.state.waiters.add(threading.current_thread())
                self.changed.wait(WAIT_SLICE)
            finally:
                job.state.waiters.discard(threading.current_thread())
            with self.lock:
                cause = None if self.closing.is_set else self.why_no_worker()
            if cause is not None:
                raise no_worker(job, cause)
        else:
            return run_whole(self.apply, job, Event.SHUTDOWN, self.exited(job))
        if job.state.wait(job.state.done) and isinstance(job.state.failure, StuckError):
            raise job.state.error()  # it has never been in the queue

    def send_when_idle(self, slot: S, job: Job) -> None:
        """Give upkeep to a slot's present worker. Never call this on the main thread."""
        with self.lock:
            is_there = slot.is_ready and not self.closing.is_set and job.lifecycle.apply(Event.START)
            if is_there:
                slot.upkeep.append(job)
            assignment = self._next_for(slot) if is_there and slot.job is None else None
        self.dispatch(assignment) if is_there else self.apply(job, Event.CANCEL, CANCELED)

    def apply(self, job: Job, event: Event, outcome: Outcome | None = None, grace: float = 0.0) -> None:
        """Move a job on, and do what follows. Never call this on the main thread."""
        self.dispatch(self._apply(job, event, outcome, grace))

    def stop_taking_jobs(self) -> list[Job]:
        """Tell the jobs that have been sent of the shutdown, and return the others."""
        with self.lock:
            self.closing.set()
            jobs = dict.fromkeys([*self.queue, *self.accepted_jobs(), *(s.job for s in self.slots if s.job)])
            self.queue.clear()
            for job in jobs:
                if job.lifecycle.phase >= Phase.RUNNING:
                    job.lifecycle.apply(Event.SHUTDOWN, self.exited(job))  # which leads to no action
        self.changed.notify()
        # A job that its caller is still capturing will find the pool closed when it is started.
        return [job for job in jobs if job.is_captured or job.lifecycle.phase is not Phase.NEW]

    # For supervisors.

    def worker_ready(self, slot: S) -> None:
        with self.lock:
            slot.is_ready = True
            assignment = self.refill(slot)
        self.changed.notify()
        if self.closing.is_set:
            slot.send(Exit())
        self.dispatch(assignment)

    def worker_lost(self, slot: S) -> Job | None:
        """Take the job off a worker that has gone. The caller must tell the job of the death."""
        with self.lock:
            job, slot.job, slot.is_ready = slot.job, None, False
            upkeep, slot.upkeep = slot.upkeep, collections.deque()
        slot.lost.set()
        for each in upkeep:
            self.apply(each, Event.CANCEL, CANCELED)
        return job

    def supervisor_ended(self, slot: S) -> None:
        with self.lock:
            slot.is_supervised = False
            cause = self.why_no_worker(slot)
        self.changed.notify()
        if cause is not None:
            self.fail_queued(cause)

    def fail_queued(self, cause: str) -> None:
        """Fail the jobs that wait, because there is no worker."""
        with self.lock:
            jobs = list(self.queue)
        for job in jobs:
            self.apply(job, Event.STUCK, failed(no_worker(job, cause)))

    def dispatch(self, assignment: Assignment | None) -> None:
        """Send a job. If it cannot be sent, send the next job for its slot, and so on."""
        while assignment is not None and (failure := self._send(*assignment)) is not None:
            assignment = self._apply(assignment[0], *failure, 0.0)

    def exited(self, job: Job) -> Outcome:
        cause = f"The {self.label} exited before {job.state.name} {'finished' if job.sent_at else 'started'}"
        return failed(environment_error(f"{cause}. Wait for tasks before calling exit()."))

    # Under the lock. A subclass may choose differently.

    def idle_slot(self, job: Job) -> S | None:
        best, warmest = None, (0, False, -1.0)
        for slot in self.slots:
            if slot.is_ready and slot.job is None and (warmth := slot.warmth(job)) > warmest:
                best, warmest = slot, warmth
        return best

    def spare_slot(self, job: Job) -> S | None:
        """An idle slot that no queued job is about to get."""
        return None if self.closing.is_set else self.idle_slot(job)

    def assign(self, job: Job, slot: Slot) -> Assignment:
        assert slot.worker is not None
        job.lifecycle.apply(Event.ASSIGN)
        slot.job = job
        return job, slot, slot.worker

    def enqueue(self, job: Job, *, again: bool = False) -> bool:
        """Queue the job, at the front if it has had a worker before. False if there is no room yet."""
        limit = self.options.max_pending
        if again or limit is None or self.backlog() < limit:
            self.queue[job] = None
            if again:
                self.queue.move_to_end(job, last=False)
            return True
        if self.options.when_full == "refuse" and job.terms.may_refuse:
            raise QueueFullError(
                f"{job.state.name} was refused: the queue of {self.label} is full (max_pending={limit}). "
                "Wait for a task to finish, or launch with a larger max_pending."
            )
        return False

    def refill(self, slot: S) -> Assignment | None:
        """Give a slot that has become free the next job, if there is any."""
        return self.assign(self.queue.popitem(last=False)[0], slot) if self.queue and slot.is_ready else None

    def backlog(self) -> int:
        """How many jobs count against `max_pending`. A worker is soon done with its upkeep."""
        return len(self.queue) - sum(slot.job.terms.is_upkeep for slot in self.slots if slot.job)

    def why_no_worker(self, last: S | None = None) -> str | None:
        """Why the pool has no worker, or None while it has a worker or may still get one."""
        return None if any(slot.is_supervised for slot in self.slots) else (last or self.slots[0]).trouble

    def expects_workers(self) -> bool:
        """Whether more slots are on their way."""
        return False

    def _next_for(self, slot: S) -> Assignment | None:
        return (
            self.assign(slot.upkeep.popleft(), slot) if slot.upkeep and slot.is_ready else self.refill(slot)
        )

    def _slot_of(self, job: Job) -> S | None:
        for slot in self.slots:
            if slot.job is job:
                return slot
        return None

    # Outside it.

    def _apply(self, job: Job, event: Event, outcome: Outcome | None, grace: float) -> Assignment | None:
        """Apply an event to a job, and return what is to be sent next."""
        with self.lock:
            if self.closing.is_set and event is Event.RETRY:
                event, outcome = Event.DEATH, self.exited(job)
            transition = job.lifecycle.apply(event, outcome)
            if transition is None:
                return None
            if Action.PLACE in transition.actions:
                job.state.forget_reports()
                if (slot := self.idle_slot(job) if job.terms.may_queue else self.spare_slot(job)) is not None:
                    return self.assign(job, slot)
                if job.terms.may_queue:
                    self.enqueue(job, again=True)
                    return None
                transition = job.lifecycle.apply(Event.STUCK, failed(StuckError("No worker is idle.")))
                assert transition is not None
            actions, slot, worker = transition.actions, self._slot_of(job), None
            finishes = Action.FINISH in actions
            if finishes:
                self.queue.pop(job, None)
                self.dismiss(job)
            elif slot is not None and Action.KILL in actions:
                slot.is_ready, worker = False, slot.worker
        if finishes:
            return self._finish(job, slot)
        if Action.START_GRACE in actions and not self.options.in_process:
            background.run_soon("cancel", self._after_grace, job, grace)
        if Action.ASK_TO_STOP in actions:
            job.post(Cancel())
        if worker is not None:
            if event is Event.TIMEOUT and transition.decides and outcome is not None:
                hooks.explain_timeout(outcome.value, worker)
            worker.kill()
        return None

    def _send(self, job: Job, slot: Slot, worker: Worker) -> tuple[Event, Outcome] | None:
        """Send a job, unless it has lost this worker meanwhile. Return the event that stops it, if any."""
        try:
            with job.lock:
                if job.lifecycle.phase is not Phase.ASSIGNED or slot.job is not job:
                    return None
                if not job.is_captured:
                    job.capture()
                job.slot, lost = slot, slot.lost
                if not job.terms.is_upkeep:
                    slot.send_table(job.packer.snapshot.for_receiver(), self.peer)
                if job.attachments and not all(each.before_send(job) for each in job.attachments.values()):
                    return Event.CANCEL, CANCELED
                with self.lock:
                    if slot.job is not job or slot.worker is not worker or not slot.is_ready:
                        return None
                    if self.closing.is_set or not job.lifecycle.apply(Event.SEND):
                        return Event.SHUTDOWN, self.exited(job)
                slot.modules.add(job.call.module)
                slot.heard_at, timeout = time.monotonic(), job.terms.timeout
                job.send()
                if timeout is not None:
                    background.start("timeout", timers.watch_job, job, lost, timeout)
        except BaseException as error:  # capturing runs the user's code, which may even call sys.exit
            if not isinstance(error, (Exception, SystemExit)) and background.on_main_thread():
                raise
            return Event.FAIL, failed(error)
        return None

    def _finish(self, job: Job, slot: S | None) -> Assignment | None:
        """Clean up, free the slot, and tell the task.

        Cleaning up may run the user's code on the slot's supervisor, so no other job gets the slot meanwhile.
        The slot is free before the task finishes, so that its caller's next call finds this warm worker.
        """
        following = None
        try:
            job.close()
        finally:
            if slot is not None and job.fallback is not None and not self._has_logged_fallback:
                self._log_fallback(job, slot)
            with self.lock:
                if slot is not None and slot.job is job:
                    slot.job, slot.freed_at = None, time.monotonic()
                    limit = self.options.max_tasks_per_worker
                    if limit is not None and job.sent_at and not job.terms.is_upkeep:
                        slot.job_count += 1
                        if slot.job_count >= limit:
                            slot.retire()
                    following = self._next_for(slot)
            if self.options.max_pending is not None:
                self.changed.notify()
            job.finish()
        return following

    def _log_fallback(self, job: Job, slot: S) -> None:
        self._has_logged_fallback, record = True, job.fallback
        assert record is not None
        text = "In %s, %s went by %r. It %s This is logged once; see task.transfers."
        slot.logs.put(
            functools.partial(_log.warning, text, self.label, record.path, record.strategy, record.reason)
        )
        slot.logs.flush()

    def _after_grace(self, job: Job, grace: float) -> None:
        if not timers.wait_awake(job.state.done, grace):
            self.apply(job, Event.GRACE_OVER)
            timers.end_task_soon(job)

    def _supervise_again(self) -> None:
        """A supervisor gives up after a few failures in a row, until there is a new job."""
        with self.lock:
            for slot in self.slots:
                if not slot.is_supervised and not self.closing.is_set:
                    self.supervise(slot)

    def _ask_policy(self, job: Job) -> S | None:
        with self.lock:
            slots = sorted((s for s in self.slots if s.is_ready and s.job is None), key=lambda s: -s.freed_at)
            offered = [WorkerInfo(s.index, s.hello.pid, frozenset(s.modules)) for s in slots if s.hello]
        if not offered or self.options.choose_worker is None:
            return None
        chosen = self.options.choose_worker(job.call.module, job.call.function, tuple(offered))
        if chosen not in offered:
            raise ValueError(f"choose_worker returned {chosen!r}. It must return one of the idle workers.")
        return slots[offered.index(chosen)]


def no_worker(job: Job, cause: str) -> ExecutionException:
    return environment_error(f"{job.state.name} has no worker left to run on. {cause}")

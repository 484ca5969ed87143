"""A job that one worker has asked of another. Its frames are passed between the two unopened.

- It takes an idle worker or none, so it is never queued.
- Its caller always gets a last word, unless it has dropped the call. It stops when its caller does.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from wetlands_transfer import registry
from wetlands_transfer.engine import Packer

from ..tasks.phases import Event
from ..tasks.state import INTERRUPT_GRACE
from ..tasks.status import CANCELED, Outcome, TaskStatus
from ..wire.protocol import Failed, Frame, Item, Nested, Release, Result, Step
from ..worker.residents import handles
from .job import Job, Report
from .pool import Pool
from .worker import WorkerChannel


def hear(pool: Pool[Any], caller: Job, message: Nested, blobs: Sequence[Any]) -> None:
    """Take a worker's message about a call of its own. This runs on its supervisor's thread."""
    number, action, fields = message
    if action == "ask":
        with pool.lock:
            is_idle = pool.spare_slot(caller) is not None
        caller.post(Nested(number, "idle" if is_idle else "busy", [pool.options.retries]))
    elif action == "call":
        _begin(pool, caller, number, fields, blobs)
    elif isinstance(job := (caller.nested or {}).get(number), NestedJob):
        if action == "step":
            job.is_paused = False
            job.post(Step(*fields), blobs)
        elif action == "release":
            job.release_value()
        elif action == "close":
            job.is_paused = False
            pool.apply(job, Event.CANCEL, CANCELED)
        else:
            job.drop(pool)


def _begin(pool: Pool[Any], caller: Job, number: int, fields: list[Any], blobs: Sequence[Any]) -> None:
    if caller.nested is None:
        caller.nested = {}
        caller.state.done.when_set(functools.partial(drop_all, pool, caller.nested))
    job = caller.nested[number] = NestedJob(pool, caller, number, fields, blobs)
    pool.submit_if_idle(job)


def drop_all(pool: Pool[Any], jobs: dict[int, Any]) -> None:
    """For when their caller has finished, or has lost its worker."""
    for job in list(jobs.values()):
        job.drop(pool)


class NestedJob(Job):
    """A call from a worker, with that worker's own job as its caller."""

    may_queue = False
    is_paused = False  # whether it waits for its caller

    def __init__(self, pool: Pool[Any], caller: Job, number: int, fields: list[Any], blobs: Sequence[Any]):
        mode, function, keywords, has_context, keys = fields
        call = caller.call._replace(
            mode=mode, module="", function=function, keywords=keywords, has_context=has_context
        )._replace(resident=None, constants=0, star=False)

        def pack(packer: Packer) -> Sequence[Any]:
            for key in keys:
                handles[key].lend_to(packer)
            return list(blobs)

        names = list(caller.packer.snapshot.names)
        packer = Packer(registry, pool.peer, "argument", table=caller.packer.table, names=names)
        super().__init__(call, packer, pack, 0, caller.owner)
        self._caller: Job | None = caller
        self._number = number
        self._is_dropped = False
        self._has_result = False
        self._releases: list[Release] = []  # the one that its worker waits for, if any

    def is_excused(self) -> bool:
        return self.is_paused or super().is_excused()

    def receive(self, frame: Frame, channel: WorkerChannel) -> Report | None:
        message = frame.message
        self.note_heard()
        if type(message) is Failed:
            return self._last_word("failed", [message.errors], frame.blobs)
        if type(message) is not Result and type(message) is not Item:
            return super().receive(frame, channel)
        self._has_result = type(message) is Result
        if self._has_result and not message.needs_release:
            return self._last_word("result", [False], frame.blobs)
        self.is_paused = True
        if message.needs_release:
            self._releases.append(Release(self._has_result))
        self._tell("result" if self._has_result else "item", [message.needs_release], frame.blobs)
        if self._is_dropped:
            self.release_value()
        return (Event.RESULT, self._last_word("done", [], ())[1]) if self._has_result else None

    def release_value(self) -> None:
        with self.lock:
            if self._releases:
                self.post(self._releases.pop())

    def drop(self, pool: Pool[Any]) -> None:
        """Nobody wants its result, and a routine has no handle through which to hear a polite request."""
        self._is_dropped = True
        self.release_value()
        if not self._has_result:
            pool.apply(self, Event.INTERRUPT, CANCELED, INTERRUPT_GRACE)

    def finish(self) -> None:
        super().finish()
        state, caller = self.state, self._caller
        assert caller is not None and caller.nested is not None
        del caller.nested[self._number]
        if state.status is TaskStatus.COMPLETED:
            self._tell(*state.result)
        elif state.failure is not None:
            self._tell("lost", [state.failure.exception, state.failure.category.value])
        else:
            self._tell("busy" if self.found_no_worker else "canceled", [])
        self._caller = state.result = None

    def _tell(self, action: str, fields: list[Any], blobs: Sequence[Any] = ()) -> None:
        if self._caller is not None and not self._is_dropped:
            self._caller.post(Nested(self._number, action, fields), blobs)

    @staticmethod
    def _last_word(action: str, fields: list[Any], blobs: Sequence[Any]) -> Report:
        return Event.ANSWER, Outcome(TaskStatus.COMPLETED, (action, fields, blobs))

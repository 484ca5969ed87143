"""The jobs that workers ask of each other. Their frames are passed between the two unopened.

- Such a job takes an idle worker or none, so it is never queued.
- Its caller always gets a last word, unless it has dropped the call.
- It stops when its caller's task ends. A paused generator does not, since the caller's worker may keep it
  for a later task: that stops when it is dropped, or when that worker is lost.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from wetlands_transfer import registry
from wetlands_transfer.engine import Packer

from ...exceptions import StuckError
from ...pool.job import Attachment, Job, Report, Terms
from ...pool.slot import Slot
from ...tasks.phases import Event
from ...tasks.state import INTERRUPT_GRACE
from ...tasks.status import CANCELED, Outcome, TaskStatus
from ...wire.protocol import Failed, Frame, Message, Release, Result
from ..context.variables import PackedSettings
from ..residents.worker import handles
from ..streams import worker as streams
from .messages import Advance, Ask, Begin, Cleaned, Close, Lost, Offer, Stopped, Taken, Threw, Value


class NestedCalls(Attachment):
    """The host's ear for the calls that a job's worker makes.

    Args:
        variables: The names of the context variables that go with them. Without these, it serves a job
            that makes no call, but uses a generator that an earlier job has begun.
    """

    def __init__(self, variables: list[str] | None = None) -> None:
        self._variables = variables
        self.in_worker = "" if variables is None else f"{__package__}.worker:attach"

    def options(self) -> Any:
        return self._variables

    def on_message(self, job: Job, frame: Frame) -> None:
        message, pool, callees = frame.message, job.pool, job.slot.kept(_Callees)
        if type(message) is Ask:
            with pool.lock:
                is_idle = pool.spare_slot(job) is not None
            job.post(Offer(message.number, is_idle, job.terms.retries))
        elif type(message) is Begin:
            callees.watch(job.slot)
            pool.apply(NestedJob(job, self, callees, message, frame.blobs), Event.START)
        elif (callee := callees.jobs.get(message.number)) is None:
            word = callees.last_words.pop(message.number, None)
            if word is not None and type(message) in (Advance, Close):
                job.post(*word)
        else:
            callee.hear(job, message, frame.blobs)

    def is_waited_for(self, job: Job) -> bool:
        return any(not each.is_paused() for each in _callees_of(job))

    def stops_clock(self, job: Job) -> bool:
        return any(each.is_clock_stopped() for each in _callees_of(job))

    def on_finish(self, job: Job, outcome: Outcome) -> Outcome:
        for callee in _callees_of(job):
            callee.lose_caller()
        return outcome


class _Callees:
    """The unfinished jobs that one worker has asked for, by their numbers."""

    def __init__(self) -> None:
        self.jobs: dict[int, NestedJob] = {}
        self.last_words: dict[int, tuple[Any, ...]] = {}  # of those that ended while they were paused
        self._is_watching = False

    def watch(self, slot: Slot) -> None:
        if not self._is_watching:
            self._is_watching = True
            slot.lost.when_set(self._drop_all)

    def _drop_all(self) -> None:
        for job in self.jobs.copy().values():
            job.drop()


def _callees_of(job: Job) -> list[NestedJob]:
    slot = job.slot
    return [each for each in slot.kept(_Callees).jobs.copy().values() if each.caller is job] if slot else []


class NestedJob(Job):
    """A call from a worker.

    Attributes:
        caller: The job that that worker is running, if it has used this one.
    """

    def __init__(
        self, caller: Job, nesting: NestedCalls, callees: _Callees, order: Begin, blobs: Sequence[Any]
    ) -> None:
        call = caller.call._replace(
            name=order.name,
            module="",
            function=order.name,
            keywords=order.keywords,
            directory=order.directory,
            like_local=True,
            kind=streams.KIND if order.is_generator else "",
            options=None,
            attachments=None,
        )
        own = len(blobs) - order.context_blobs

        def pack(packer: Packer) -> Sequence[Any]:
            for key in order.residents:
                handles[key].lend_to(packer)
            return list(blobs[:own])

        pool, names = caller.pool, list(caller.packer.snapshot.names)
        packer = Packer(registry, pool.peer, "argument", table=caller.packer.table, names=names)
        super().__init__(pool, call, packer, pack, Terms(caller.owner, caller.terms.retries, may_queue=False))
        self.retries = 0  # its caller repeats it, since its arguments can be unpacked only once
        self.wants.update(order.residents)
        if order.context_blobs:
            self.attachments[PackedSettings] = PackedSettings(list(blobs[own:]))
        self.attachments.update(each for each in [*caller.attachments.items()] if each[1].is_inherited)
        self.attachments[NestedCalls] = nesting
        self.caller: Job | None = caller
        self._callees, self._number = callees, order.number
        self._is_paused = self._is_dropped = self._has_result = False
        self._releases: list[Release] = []  # the one that its worker waits for, if any
        callees.jobs[order.number] = self

    def is_paused(self) -> bool:
        return self._is_paused

    def hear(self, caller: Job, message: Any, blobs: Sequence[Any]) -> None:
        """Take a message from the worker that has asked for this job."""
        self.caller = caller
        if type(message) is Advance:
            self._is_paused = False
            self.post(streams.Step(message.action), blobs)
        elif type(message) is Taken:
            self._release_value()
        elif type(message) is Close:
            self._is_paused = False
            self.pool.apply(self, Event.CANCEL, CANCELED)
        else:
            self.drop()

    def receive(self, frame: Frame) -> Report | None:
        message, number = frame.message, self._number
        if type(message) is Failed:
            return Event.ANSWER, _last_word(Threw(number, message.errors), frame.blobs)
        if type(message) is not Result and type(message) is not streams.Item:
            return super().receive(frame)
        self._has_result = type(message) is Result
        value = Value(number, self._has_result, message.needs_release)
        if self._has_result and not message.needs_release:
            return Event.ANSWER, _last_word(value, frame.blobs)
        if message.needs_release:
            self._releases.append(Release(self._has_result))
        self._is_paused = not self._is_dropped
        self._tell(value, frame.blobs)
        if self._is_dropped:
            self._release_value()
        return (Event.RESULT, _last_word(Cleaned(number), ())) if self._has_result else None

    def lose_caller(self) -> None:
        if self._is_paused and not self._has_result and not self._releases:
            # It no longer keeps the environment from being dropped.
            self.caller, self.owner, self.terms = None, None, self.terms._replace(owner=None)
        else:
            self.drop()

    def drop(self) -> None:
        """Nobody wants its result, and a routine has no handle through which to hear a polite request."""
        self._is_dropped, self._is_paused = True, False
        self._release_value()
        if not self._has_result:
            self.pool.apply(self, Event.INTERRUPT, CANCELED, INTERRUPT_GRACE)

    def finish(self) -> None:
        super().finish()
        state, number = self.state, self._number
        if state.status is TaskStatus.COMPLETED:
            word = state.result
        elif state.failure is None or isinstance(state.failure, StuckError):
            word = (Stopped(number, state.failure is None),)
        else:
            word = (Lost(number, state.failure.exception, state.failure.category.value),)
        if not self._is_dropped:
            self._callees.last_words[number] = word
        del self._callees.jobs[number]
        # A paused generator's caller hears of its end when it next asks for something.
        is_awaited = self._has_result or not self._is_paused
        if is_awaited and self._callees.last_words.pop(number, ()):
            self._tell(*word)
        self.caller = state.result = None

    def _release_value(self) -> None:
        with self.lock:
            if self._releases:
                self.post(self._releases.pop())

    def _tell(self, message: Message, blobs: Sequence[Any] = ()) -> None:
        if (caller := self.caller) is not None and not self._is_dropped:
            caller.post(message, blobs)


def _last_word(message: Message, blobs: Sequence[Any]) -> Outcome:
    return Outcome(TaskStatus.COMPLETED, (message, blobs))

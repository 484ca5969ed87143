"""One call on the host's side: what to send, and what to make of the frames that come back.

A job decides nothing. It reports events, which its pool looks up in the table of `tasks.phases`.
A feature adds a *kind* of call as a subclass of `Job`, or an `Attachment` that goes with any kind.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any, Callable, NamedTuple, TypeVar

from wetlands_transfer.engine import FELL_BACK, Packer, TransferRecord, trim_idle, unpack
from wetlands_transfer.system import locks

from ..exceptions import ProtocolError, rebuild_error
from ..loading import load
from ..tasks.phases import Event, Lifecycle, Phase
from ..tasks.state import TaskState, failed
from ..tasks.status import CANCELED, Outcome, Progress, TaskStatus
from ..wire.channel import SMALL_BYTES
from ..wire.protocol import Call, Canceled, Failed, Frame, Message, Output, Release, Released, Result, Update

Pack = Callable[[Packer], Sequence[Any]]
Report = tuple[Event, "Outcome | None"]
A = TypeVar("A", bound="Attachment")


class Attachment:
    """Something that goes with a call of any kind. It keeps no job, and may serve many.

    Attributes:
        in_worker: Names a function of the worker's side, as "module:function". Before the call runs, that
            gets the `RunningTask`, the `options` and the blobs from `pack`. It may return a context manager.
        is_inherited: Whether it also goes with the calls that its job's worker makes.
    """

    in_worker, is_inherited = "", False

    def options(self) -> Any:
        """JSON data for the worker's side."""

    def on_new_job(self, job: Job) -> None:
        """Hold what the job will need. It may be captured much later."""

    def pack(self, job: Job) -> Sequence[Any]:
        return ()

    def before_send(self, job: Job) -> bool:
        """The job has a `slot`, and is about to be sent. False cancels it."""
        return True

    def on_message(self, job: Job, frame: Frame) -> None:
        """Take a message whose `taker` is this class, on the supervisor's thread."""

    def on_files(self, job: Job, checksums: dict[str, int]) -> None:
        """The worker has imported these files of the user's."""

    def is_waited_for(self, job: Job) -> bool:
        """Whether the worker is waiting for this attachment, so that its silence is no fault."""
        return False

    def stops_clock(self, job: Job) -> bool:
        """Whether the time that passes now is left out of the job's timeout."""
        return False

    def on_worker_lost(self, job: Job) -> None: ...

    def on_finish(self, job: Job, outcome: Outcome) -> Outcome:
        return outcome


class Terms(NamedTuple):
    """How a pool treats a job.

    Attributes:
        owner: What must not be collected before the job has finished.
        retries: How many more times to run it if its worker is lost.
        timeout: For how many seconds it may run.
        may_refuse: Whether a full queue may refuse it, rather than make its caller wait.
        may_queue: Whether it may wait for a worker. If not, it fails with `StuckError`.
        is_upkeep: Whether it is the pool's own work on one worker, which no limit counts as a task.
    """

    owner: object = None
    retries: int = 0
    timeout: float | None = None
    may_refuse: bool = True
    may_queue: bool = True
    is_upkeep: bool = False


class Job:
    """A call, with the packer that owns its arguments and the state that its task shows.

    Args:
        pack: Captures the arguments with the packer, and returns the blobs.

    Attributes:
        in_worker: For a kind of call: the "module:function" that is given its `RunningTask` and its blobs.
        lifecycle: It changes only under the pool's lock.
        lock: Capturing, sending and closing hold it, so they never overlap.
        slot: Where it is being sent, or has been.
        wants: Keys of what its worker had best have already. See `Slot.has`.
        sent_at: When it was last sent anything, by `perf_counter`: on Windows, `monotonic` ticks in 16 ms.
        fallback: The first record of a value that found no room.
    """

    in_worker = ""

    def __init__(self, pool: Any, call: Call, packer: Packer, pack: Pack, terms: Terms) -> None:
        self.pool, self.call, self.packer, self.terms = pool, call, packer, terms
        self.owner, self.retries = terms.owner, terms.retries
        self.state = TaskState(call.name)
        self.lifecycle = Lifecycle()
        self.lock = locks.RLock()
        self.attachments: dict[type, Attachment] = {}
        self.slot: Any = None
        self.wants: set[str] = set()
        self.fallback: TransferRecord | None = None
        self.result_bytes, self.sent_at = 0, 0.0
        self.is_captured = self.has_exchanged_more = False  # than the call itself, with its worker
        self._pack: Pack | None = pack
        self._blobs: Sequence[Any] = ()
        self._unsent: list[tuple[Message, Sequence[Any]]] | None = []  # None once the call has gone
        self._has_lost_worker = self._would_not_open = False

    def attached(self, kind: type[A]) -> A:
        """Its attachment of that class, which is made if need be."""
        return self.attachments.get(kind) or self.attachments.setdefault(kind, kind())  # type: ignore[return-value]

    def is_paused(self) -> bool:
        """Whether it holds its worker, and does nothing until it is asked to."""
        return False

    def is_excused(self) -> bool:
        """Whether its worker is silent because it waits for someone else."""
        return self.is_paused() or any(each.is_waited_for(self) for each in [*self.attachments.values()])

    def is_clock_stopped(self) -> bool:
        return any(each.stops_clock(self) for each in [*self.attachments.values()])

    def capture(self) -> None:
        """Pack the arguments, unless that has been done. On failure the caller has the job fail."""
        if self._pack is not None:
            with self.lock:
                pack, self._pack = self._pack, None
                if pack is not None:
                    self._blobs = pack(self.packer)
                    if self.attachments or self.packer.borrowed:
                        self._pack_attachments()
                    if self.packer.records:
                        self.note(self.packer.records)
                    self.is_captured = True

    def adopt(self, packer: Packer) -> None:
        """Let each stand-in that a packer has borrowed, at any depth, attach what it needs to this job."""
        for each in borrowed_by(packer.borrowed):
            if hasattr(each, "attach_to"):
                each.attach_to(self)

    def send(self) -> None:
        """Under `lock`, give the call to the slot's worker. If that has gone, its supervisor will notice."""
        self.state.begin()
        self.sent_at, unsent, self._unsent = time.perf_counter(), self._unsent, None
        self.slot.send(self.call, self.state.id, self._blobs)
        for message, blobs in unsent or ():
            self.post(message, blobs)

    def post(self, message: Message, blobs: Sequence[Any] = ()) -> None:
        """Send a message after the call, now or once the call has gone."""
        with self.lock:
            if self._unsent is not None:
                self._unsent.append((message, blobs))
            elif self.lifecycle.phase is not Phase.FINISHED:
                self.has_exchanged_more, self.sent_at = True, time.perf_counter()
                self.slot.send(message, self.state.id, blobs)

    def cannot_have_begun(self, is_unread: bool) -> bool:
        """Whether the call surely never ran, given whether its dead worker left any message unread."""
        with self.lock:
            is_small = sum(map(len, self._blobs)) < SMALL_BYTES // 2
            return self._unsent is not None or (is_unread and is_small and not self.has_exchanged_more)

    def lose_worker(self) -> None:
        """Reset the job to its state before the call was sent, so that it can be sent again."""
        for each in [*self.attachments.values()]:
            each.on_worker_lost(self)
        with self.lock:
            self.slot, self._unsent = None, self._unsent or []
            self.has_exchanged_more, self._has_lost_worker = False, True

    def receive(self, frame: Frame) -> Report | None:
        """Take a frame from the worker, and say what event it is, if any."""
        message = frame.message
        if type(message) is Result:
            self._would_not_open = False
            outcome = self._try(self.open_result, frame.blobs)
            if not message.needs_release:
                return Event.ANSWER, outcome
            # If any of it would not open, the worker may have died: waiting for its word will tell.
            is_open = outcome.status is TaskStatus.COMPLETED and not self._would_not_open
            confirm = not (is_open and message.cleanup_can_wait)
            self.post(Release(confirm))
            return Event.ANSWER if not confirm else Event.RESULT if is_open else Event.BAD_VALUE, outcome
        if type(message) is Update:
            self.state.update(Progress(*message))
        elif type(message) is Output:
            outcome = self.open_midway(frame.blobs, message.needs_release)
            if outcome.status is TaskStatus.FAILED:
                return Event.BAD_VALUE, outcome
            self.state.update(outputs={message.key: outcome.value})
        elif type(message) is Failed:
            return Event.ANSWER, failed(rebuild_error(message.errors, frame.blobs))
        elif type(message) is Canceled:
            return Event.STOPPED, CANCELED
        elif type(message) is Released and self.lifecycle.outcome is not None:
            return Event.ANSWER, self.lifecycle.outcome
        elif hasattr(message, "taker"):
            self.attached(load(message.taker)).on_message(self, frame)
        else:
            raise ProtocolError(f"a {type(message).__name__} message came out of turn")
        return None

    def close(self) -> None:
        """Wait for any thread that is still capturing or sending, let no other thread start, and clean up."""
        with self.lock:
            self._blobs, self._pack, self._unsent = (), None, None
        while self.attachments:
            assert self.lifecycle.outcome is not None
            self.lifecycle.outcome = self.attachments.popitem()[1].on_finish(self, self.lifecycle.outcome)
        self.packer.release()
        if self._has_lost_worker:
            trim_idle()  # the segments that it was lent will never be reported free

    def finish(self) -> None:
        """After `close`, let the task be seen to finish."""
        outcome, self.lifecycle.outcome = self.lifecycle.outcome, None
        assert outcome is not None
        self.owner, self.terms, self.slot = None, _NO_TERMS, None
        self.state.finish(outcome)

    def open_result(self, blobs: Sequence[Any]) -> Any:
        return self.open(blobs, of_output=False)

    def open(self, blobs: Sequence[Any], *, of_output: bool = True) -> Any:
        records: list[TransferRecord] = []
        try:
            return unpack(blobs, self.packer.table, "the host", records)[0]
        except BaseException:
            self._would_not_open = True
            raise
        finally:
            self.result_bytes += len(blobs[0])
            if records:
                self.result_bytes += sum([record.nbytes for record in records])
                self.note(records, of_output=of_output)

    def open_midway(self, blobs: Sequence[Any], needs_release: bool) -> Outcome:
        """Unpack a value that comes before the result, or return the error that prevents it."""
        outcome = self._try(self.open, blobs)
        if needs_release:
            self.post(Release())
        return outcome

    def note(self, records: list[TransferRecord], *, of_output: bool = False) -> None:
        if records:
            self.state.add_records(records, of_output=of_output)
            for record in records:
                if self.fallback is None and record.reason.startswith(FELL_BACK):
                    self.fallback = record

    def _pack_attachments(self) -> None:
        packed = {kind: each.pack(self) for kind, each in [*self.attachments.items()]}
        self.adopt(self.packer)
        sent = [(each, packed.get(kind, ())) for kind, each in self.attachments.items() if each.in_worker]
        self._blobs = [*self._blobs, *(blob for _, blobs in sent for blob in blobs)]
        listed = [[each.in_worker, each.options(), len(blobs)] for each, blobs in sent]
        self.call = self.call._replace(attachments=listed)

    @staticmethod
    def _try(open_blobs: Callable[[Sequence[Any]], Any], blobs: Sequence[Any]) -> Outcome:
        try:
            return Outcome(TaskStatus.COMPLETED, open_blobs(blobs))
        except BaseException as error:  # unpickling runs the user's code
            return failed(error)


_NO_TERMS = Terms()


def borrowed_by(borrowed: list[Any]) -> list[Any]:
    """What a packer has borrowed, what that has borrowed, and so on."""
    waiting, found = borrowed[::-1], {}
    while waiting:
        if id(each := waiting.pop()) not in found:
            found[id(each)] = each
            waiting += each.borrowed
    return [*found.values()]

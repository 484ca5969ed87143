"""One call on the host's side: what to send, and what to make of the frames that come back.

A job decides nothing. It reports events, which its pool looks up in the table of `tasks.phases`.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Sequence
from typing import Any, Callable

from wetlands_transfer.engine import FELL_BACK, Packer, TransferRecord, locks, trim_idle, unpack

from ..exceptions import ProtocolError, at_item, rebuild_error
from ..tasks.phases import Event, Lifecycle, Phase
from ..tasks.state import TaskState, failed
from ..tasks.status import CANCELED, Outcome, Progress, TaskStatus
from ..wire.channel import SMALL_BYTES
from ..wire.protocol import (
    Call,
    Canceled,
    Failed,
    Frame,
    Message,
    Output,
    Release,
    Released,
    Result,
    Update,
    target_name,
)
from .deadlock import Waiter
from .residents import Resident, residents_in
from .worker import WorkerChannel

Pack = Callable[[Packer], Sequence[Any]]
Report = tuple[Event, "Outcome | None"]


class Job:
    """A call, with the packer that owns its arguments and the state that its task shows.

    Args:
        pack: Captures the arguments with the packer, and returns the blobs.
        retries: How many more times to run it if its worker is lost.
        owner: What must not be collected before the job has finished.

    Attributes:
        lifecycle: It changes only under the pool's lock.
        lock: Capturing, sending and closing hold it, so they never overlap.
        is_expected: Whether its pool was told of it before it was started.
        may_refuse: Whether a full queue may refuse the job, rather than make its caller wait.
        may_queue: Whether it may wait for a worker. If not, it is canceled with `found_no_worker`.
        timeout: For how many seconds it may run.
        index: Its item's place in a map, for its error.
        residents: Those that its worker must have the recipes of.
        nested: The calls that its worker has made to others, and that have not finished, by their numbers.
        may_send: Is asked just before the job is sent, and may say no.
        sent_at: When it was last sent anything, by `perf_counter`: on Windows, `monotonic` ticks in 16 ms.
        fallback: The first record of a value that found no room.
    """

    is_expected = False
    may_refuse = True
    may_queue = True
    found_no_worker = False
    timeout: float | None = None
    index: int | None = None
    residents: Sequence[Resident] = ()
    nested: dict[int, Job] | None = None
    may_send: Callable[[], bool] | None = None
    fallback: TransferRecord | None = None
    result_bytes = 0
    sent_at = 0.0
    _has_lost_worker = False
    _would_not_open = False

    def __init__(self, call: Call, packer: Packer, pack: Pack, retries: int, owner: object) -> None:
        self.call = call
        self.packer = packer
        self.retries = retries
        self.state = TaskState(target_name(call))
        self.lifecycle = Lifecycle()
        self.lock = locks.RLock()
        self.owner = owner
        self._pack: Pack | None = pack
        self._blobs: Sequence[Any] = ()
        self._channel: WorkerChannel | None = None
        self._unsent: list[tuple[Message, Sequence[Any]]] = []
        self._only_call_sent = True

    def paused_for(self) -> tuple[Waiter, float] | None:
        """If this is a stream that waits for its consumer: who that is, and when it last asked."""
        return None

    def is_excused(self) -> bool:
        """Whether its worker is silent because it waits for someone else."""
        return bool(self.nested or self.paused_for())

    def capture(self) -> None:
        """Pack the arguments, unless that has been done. On failure the caller has the job fail."""
        if self._pack is not None:
            with self.lock:
                pack, self._pack = self._pack, None
                if pack is not None:
                    self._blobs = pack(self.packer)
                    self.note(self.packer.records)
                    if self.packer.borrowed:
                        self.adopt_residents(self.packer)

    def adopt_residents(self, packer: Packer) -> list[Resident]:
        """Under `lock`, keep the residents in what a packer has packed. Return those that are new."""
        new = [each for each in residents_in(packer.borrowed) if each not in self.residents]
        for resident in new:
            resident.require_owner(self.owner)
            resident.lend_to(self.packer)
        self.residents = [*self.residents, *new]
        return new

    def send(self, channel: WorkerChannel) -> None:
        """Under `lock`, give the call to a worker. If that has gone, its supervisor will notice."""
        self.state.begin()
        self._channel, self.sent_at = channel, time.perf_counter()
        try:
            channel.send(self.call, self.state.id, self._blobs)
        except OSError:
            return
        while self._unsent:
            self.post(*self._unsent.pop(0))

    def post(self, message: Message, blobs: Sequence[Any] = ()) -> None:
        """Send a message after the call, now or once the call has gone."""
        with self.lock:
            if self.lifecycle.phase is Phase.FINISHED:
                return
            if self._channel is None:
                self._unsent.append((message, blobs))
                return
            self._only_call_sent, self.sent_at = False, time.perf_counter()
            with contextlib.suppress(OSError):
                self._channel.send(message, self.state.id, blobs)

    def note_heard(self) -> None:
        self._only_call_sent = False

    def never_began(self, last_told: float) -> bool:
        """After its worker's death, forget that worker, and say whether it cannot have begun the call.

        `last_told` is when the worker was last sent anything that is no job's.
        """
        with self.lock:
            channel, self._channel = self._channel, None
            unread = (
                channel is not None and channel.unread and self._only_call_sent and last_told <= self.sent_at
            )
            self._only_call_sent = self._has_lost_worker = True
            return channel is None or (unread and sum(map(len, self._blobs)) < SMALL_BYTES // 2)

    def receive(self, frame: Frame, channel: WorkerChannel) -> Report | None:
        """Take a frame from the worker, and say what event it is, if any."""
        message = frame.message
        self._only_call_sent = False
        if type(message) is Result:
            self._would_not_open = False
            outcome = self._try(self.open_result, frame.blobs)
            if not message.needs_release:
                return Event.ANSWER, outcome
            # If any of it would not open, the worker may have died: waiting for its word will tell.
            is_open = outcome.status is TaskStatus.COMPLETED and not self._would_not_open
            confirm = not (is_open and message.cleanup_can_wait)
            _release(channel, frame.task, confirm)
            return Event.ANSWER if not confirm else Event.RESULT if is_open else Event.BAD_VALUE, outcome
        if type(message) is Update:
            self.state.update(Progress(*message))
            return None
        if type(message) is Output:
            outcome = self.open_midway(frame, channel, message.needs_release)
            if outcome.status is TaskStatus.FAILED:
                return Event.BAD_VALUE, outcome
            self.state.update(outputs={message.key: outcome.value})
            return None
        if type(message) is Failed:
            return Event.ANSWER, failed(rebuild_error(message.errors, frame.blobs))
        if type(message) is Canceled:
            return Event.STOPPED, CANCELED
        if type(message) is Released and self.lifecycle.outcome is not None:
            return Event.ANSWER, self.lifecycle.outcome
        raise ProtocolError(f"a {type(message).__name__} message came out of turn")

    def close(self) -> None:
        """Wait for whoever is still capturing or sending. Nobody will after this."""
        with self.lock:
            self._blobs, self._pack, self._unsent, self._channel, self.may_send = (), None, [], None, None

    def finish(self) -> None:
        """Clean up, and only then let the task be seen to finish."""
        outcome, self.lifecycle.outcome = self.lifecycle.outcome, None
        assert outcome is not None
        if self.index is not None and outcome.status is TaskStatus.FAILED:
            outcome = outcome._replace(value=at_item(outcome.value, self.index))
        try:
            self.packer.release()
            if self._has_lost_worker:
                trim_idle()  # the segments that it was lent will never be reported free
        finally:
            self.owner, self.residents = None, ()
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
            self.result_bytes += len(blobs[0]) + sum([record.nbytes for record in records])
            self.note(records, of_output=of_output)

    def open_midway(self, frame: Frame, channel: WorkerChannel, needs_release: bool) -> Outcome:
        """The value in an output or an item, or why it cannot be had."""
        outcome = self._try(self.open, frame.blobs)
        if needs_release:
            _release(channel, frame.task, False)
        return outcome

    def note(self, records: list[TransferRecord], *, of_output: bool = False) -> None:
        if records:
            self.state.add_records(records, of_output=of_output)
            for record in records:
                if self.fallback is None and record.reason.startswith(FELL_BACK):
                    self.fallback = record

    @staticmethod
    def _try(open_blobs: Callable[[Sequence[Any]], Any], blobs: Sequence[Any]) -> Outcome:
        try:
            return Outcome(TaskStatus.COMPLETED, open_blobs(blobs))
        except BaseException as error:  # unpickling runs the user's code
            return failed(error)


def _release(channel: WorkerChannel, task: int, confirm: bool) -> None:
    try:  # noqa: SIM105 - suppress is slower than the call
        channel.send(Release(confirm), task)
    except OSError:  # its supervisor will notice
        pass

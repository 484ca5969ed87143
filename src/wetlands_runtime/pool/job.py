"""One call on the host's side: what to send, what comes back, and who is told.

A job owns its call's packer, and releases it before the task is seen to finish. Whoever takes a job
out of the queue or off a worker finishes it; a second attempt does nothing.
"""

from __future__ import annotations

import contextlib
import itertools
import logging
import threading
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Callable

from wetlands_transfer import registry
from wetlands_transfer.engine import FELL_BACK, Packer, TransferRecord, trim_idle, unpack

from ..exceptions import ExecutionException, ProtocolError, as_failure, rebuild_error
from ..tasks.state import Progress, TaskState
from ..tasks.task import Task
from ..wire.channel import Channel
from ..wire.protocol import (
    Call,
    Cancel,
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

if TYPE_CHECKING:
    from .pool import Pool

_log = logging.getLogger("wetlands_runtime")
_ids = itertools.count(1)

# A change of state, and its arguments.
Outcome = tuple[Any, ...]
CANCELED: Outcome = (TaskState.cancel,)


def failed(error: BaseException) -> Outcome:
    return TaskState.fail, error if isinstance(error, ExecutionException) else as_failure(error)


class Job:
    """Args:
        pack: Captures the arguments into the packer, and returns the blobs.
        retries: How many more times to run it if its worker is lost.

    Attributes:
        outcome: What the task will finish with, once that is known.
        on_finish: Is called with the job afterwards, on a pool's thread. It must be quick.
        may_refuse: Whether a full queue may refuse the job, rather than make its caller wait.
    """

    is_parked = False  # a stream that waits for its consumer
    may_refuse = True
    on_finish: Callable[[Job], None] | None = None
    outcome: Outcome | None = None
    held = False  # it was captured before it was started
    withdrawn = False  # the pool has given it up, so it must not be queued
    unwanted = False  # its task has been asked to cancel
    _worker_lost = False
    result_bytes = 0
    sent_at = 0.0

    def __init__(
        self, pool: Pool, call: Call, pack: Callable[[Packer], Sequence[Any]], retries: int = 0
    ) -> None:
        self.id = next(_ids)
        self.pool = pool
        self.call = call
        self.packer = Packer(registry, pool.peer, "argument", call.default_transfer, repeatable=retries > 0)
        self.retries = retries
        self.blobs: Sequence[Any] = ()
        self._pack: Callable[[Packer], Sequence[Any]] | None = pack
        self._lock = threading.RLock()  # capturing, sending and releasing never overlap
        self._channel: Channel | None = None
        self._backlog: list[tuple[Message, Sequence[Any]]] = []
        self._only_call_sent = True
        self.asked_to_stop = False
        self.is_finished = False
        self.task: Task[Any] = Task(self)

    @property
    def target(self) -> str:
        return target_name(self.call)

    def capture(self) -> None:
        """Pack the arguments, unless that has been done. On failure the caller finishes the job."""
        with self._lock:
            pack, self._pack = self._pack, None
            if pack is not None:
                self.blobs = pack(self.packer)
                if self.packer.records:
                    self._note(self.packer.records)

    def send(self, channel: Channel) -> None:
        """Give the call to a worker. If that has gone, its slot will notice, or has already."""
        with self._lock:
            if self.is_finished or getattr(channel, "closed", False):
                return
            self.task._apply(TaskState.dispatch)
            self._channel, self.sent_at = channel, time.monotonic()
            try:
                channel.send(self.call, self.id, self.blobs)
            except OSError:
                return
            while self._backlog:
                self.post(*self._backlog.pop(0))

    def post(self, message: Message, blobs: Sequence[Any] = ()) -> None:
        """Send a message after the call, now or once the call has gone."""
        with self._lock:
            if self.is_finished:
                return
            if self._channel is None:
                self._backlog.append((message, blobs))
                return
            self._only_call_sent = False
            with contextlib.suppress(OSError):
                self._channel.send(message, self.id, blobs)

    def ask_to_stop(self) -> None:
        if not self.asked_to_stop:  # a busy worker may not be reading, so never fill its socket
            self.asked_to_stop = True
            self.post(Cancel())

    def lose_worker(self) -> None:
        """Hear that the worker has died. If its last parcel could not be opened, that is the real cause."""
        self._worker_lost = True
        if self.outcome is not None and self.outcome[0] is TaskState.fail and self.sent_at:
            self.outcome = None

    def take_back(self, small: int) -> bool:
        """After a worker's death, say whether it cannot have begun the call, so that another may have it."""
        with self._lock:
            channel, self._channel = self._channel, None
            unread = channel is not None and channel.unread and self._only_call_sent
            return not self.asked_to_stop and (
                channel is None or (unread and sum(map(len, self.blobs)) < small)
            )

    def use_retry(self) -> bool:
        """After the loss of its worker, say whether the job is to run again."""
        with self._lock:
            self._channel, self._only_call_sent = None, True
            self.retries -= 1
            return self.retries >= 0 and self.outcome is None and not self.asked_to_stop

    def receive(self, frame: Frame, channel: Channel) -> bool:
        """Take a frame from the worker, and say whether it was the last."""
        message = frame.message
        self._only_call_sent = False
        if type(message) is Result:
            self.outcome = self.outcome or self._complete(frame.blobs)
            if not message.held:
                return True
            # If it could not be opened, the worker may have died: waiting for its answer will tell.
            confirm = message.shows or self.outcome[0] is not TaskState.complete
            with contextlib.suppress(OSError):
                channel.send(Release(confirm), self.id)
            return not confirm
        if type(message) is Update:
            self.task._apply(TaskState.update, Progress(*message))
        elif type(message) is Output:
            for value in self._open_midway(frame.blobs, channel, held=message.held):
                self.task._apply(TaskState.set_output, message.key, value)
        elif type(message) is Failed:
            self.outcome = self.outcome or failed(rebuild_error(message.errors, frame.blobs))
        elif type(message) is Canceled:
            leaving = self.pool.closing.is_set() and not self.asked_to_stop
            self.outcome = self.outcome or (self.exited("finished") if leaving else CANCELED)
        elif type(message) is not Released or self.outcome is None:
            raise ProtocolError(f"a {type(message).__name__} message came out of turn")
        return type(message) in (Released, Failed, Canceled)

    def exited(self, stage: str) -> Outcome:
        """The outcome of a job whose environment exited before it had "started" or "finished"."""
        cause = f"The {self.pool.label} exited before {self.target} {stage}"
        return failed(ExecutionException(f"{cause}. Wait for tasks before calling exit()."))

    def fail(self, error: BaseException) -> None:
        self.finish(failed(error))

    def finish(self, outcome: Outcome) -> None:
        """Clean up, then finish the task: with its own outcome if it has one, or else with this."""
        with self._lock:
            if self.is_finished:
                return
            self.is_finished = True
            outcome, self.outcome = self.outcome or outcome, None
            self.blobs, self._pack, self._backlog = (), None, []
        try:
            self._release()
            if self._worker_lost:
                trim_idle()  # the segments that it was lent will never be reported free
        finally:
            self.task._apply(*outcome)
            on_finish, self.on_finish = self.on_finish, None
            if on_finish is not None:
                on_finish(self)

    def _release(self) -> None:
        self.packer.release()

    def _complete(self, blobs: Sequence[Any]) -> Outcome:
        try:
            return TaskState.complete, self._open_result(blobs)
        except BaseException as error:  # unpickling runs the user's code
            return failed(error)

    def _open_result(self, blobs: Sequence[Any]) -> Any:
        return self._open(blobs)

    def _open(self, blobs: Sequence[Any], *, transient: bool = False) -> Any:
        records: list[TransferRecord] = []
        try:
            return unpack(blobs, self.packer.table, "the host", records)[0]
        finally:
            self.result_bytes += len(blobs[0])
            if records:
                self.result_bytes += sum([record.nbytes for record in records])
                self._note(records, transient=transient)

    def _open_midway(self, blobs: Sequence[Any], channel: Channel, *, held: bool) -> list[Any]:
        """The value in an output or an item. If it cannot be had, nothing: the task is stopped, and fails."""
        try:
            return [self._open(blobs, transient=True)]
        except BaseException as error:
            self.outcome = self.outcome or failed(error)
            self.ask_to_stop()
            return []
        finally:
            if held:
                channel.send(Release(), self.id)

    def _note(self, records: list[TransferRecord], *, transient: bool = False) -> None:
        if not records:
            return
        self.task._note(records, transient=transient)
        for record in records:
            if record.reason.startswith(FELL_BACK) and not self.pool.has_fallen_back:
                self.pool.has_fallen_back = True
                _log.warning(
                    "In %s, %s went by %r. It %s This is logged once; see task.transfers.",
                    *(self.pool.label, record.path, record.strategy, record.reason),
                )

"""One call from this worker to another, through the host."""

from __future__ import annotations

import concurrent.futures
import itertools
import os
import sys
from collections.abc import Sequence
from typing import Any

from wetlands_transfer.engine import Packer, Peer, unpack

from ...exceptions import ExecutionException, FailureCategory, rebuild_error
from ...own_errors import OwnTypes
from ...wire.protocol import Frame, Message
from ...worker.running_task import RunningTask
from . import messages
from .messages import Advance, Ask, Begin, Close, Drop, Lost, Stopped, Taken, Threw

# A task that is run again must not get an answer that was meant for its last worker.
_numbers = itertools.count(int.from_bytes(os.urandom(6), "little"))


class NoIdleWorker(Exception):
    """A signal that a nested call has not begun, and has to run in place."""


def canceled(task: RunningTask) -> BaseException:
    """What unwinds a task that was asked to stop. It is no `Exception`, lest it be swallowed by accident."""
    import asyncio

    task.is_canceled = task.is_canceled or task.is_asked_to_stop()
    return asyncio.CancelledError(f"{task.call.name} was canceled.")


class OpenCalls:
    """One worker's nested calls that the host takes to be alive.

    Attributes:
        begun: The numbers of those that are.
        untold: The numbers of those that were dropped while the worker had no task.
    """

    def __init__(self) -> None:
        self.begun: set[int] = set()
        self.untold: list[int] = []

    def close(self) -> None:
        """The host drops them all when the worker ends."""


class NestedCall:
    """A call's line to the worker that runs it, for one `with` block. Leaving the block stops the call.

    Attributes:
        packer: Holds the arguments until then.
        task: The task that uses it. A generator may be used by one task after another.
    """

    def __init__(self, task: RunningTask, peer: Peer) -> None:
        self.packer: Packer = task.packer("argument", peer)
        self.task = task
        self._calls = task.worker.kept(OpenCalls)
        self._retries = 0
        self._has_died = self._is_left = False
        self._peer = peer
        self._number = next(_numbers)

    def __enter__(self) -> NestedCall:
        return self

    def __exit__(self, *_: object) -> None:
        self._is_left = True
        try:
            if self._number in self._calls.begun:
                self._calls.begun.discard(self._number)
                self.follow_worker()
                self._send(Drop(self._number)) if self.task.is_open else self._calls.untold.append(
                    self._number
                )
        finally:
            self.packer.release()

    def follow_worker(self) -> None:
        """Belong to the task that the worker is running now, if there is one."""
        self.task = self.task.worker.task or self.task

    def ask(self) -> bool:
        """Whether a worker is idle, so that packing the arguments is worth it."""
        self._send(Ask(self._number))
        _, is_idle, self._retries = self._reply().message
        return bool(is_idle)

    def begin(self, order: Begin, blobs: Sequence[Any]) -> None:
        self._calls.begun.add(self._number)
        self._send(order._replace(number=self._number), blobs)

    def may_repeat(self, attempt: int) -> bool:
        """After an error: whether that was its worker's death, and `retries` allows another try."""
        return self._has_died and attempt < self._retries

    def step(self, action: str, value: Any) -> tuple[bool, Any]:
        """Advance a generator, and return as `answer` does."""
        self.follow_worker()
        packer = self.task.packer("argument", self._peer)
        try:
            self._send(Advance(self._number, action), packer.pack([value], ["the sent value"], [None]))
            return self.answer()
        except ExecutionException as error:
            # A generator cannot go on elsewhere, so this worker dies as it would have, had that run in place.
            if self.may_repeat(0) and self.task.worker.is_process:
                print(
                    f"This worker stops so that its call can be retried. {error}", file=sys.stderr, flush=True
                )
                os._exit(1)
            raise
        finally:
            packer.release()

    def close_generator(self) -> None:
        """Wait for its `finally` to run, if there is a task to wait in."""
        self.follow_worker()
        if not self._is_left and self.task.is_open and not self.task.is_asked_to_stop():
            self._send(Close(self._number))
            try:
                self.answer()
            except concurrent.futures.CancelledError:
                return

    def answer(self) -> tuple[bool, Any]:
        """Wait for a value, and say first whether it is the last. An error is raised as its own type."""
        message, _, blobs = self._reply()
        if type(message) is Threw:
            with OwnTypes():
                raise rebuild_error(message.errors, blobs)
        if type(message) is Lost:
            self._has_died = message.category == FailureCategory.WORKER_DIED
            raise ExecutionException(message.message, category=FailureCategory(message.category))
        if type(message) is Stopped:
            raise concurrent.futures.CancelledError if message.has_begun else NoIdleWorker
        try:
            value = unpack(blobs, self.packer.table, self._peer.label)[0]
        finally:
            if message.needs_release:
                self._send(Taken(self._number))
                if message.is_last:
                    self._reply()  # so that the next call finds that worker idle
        return message.is_last, value

    def _send(self, message: Message, blobs: Sequence[Any] = ()) -> None:
        self.task.send(message, blobs)

    def _reply(self) -> Frame:
        task = self.task
        frame = task.connection.take(
            task.id,
            lambda message: type(message) in messages.REPLIES and message.number == self._number,
            lambda: not task.is_open or self._is_left,
        )
        if frame is None:
            raise canceled(task)
        return frame

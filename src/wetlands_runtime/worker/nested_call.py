"""One call from this worker to another. The host passes the frames on, and opens none of the values."""

from __future__ import annotations

import concurrent.futures
import itertools
import os
from collections.abc import Sequence
from typing import Any

from wetlands_transfer.engine import Packer, Peer, unpack

from ..exceptions import ExecutionException, FailureCategory, rebuild_error
from ..wire.own_errors import OwnTypes
from ..wire.protocol import Nested
from .running_task import RunningTask

# A task that is run again must not get an answer that was meant for its last worker.
_numbers = itertools.count(int.from_bytes(os.urandom(6), "little"))


class NoIdleWorker(Exception):
    """A signal that a nested call has not begun, and has to run in place."""


def canceled(task: RunningTask) -> BaseException:
    """What unwinds a task that was asked to stop. It is no `Exception`, lest it be swallowed by accident."""
    import asyncio

    task.is_canceled = task.is_canceled or task.is_asked_to_stop()
    return asyncio.CancelledError(f"{task.call.function} was canceled.")


class NestedCall:
    """A call's line to the worker that runs it, for one `with` block. Leaving the block stops the call.

    Attributes:
        packer: Holds the arguments until then.
    """

    def __init__(self, task: RunningTask, peer: Peer) -> None:
        self.packer: Packer = task.packer("argument", peer)
        self._retries = 0
        self._has_died = False
        self._task = task
        self._peer = peer
        self._number = next(_numbers)
        self._has_begun = False
        task.connection.expect_replies(self._number, task.id)

    def __enter__(self) -> NestedCall:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.abandon()
        finally:
            self._task.connection.stop_replies(self._number)
            self.packer.release()

    def abandon(self) -> None:
        """Have the host stop it, if it still runs."""
        if self._has_begun:
            self._has_begun = False
            self._send("drop")

    def ask(self) -> bool:
        """Whether a worker is idle, so that packing the arguments is worth it."""
        self._send("ask")
        try:
            (self._retries,) = self._reply()[1]
        except NoIdleWorker:
            return False
        return True

    def begin(self, fields: list[Any], blobs: Sequence[Any]) -> None:
        self._has_begun = True
        self._send("call", fields, blobs)

    def may_repeat(self, attempt: int) -> bool:
        """After an error: whether that was its worker's death, and the host allows another try."""
        return self._has_died and attempt < self._retries

    def step(self, action: str, value: Any) -> tuple[bool, Any]:
        """Advance a generator, and return as `answer` does."""
        packer = self._task.packer("argument", self._peer)
        try:
            self._send("step", [action], packer.pack([value], ["the sent value"], [None]))
            return self.answer()
        finally:
            packer.release()

    def close_generator(self) -> None:
        """Wait for its `finally` to run."""
        self._send("close")
        try:
            self.answer()
        except concurrent.futures.CancelledError:
            return

    def answer(self) -> tuple[bool, Any]:
        """Wait for a value, and say first whether it is the last. An error is raised as its own type."""
        action, fields, blobs = self._reply()
        if action == "failed":
            with OwnTypes():
                raise rebuild_error(fields[0], blobs)
        if action == "lost":
            self._has_died = fields[1] == FailureCategory.WORKER_DIED
            raise ExecutionException(fields[0], category=FailureCategory(fields[1]))
        if action == "canceled":
            raise concurrent.futures.CancelledError
        try:
            value = unpack(blobs, self.packer.table, self._peer.label)[0]
        finally:
            if fields[0]:
                self._send("release")
                if action == "result":
                    self._reply()  # so that the next call finds that worker idle
        return action == "result", value

    def _send(self, action: str, fields: Sequence[Any] = (), blobs: Sequence[Any] = ()) -> None:
        self._task.send(Nested(self._number, action, list(fields)), blobs)

    def _reply(self) -> tuple[str, list[Any], Sequence[Any]]:
        frame = self._task.connection.next_reply(self._number, lambda: not self._task.is_open)
        if frame is None:
            raise canceled(self._task)
        assert type(frame.message) is Nested
        if frame.message.action == "busy":
            raise NoIdleWorker
        return frame.message.action, frame.message.fields, frame.blobs

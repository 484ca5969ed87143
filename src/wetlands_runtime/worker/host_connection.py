"""The worker's end of the channel.

No thread listens, since a hand-over between threads would double the cost of a small call. Whoever
needs a message reads until it comes, and a busy task looks for a cancel request when it asks about one.
"""

from __future__ import annotations

import collections
import threading
import time
from collections.abc import Sequence
from typing import Any

from wetlands_transfer.engine import forks

from ..exceptions import ProtocolError
from ..wire.channel import Channel
from ..wire.protocol import Cancel, Exit, Frame, Message, Release

_SPIN_SECONDS = 0.0002


class HostGone(BaseException):
    """The channel has ended. It is no `Exception`, so that a task does not swallow it by accident."""


class HostConnection:
    is_remote = False  # whether the host may be on another machine

    def __init__(self, channel: Channel, *, may_spin: bool = True) -> None:
        self._may_spin = may_spin
        self._brisk = False
        self._channel = channel
        self._pid = forks.pid
        self._reading = threading.Lock()
        self._backlog: collections.deque[Frame] = collections.deque()
        self._releases: list[bool] = []
        self._canceled = 0  # the last task that the host asked to stop
        self._leaving = False

    @property
    def is_forked(self) -> bool:
        """Whether this is a task's forked child, which has no channel."""
        return forks.pid != self._pid

    def send(self, message: Message, task: int = 0, blobs: Sequence[Any] = ()) -> None:
        try:
            self._channel.send(message, task, blobs)
        except OSError as error:
            raise HostGone from error

    def next_frame(self, task: int | None = None) -> Frame | None:
        """The next order. None if the worker is to exit, or if `task` is to stop."""
        with self._reading:
            while not self._leaving and task != self._canceled:
                if self._backlog:
                    return self._backlog.popleft()
                self._await_order()
        return None

    def wait_for_release(self) -> bool:
        """Say whether the host wants to hear when the cleanup is done."""
        with self._reading:
            while not self._releases:
                self._read()
            return self._releases.pop(0)

    def is_canceled(self, task: int) -> bool:
        if not self.is_forked and self._reading.acquire(blocking=False):  # or else someone is reading anyway
            try:
                while not self._leaving and self._channel.is_readable():
                    self._read()
            except HostGone:
                pass
            finally:
                self._reading.release()
        return self._leaving or task == self._canceled

    def close(self) -> None:
        self._channel.close()

    def _await_order(self) -> None:
        """While orders come in quick succession, stay awake: waking is a good part of a small call."""
        asked = time.monotonic()
        if self._brisk:
            self._channel.is_readable(asked + _SPIN_SECONDS)
        self._read()
        self._brisk = self._may_spin and time.monotonic() - asked < _SPIN_SECONDS

    def _read(self) -> None:
        try:
            frame = self._channel.receive()
        except (EOFError, OSError, ProtocolError) as error:
            self._leaving = True
            raise HostGone from error
        kind = type(frame.message)
        if type(frame.message) is Release:
            self._releases.append(frame.message.confirm)
        elif kind is Cancel:
            self._canceled = frame.task
        elif kind is Exit:
            self._leaving = True
        else:
            self._backlog.append(frame)

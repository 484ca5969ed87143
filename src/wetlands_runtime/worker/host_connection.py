"""The worker's end of the channel.

No thread listens, since a hand-over between threads would double the cost of a small call. Whoever
needs a message reads until it comes, and a busy task looks for a cancel request when it asks about one.
"""

from __future__ import annotations

import collections
import contextlib
import threading
from collections.abc import Sequence
from typing import Any, Callable

from wetlands_transfer.system import forks

from ..exceptions import ProtocolError
from ..wire.channel import Channel
from ..wire.protocol import Call, Cancel, Exit, Frame, Message, Release, Strategies


class HostGone(BaseException):
    """The end of the channel. It is no `Exception`, so that a task does not swallow it by accident."""


class HostConnection:
    """A channel to the host, with what has been read from it and not yet used."""

    is_remote = False  # whether the host may be on another machine

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._pid = forks.pid
        self._reading = threading.Lock()
        self._has_read = threading.Condition()
        self._waiting = 0  # threads, for another's read
        self._backlog: collections.deque[Frame] = collections.deque()
        self._releases: list[bool] = []
        self.canceled = 0  # the last task that the host asked to stop
        self._leaving = False

    @property
    def is_forked(self) -> bool:
        """Whether this is a task's forked child, which has no channel."""
        return forks.pid != self._pid

    def send(self, message: Message, task: int = 0, blobs: Sequence[Any] = ()) -> None:
        try:
            self._channel.send(message, task, blobs)
        except OSError as error:
            raise HostGone from self._channel.fault or error

    def next_order(self) -> Frame | None:
        """A call, strategies, or a message that has a `taker`. None if the worker is to exit."""
        while True:
            self._read_until(lambda: self._backlog or self._leaving)
            if self._leaving:
                return None
            frame = self._backlog.popleft()
            if type(frame.message) in (Call, Strategies) or hasattr(frame.message, "taker"):
                return self.opened(frame)  # anything else has come too late for its task

    def take(self, task: int, is_wanted: Callable[[Any], bool], is_over: Callable[[], bool]) -> Frame | None:
        """A task's next message of those that are wanted. None if it is to stop, or the wait is over."""

        def found() -> Frame | None:
            try:  # without a copy, since thousands of messages may be waiting
                return next((f for f in self._backlog if f.task == task and is_wanted(f.message)), None)
            except RuntimeError:  # another thread has changed it meanwhile
                return found()

        def is_stopped() -> bool:
            return self._leaving or task == self.canceled or is_over()

        self._read_until(lambda: is_stopped() or found())
        if not is_stopped() and (frame := found()) is not None:
            with contextlib.suppress(ValueError):  # its task has just ended
                self._backlog.remove(frame)
                return self.opened(frame)
        return None

    def opened(self, frame: Frame) -> Frame:
        """Make a frame ready for use."""
        return frame

    def wait_for_release(self) -> bool:
        """Say whether the host wants to hear when the cleanup is done."""
        self._read_until(lambda: self._releases)
        return self._releases.pop(0)

    def is_canceled(self, task: int) -> bool:
        if not self.is_forked and self._reading.acquire(blocking=False):  # or else someone is reading anyway
            try:
                while not self._leaving and self._channel.is_readable():
                    self._read()
            except HostGone:
                pass
            finally:
                self._stop_reading()
        return self._leaving or task == self.canceled

    def close(self) -> None:
        self._channel.close()

    def _read_until(self, has_come: Callable[[], object]) -> None:
        """One thread reads at a time, and what it reads may be what another is waiting for."""
        while not has_come():
            if self._reading.acquire(blocking=False):
                try:
                    if not has_come():
                        self._read()
                finally:
                    self._stop_reading()
                continue
            with self._has_read:
                self._waiting += 1
                if not has_come() and self._reading.locked():
                    self._has_read.wait()
                self._waiting -= 1

    def _stop_reading(self) -> None:
        self._reading.release()
        if self._waiting:
            with self._has_read:
                self._has_read.notify_all()

    def _read(self) -> None:
        try:
            frame = self._channel.receive()
        except (EOFError, OSError, ProtocolError) as error:
            self._leaving = True
            # Half a frame is what Ctrl-C leaves of a large one, and no cause to complain of.
            raise HostGone from (None if self._channel.has_ended else error)
        kind = type(frame.message)
        if type(frame.message) is Release:
            self._releases.append(frame.message.confirm)
        elif kind is Cancel:
            self.canceled = frame.task
        elif kind is Exit:
            self._leaving = True
        else:
            self._backlog.append(frame)

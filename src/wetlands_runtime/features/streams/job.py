"""The job of a stream.

Each step that the consumer orders gets a latch, and the worker's items set them in order. When the task
ends, so do all the steps that are left. The job does not refer to the stream, so dropping that is noticed
at once.
"""

from __future__ import annotations

import collections
import contextlib
import functools
from typing import Any

from wetlands_transfer import registry
from wetlands_transfer.engine import Packer

from ...background import Latch, run_whole
from ...exceptions import ProtocolError
from ...pool.job import Job, Report
from ...tasks.phases import Event, Phase
from ...tasks.status import TaskStatus
from ...wire.protocol import Frame
from .consumers import Consumer
from .worker import KIND, Item, Step

END: Any = object()


class StreamJob(Job):
    """A job that yields an item for each step that is ordered.

    Attributes:
        opener: Who made it.
        consumer: Who last asked for anything.
    """

    in_worker = KIND

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.opener = self.consumer = Consumer.current()
        self._steps: collections.deque[Latch] = collections.deque()  # those that have no item yet
        self._sent: collections.deque[Packer] = collections.deque()  # for each that the worker still has
        self._has_gap = False  # an item would not open, and no later one may take its place
        self.state.done.when_set(functools.partial(_end, self._steps))

    def is_paused(self) -> bool:
        return not self._sent and self.lifecycle.phase <= Phase.RUNNING

    def order(self, action: str, value: Any, name: str | None) -> Latch:
        """Order one step. Its latch gets the item, or `END`."""
        step, default = Latch(), self.call.default_transfer
        packer = Packer(registry, self.pool.peer, "argument", default, table=self.packer.table)
        try:
            with self.lock:  # the job keeps its strategies usable only until it has finished
                if is_sent := self.lifecycle.phase is not Phase.FINISHED:
                    parcel = packer.pack([value], ["the sent value"], [name], copy=True)
                    self.note(packer.records, of_output=True)
                    self.adopt(packer)
                    self._sent.append(packer)
                self._steps.append(step)
                if is_sent:
                    self.post(Step(action), parcel)
        except BaseException:
            run_whole(packer.release)
            raise
        if not is_sent:
            packer.release()
        if self.state.done.is_set:
            _end(self._steps)
        return step

    def receive(self, frame: Frame) -> Report | None:
        if type(frame.message) is not Item:
            report = super().receive(frame)
            self._has_gap = self._has_gap or report is not None
            return report
        if not self._sent:
            raise ProtocolError("it sent an item that nobody had asked for")
        outcome = self.open_midway(frame.blobs, frame.message.needs_release)
        self._sent.popleft().release()
        self._has_gap = self._has_gap or outcome.status is TaskStatus.FAILED
        if not self._has_gap:
            with contextlib.suppress(IndexError):  # the task has ended meanwhile
                self._steps.popleft().set(outcome.value)
        return (Event.BAD_VALUE, outcome) if outcome.status is TaskStatus.FAILED else None

    def close(self) -> None:
        with self.lock:
            sent, self._sent = self._sent, collections.deque()
        for packer in sent:
            packer.release()
        super().close()


def _end(steps: collections.deque[Latch]) -> None:
    with contextlib.suppress(IndexError):  # from the last, so that no item gets the place of an earlier one
        while True:
            steps.pop().set(END)

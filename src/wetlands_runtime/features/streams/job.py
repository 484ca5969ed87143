"""The job of a stream.

Each step that the consumer orders gets a latch, and the worker's items set them in order. When the task
ends, so do all the steps that are left. The job does not refer to the stream, so dropping that is noticed
at once.
"""

from __future__ import annotations

import collections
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
        self._steps: collections.deque[tuple[Latch, Packer]] = collections.deque()
        self._unanswered: list[Latch] = []
        self._has_gap = False  # an item would not open, and no later one may take its place

    def is_paused(self) -> bool:
        return not self._steps and self.lifecycle.phase <= Phase.RUNNING

    def order(self, action: str, value: Any, name: str | None) -> Latch:
        """Order one step. Its latch gets the item, or `END`."""
        step, default = Latch(), self.call.default_transfer
        packer = Packer(registry, self.pool.peer, "argument", default, table=self.packer.table)
        try:
            with self.lock:  # the job keeps its strategies usable only until it has finished
                if self.lifecycle.phase is not Phase.FINISHED:
                    parcel = packer.pack([value], ["the sent value"], [name], copy=True)
                    self.note(packer.records, of_output=True)
                    self.adopt(packer)
                    self._steps.append((step, packer))
                    self.post(Step(action), parcel)
                    return step
        except BaseException:
            run_whole(packer.release)
            raise
        packer.release()
        self.state.done.when_set(lambda: step.set(END))
        return step

    def receive(self, frame: Frame) -> Report | None:
        if type(frame.message) is not Item:
            report = super().receive(frame)
            self._has_gap = self._has_gap or report is not None
            return report
        if not self._steps:
            raise ProtocolError("it sent an item that nobody had asked for")
        outcome = self.open_midway(frame.blobs, frame.message.needs_release)
        step, packer = self._steps.popleft()
        packer.release()
        self._has_gap = self._has_gap or outcome.status is TaskStatus.FAILED
        self._unanswered.append(step) if self._has_gap else step.set(outcome.value)
        return (Event.BAD_VALUE, outcome) if outcome.status is TaskStatus.FAILED else None

    def finish(self) -> None:
        while self._steps:
            step, packer = self._steps.popleft()
            packer.release()
            self._unanswered.append(step)
        super().finish()
        while self._unanswered:
            self._unanswered.pop().set(END)

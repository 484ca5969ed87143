"""A task's state machine, as plain data. There is no I/O, no lock and no callback here.

Each input returns the event to announce, or None if it changed nothing. A finished task never changes.
"""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

from ..exceptions import ExecutionException


class TaskStatus(enum.Enum):
    """Where a task is. It is PENDING until a worker has it."""

    PENDING = "pending"
    RUNNING = "running"
    COMPLETED = "completed"
    FAILED = "failed"
    CANCELED = "canceled"

    def is_finished(self) -> bool:
        """Whether this status is final."""
        return self is not TaskStatus.PENDING and self is not TaskStatus.RUNNING


class TaskEventType(enum.Enum):
    """What a listener hears: STARTED, any number of UPDATEs, then exactly one of the other three."""

    STARTED = "started"
    UPDATE = "update"
    COMPLETION = "completion"
    FAILURE = "failure"
    CANCELATION = "cancelation"


class Progress(NamedTuple):
    message: str | None = None
    current: float | None = None
    maximum: float | None = None

    @property
    def fraction(self) -> float | None:
        if self.current is None or self.maximum is None or not self.maximum > 0:
            return None
        return min(1.0, max(0.0, self.current / self.maximum))


_NO_PROGRESS = Progress()


class TaskState:
    """Attributes:
    started: Whether the task has been handed to its pool. It may still be waiting there.
    ending: The event that finished it.
    """

    def __init__(self) -> None:
        self.status = TaskStatus.PENDING
        self.started = False
        self.ending: TaskEventType | None = None
        self.progress = _NO_PROGRESS
        self.outputs: dict[str, Any] = {}
        self.result: Any = None
        self.exception: ExecutionException | None = None

    def start(self) -> bool:
        """Say whether the task is to be handed to its pool now, which is true at most once."""
        first = not self.started and self.ending is None
        self.started = self.started or first
        return first

    def dispatch(self) -> TaskEventType | None:
        if self.status is not TaskStatus.PENDING or not self.started:
            return None
        self.status = TaskStatus.RUNNING
        return TaskEventType.STARTED

    def update(self, progress: Progress) -> TaskEventType | None:
        """A field that is None keeps its value."""
        if self.status is not TaskStatus.RUNNING:
            return None
        self.progress = Progress._make(
            old if new is None else new for old, new in zip(self.progress, progress)
        )
        return TaskEventType.UPDATE

    def set_output(self, key: str, value: Any) -> TaskEventType | None:
        if self.status is not TaskStatus.RUNNING:
            return None
        self.outputs[key] = value
        return TaskEventType.UPDATE

    def complete(self, result: Any) -> TaskEventType | None:
        if self.status is not TaskStatus.RUNNING:
            return None
        self.result = result
        return self._end(TaskStatus.COMPLETED, TaskEventType.COMPLETION)

    def fail(self, exception: ExecutionException) -> TaskEventType | None:
        if self.ending is not None:
            return None
        self.exception = exception
        return self._end(TaskStatus.FAILED, TaskEventType.FAILURE)

    def cancel(self) -> TaskEventType | None:
        return None if self.ending is not None else self._end(TaskStatus.CANCELED, TaskEventType.CANCELATION)

    def _end(self, status: TaskStatus, event: TaskEventType) -> TaskEventType:
        self.status, self.ending = status, event
        return event

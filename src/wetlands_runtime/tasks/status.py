"""What can be said of a task, as plain data."""

from __future__ import annotations

import enum
from typing import Any, NamedTuple


class TaskStatus(enum.Enum):
    """The status of a task. It is PENDING until a worker has it."""

    PENDING = "pending"
    RUNNING = "running"
    COMPLETED = "completed"
    FAILED = "failed"
    CANCELED = "canceled"

    def is_finished(self) -> bool:
        """Whether this status is final."""
        return self is not TaskStatus.PENDING and self is not TaskStatus.RUNNING


class TaskEventType(enum.Enum):
    """A kind of event. Listeners hear STARTED, any number of UPDATEs, then exactly one of the other three."""

    STARTED = "started"
    UPDATE = "update"
    COMPLETION = "completion"
    FAILURE = "failure"
    CANCELATION = "cancelation"


class Progress(NamedTuple):
    """A report from `task.update`."""

    message: str | None = None
    current: float | None = None
    maximum: float | None = None

    @property
    def fraction(self) -> float | None:
        if self.current is None or self.maximum is None or not self.maximum > 0:
            return None
        return min(1.0, max(0.0, self.current / self.maximum))


class Outcome(NamedTuple):
    """A final status, with its result or its exception."""

    status: TaskStatus
    value: Any = None


CANCELED = Outcome(TaskStatus.CANCELED)

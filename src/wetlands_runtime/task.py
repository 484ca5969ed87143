"""The names of the task API, under the module path that Wetlands 1 programs import them from."""

from concurrent.futures import InvalidStateError

from .tasks.status import TaskEventType, TaskStatus
from .tasks.task import Task, TaskEvent
from .worker.handle import RemoteTaskHandle

__all__ = ["InvalidStateError", "RemoteTaskHandle", "Task", "TaskEvent", "TaskEventType", "TaskStatus"]

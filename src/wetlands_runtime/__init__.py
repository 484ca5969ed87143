"""Call functions in other Python environments, on pools of worker processes."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wetlands_transfer import __version__ as __version__

    from .environment import Environment as Environment
    from .environment_manager import EnvironmentManager as EnvironmentManager
    from .exceptions import ExecutionException as ExecutionException
    from .exceptions import FailureCategory as FailureCategory
    from .exceptions import QueueFullError as QueueFullError
    from .features.functions.remote_function import RemoteFunction as RemoteFunction
    from .features.residents.resident import Resident as Resident
    from .features.routines.routine import routine as routine
    from .features.streams.stream import Stream as Stream
    from .features.tiles.place import TilePlace as TilePlace
    from .logs import show_logs as show_logs
    from .pool.options import WorkerChooser as WorkerChooser
    from .pool.options import WorkerInfo as WorkerInfo
    from .provision.builds.listing import EnvironmentInfo as EnvironmentInfo
    from .provision.errors import ProvisionError as ProvisionError
    from .provision.typed_recipe import Recipe as Recipe
    from .tasks.status import TaskEventType as TaskEventType
    from .tasks.status import TaskStatus as TaskStatus
    from .tasks.task import Task as Task
    from .tasks.task import TaskEvent as TaskEvent
    from .worker.handle import RemoteTaskHandle as RemoteTaskHandle

# Names load on first use, because every worker imports this package and needs none of the host's side.
_MODULES = {
    "Environment": "environment",
    "EnvironmentInfo": "provision.builds.listing",
    "EnvironmentManager": "environment_manager",
    "ExecutionException": "exceptions",
    "FailureCategory": "exceptions",
    "ProvisionError": "provision.errors",
    "QueueFullError": "exceptions",
    "Recipe": "provision.typed_recipe",
    "RemoteFunction": "features.functions.remote_function",
    "RemoteTaskHandle": "worker.handle",
    "Resident": "features.residents.resident",
    "Stream": "features.streams.stream",
    "Task": "tasks.task",
    "TaskEvent": "tasks.task",
    "TaskEventType": "tasks.status",
    "TaskStatus": "tasks.status",
    "TilePlace": "features.tiles.place",
    "WorkerChooser": "pool.options",
    "WorkerInfo": "pool.options",
    "routine": "features.routines.routine",
    "show_logs": "logs",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("wetlands_transfer").__version__
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES, "__version__"})

"""Remote functions in a worker."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from wetlands_transfer.code import locations, scopes
from wetlands_transfer.encoding.kept_functions import KeptFunction

from ...worker import targets
from ...worker.running_task import RunningTask
from ...worker.state import current_worker


def use_kept(task: RunningTask, _: object, blobs: Sequence[Any]) -> KeptFunction:
    """Give a call its function from a kept pickle, which is the one blob."""
    kept = KeptFunction(bytes(blobs[0]), task.worker.label)
    task.find = kept.get
    return kept


def call_named(module: str, function: str, scope: str, /, *args: Any, **kwargs: Any) -> Any:
    """Stands for a remote function that was made from a file or a module, and a name."""
    worker = current_worker()
    if worker is not None and worker.is_process:
        scopes.include(scope)
    label = "this process" if worker is None else worker.label
    return targets.find(locations.moved.get(module, module), function, label)(*args, **kwargs)


def call_method(resident: Any, method: str, /, *args: Any, **kwargs: Any) -> Any:
    """Stands for a remote function that was made from a resident's method."""
    return targets.member(resident, "The resident", method)(*args, **kwargs)

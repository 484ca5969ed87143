"""Set the caller's context variables, in the worker.

Each call, and each item of a map, runs in a new context and unpacks the values anew. So nothing has to be
reset, and none sees what another has changed.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, Tuple

from wetlands_transfer.engine import globals_of, subscript

from ...worker.running_task import RunningTask, read_only

Setting = Tuple["ContextVar[Any]", Any]


def flattened(settings: Sequence[Setting]) -> tuple[list[Any], list[str], list[str | None]]:
    """The values, places and strategies' names for the parcel that `attach` takes."""
    paths = [f"context{subscript(variable.name)}" for variable, _ in settings for _ in range(2)]
    return [each for setting in settings for each in setting], paths, [None] * len(paths)


def attach(task: RunningTask, _: object, blobs: Sequence[Any]) -> None:
    parcel = read_only(blobs)

    def enter(function: Any, values: list[Any]) -> tuple[Any, list[Any]]:
        _set(task.unpack(parcel), function)
        return function, values

    task.steps.append(enter)


def _set(values: list[Any], function: object) -> None:
    """The host may be unable to import the function's module, so a variable at its top is matched by name."""
    own = [value for value in list(globals_of(function).values()) if type(value) is ContextVar]
    settings = dict(zip(values[::2], values[1::2]))
    by_name = {variable.name: value for variable, value in settings.items()}
    for variable, value in {**{v: by_name[v.name] for v in own if v.name in by_name}, **settings}.items():
        variable.set(value)

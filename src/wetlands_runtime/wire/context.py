"""The context variables of `launch(context_vars=...)`, from the caller to one call.

Their values go as a parcel of their own, in the call's last blob, whatever kind of call it is. Each call
runs in a new context, so nothing has to be reset.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from typing import Any, Callable, Tuple

from wetlands_transfer.engine import Packer, globals_of, subscript

Setting = Tuple["ContextVar[Any]", Any]
_UNSET = object()


def current(variables: Iterable[ContextVar[Any]]) -> list[Setting]:
    """The variables that are set in this context, with their values."""
    settings = ((variable, variable.get(_UNSET)) for variable in variables)
    return [setting for setting in settings if setting[1] is not _UNSET]


def pack(settings: Sequence[Setting], packer: Packer) -> bytes:
    paths = [f"context{subscript(variable.name)}" for variable, _ in settings]
    values = [each for setting in settings for each in setting]
    parcel = packer.pack(values, [path for path in paths for _ in range(2)], [None] * len(values), copy=True)
    return pickle.dumps(parcel, 5)


def enter(blob: Any, unpack: Callable[[Sequence[Any]], list[Any]], function: object) -> None:
    """Set the variables, in the worker.

    The host may be unable to import the function's module, so a variable at that module's top level is
    also matched by its name.
    """
    values = unpack(pickle.loads(blob))
    own = [value for value in list(globals_of(function).values()) if type(value) is ContextVar]
    settings = dict(zip(values[::2], values[1::2]))
    by_name = {variable.name: value for variable, value in settings.items()}
    for variable, value in {**{v: by_name[v.name] for v in own if v.name in by_name}, **settings}.items():
        variable.set(value)

"""Let go of a result before it is packed, so that a strategy may send its very memory.

Only a few values in plain containers qualify. Any other object might hold the same array again, which must
arrive as one object, or might run code as it is dropped.
"""

from __future__ import annotations

import copy
import sys
import weakref
from typing import Any

from ..arrays import is_raw_array
from ..routing.resolution import resolve
from ..routing.table import Table
from ..values.atoms import ATOMS

_MAX_VALUES = 64
_PENDING = object()


class _NotPlain(Exception):
    """A signal that the result is to be left as it is."""


def detach(result: Any, table: Table, named: str | None, default: str | None) -> Any:
    """An equal value, in which strategies have had their `detach_result`. The caller drops the original."""
    if type(result) in ATOMS:
        return result
    try:
        return _Detacher(table, named, default).visit(result)
    except Exception:  # if it is the user's fault, packing will explain it
        return result


class _Detacher:
    """One pass over a result, which copies its containers."""

    def __init__(self, table: Table, named: str | None, default: str | None) -> None:
        self._table = table
        self._choices = named, default
        self._done: dict[int, Any] = {}
        self._left = _MAX_VALUES

    def visit(self, value: Any) -> Any:
        self._left -= 1
        if self._left < 0 or self._done.get(id(value)) is _PENDING:
            raise _NotPlain
        if type(value) in ATOMS or type(value) is bytes:
            return value
        if id(value) not in self._done:
            self._done[id(value)] = _PENDING
            self._done[id(value)] = self._replace(value)
        return self._done[id(value)]

    def _replace(self, value: Any) -> Any:
        kind = type(value)
        if kind is list or kind is tuple:
            return kind(map(self.visit, value))
        if kind is dict:
            return {self.visit(key): self.visit(item) for key, item in value.items()}
        entry = self._table.entries.get(resolve(self._table, value, *self._choices).name)
        if entry is not None and entry.hooks.detach_result is not None:
            return entry.hooks.detach_result(value)
        if is_raw_array(value) or isinstance(value, getattr(sys.modules.get("numpy"), "number", ())):
            return value
        if hasattr(kind, "__del__") or weakref.getweakrefcount(value):
            raise _NotPlain
        if kind.__bases__ == (tuple,) and hasattr(kind, "_fields") and not hasattr(value, "__dict__"):
            return tuple.__new__(kind, map(self.visit, value))
        if _is_plain_dataclass(kind):
            twin = copy.copy(value)
            vars(twin).update({name: self.visit(item) for name, item in vars(value).items()})
            return twin
        raise _NotPlain


def _is_plain_dataclass(kind: type) -> bool:
    special = (
        "__slots__",
        "__new__",
        "__copy__",
        "__reduce__",
        "__reduce_ex__",
        "__getstate__",
        "__setstate__",
    )
    return (
        kind.__bases__ == (object,)
        and "__dataclass_fields__" in vars(kind)
        and vars(kind).keys().isdisjoint(special)
    )

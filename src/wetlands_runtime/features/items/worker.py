"""Give each item the function and the arguments that all items share, in the worker.

They are unpacked anew for each item, so that none sees what another has changed.
"""

from __future__ import annotations

import dis
import functools
import types
from collections.abc import Sequence
from typing import Any

from wetlands_transfer.engine import ATOMS, is_plain

from ...worker.running_task import RunningTask, read_only

_WRITES = frozenset(("STORE_GLOBAL", "DELETE_GLOBAL", "STORE_DEREF", "DELETE_DEREF", "STORE_ATTR"))
_REFLECTION = frozenset(("globals", "vars", "eval", "exec", "setattr", "__dict__", "__globals__"))


def attach(task: RunningTask, options: list[Any], blobs: Sequence[Any]) -> None:
    """The first blobs are the function's, if it goes by value, and the rest are the arguments'."""
    count, star = options
    shared = _SharedValues(task, read_only(blobs[:count]), read_only(blobs[count:]), star)
    if count:
        task.find = shared.function
    if blobs or star:
        task.steps.insert(0, shared.complete)


class _SharedValues:
    """One job's share of them."""

    def __init__(self, task: RunningTask, function: list[Any], constants: list[Any], star: bool) -> None:
        self._task, self._function, self._constants, self._star = task, function, constants, star
        self._plain: list[Any] | None = None if constants else []
        self._is_first = True
        self._may_repeat: bool | None = None if function else True

    def function(self) -> Any:
        return self._task.unpack(self._function)[0]

    def complete(self, function: Any, values: list[Any]) -> tuple[Any, list[Any]]:
        if not self._may_repeat and not self._is_first:
            other = self.function()
            if self._may_repeat is None:
                self._may_repeat = _is_stateless(function, other, set())
            function = other
        self._is_first = False
        constants = self._plain
        if constants is None:
            constants = self._task.unpack(self._constants)
            self._plain = constants if is_plain(constants) else None
        return function, [*(values[0] if self._star else values), *constants]


def _is_stateless(one: Any, other: Any, seen: set[int]) -> bool:
    """Whether two copies of a value must stay alike whatever is done with them, so that one will do."""
    kind = type(one)
    if one is other or kind in ATOMS or kind is bytes or id(one) in seen:
        return True
    seen.add(id(one))
    ours, theirs = _parts(one), _parts(other)
    if ours is None or theirs is None or len(ours) != len(theirs):
        return False
    return all(_is_stateless(*pair, seen) for pair in zip(ours, theirs))


def _parts(value: Any) -> list[Any] | None:
    """All that a value of an unchanging kind holds."""
    if type(value) is tuple:
        return [*value]
    if type(value) is functools.partial:
        return [value.func, *value.args, *value.keywords.values()]
    names = _names_read(value.__code__) if type(value) is types.FunctionType else None
    if names is None:
        return None
    try:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError:  # one is empty
        return None
    defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    return [*cells, *defaults, *vars(value).values(), *map(value.__globals__.get, sorted(names))]


@functools.lru_cache(maxsize=64)
def _names_read(code: types.CodeType) -> frozenset[str] | None:
    """The names that code may look up, or None if it may change what outlasts it."""
    names = frozenset(code.co_names)
    if names & _REFLECTION or any(step.opname in _WRITES for step in dis.get_instructions(code)):
        return None
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            if (inner := _names_read(constant)) is None:
                return None
            names |= inner
    return names

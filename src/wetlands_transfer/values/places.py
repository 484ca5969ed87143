"""Name where a value sits inside a call, such as `args[0]["mask"]`. The pickler itself does not know."""

from __future__ import annotations

import collections
import contextlib
import functools
import json
import types
from collections.abc import Iterable, Iterator
from typing import Any, Optional, Tuple

from .atoms import ATOMS
from .numpy_values import slot_names

# A place as a chain back to its root, so that text is built only for the few that are asked for.
Place = Tuple[Optional["Place"], str, Any]

_OPAQUE = (type, types.ModuleType, types.FunctionType, types.MethodType)
_SEQUENCES: tuple[Any, ...] = (list, tuple, collections.deque)
_MAX_SEARCH = 100_000  # an attribute may lead to a whole application that is never pickled


def walk(root: Any, path: str, *, into_functions: bool = False) -> Iterator[tuple[Any, Place]]:
    """Yield the root and what is in its containers and attributes, nearest first, each once, atoms never."""
    queue: collections.deque[tuple[Any, Place]] = collections.deque([(root, (None, "", path))])
    seen = {id(root)}
    while queue:
        value, place = queue.popleft()
        yield value, place
        for kind, children in (
            [("'s ", variables_of(value))] if into_functions and _is_by_value(value) else _children(value)
        ):
            for key, child in children:
                if type(child) not in ATOMS and id(child) not in seen:
                    seen.add(id(child))
                    queue.append((child, (place, kind, key)))


def find(root: Any, path: str, wanted: Iterable[int]) -> dict[int, str]:
    """The places of objects, by id. One that exists only while its owner is being pickled has none."""
    missing, found = set(wanted), {}
    for count, (value, place) in enumerate(walk(root, path, into_functions=True)):
        if id(value) in missing:
            missing.remove(id(value))
            found[id(value)] = _text(place)
        if not missing or count > _MAX_SEARCH:
            break
    return found


def subscript(key: Any) -> str:
    return f"[{json.dumps(key, ensure_ascii=False) if isinstance(key, str) else repr(key)}]"


def _children(value: Any) -> Iterator[tuple[str, Iterable[tuple[Any, Any]]]]:
    cls = type(value)
    if issubclass(cls, dict):
        if not ATOMS.issuperset(map(type, dict.values(value))):
            yield "[", list(dict.items(value))
    elif issubclass(cls, tuple) and type(getattr(cls, "_fields", None)) is tuple:
        yield ".", zip(value._fields, tuple.__iter__(value))
    elif issubclass(cls, _SEQUENCES):
        items = next(base for base in _SEQUENCES if issubclass(cls, base)).__iter__  # not a subclass's own
        if not ATOMS.issuperset(map(type, items(value))):
            yield "[", enumerate(items(value))
    elif cls in (types.MethodType, types.BuiltinMethodType):
        yield ".", [("__self__", value.__self__)]
    elif cls is functools.partial:
        yield ".", [("func", value.func), ("args", value.args), ("keywords", value.keywords)]
    has_attributes = cls.__flags__ & (1 << 9) or cls is types.SimpleNamespace  # the bit: written in Python
    if has_attributes and not issubclass(cls, _OPAQUE):
        with contextlib.suppress(AttributeError):
            yield ".", list(object.__getattribute__(value, "__dict__").items())
        for name in slot_names(cls):
            with contextlib.suppress(AttributeError):
                yield ".", [(name, object.__getattribute__(value, name))]


def _is_by_value(value: Any) -> bool:
    if type(value) is not types.FunctionType:
        return False
    is_marked = "__wetlands_by_value__" in value.__globals__  # see `code.locations.BY_VALUE_MARK`
    return is_marked or value.__module__ == "__main__" or "<" in value.__qualname__


def variables_of(definition: Any) -> list[tuple[str, Any]]:
    """What a function or a class takes along if it goes by value, by name."""
    if isinstance(definition, type):
        return list(vars(definition).items())
    code, names = definition.__code__, definition.__globals__
    codes = [code]
    for each in codes:
        codes += [constant for constant in each.co_consts if type(constant) is types.CodeType]
    found = [(name, names[name]) for each in codes for name in each.co_names if name in names]
    for name, cell in zip(code.co_freevars, definition.__closure__ or ()):
        with contextlib.suppress(ValueError):  # not assigned yet
            found.append((name, cell.cell_contents))
    found += zip(reversed(code.co_varnames[: code.co_argcount]), reversed(definition.__defaults__ or ()))
    return [*found, *(definition.__kwdefaults__ or {}).items()]


def _text(place: Place | None) -> str:
    parts = []
    while place is not None:
        place, kind, key = place
        parts.append(subscript(key) if kind == "[" else f"{kind}{key}")
    return "".join(reversed(parts))

"""The objects of `typing` that pickle sends by a name that a script lacks, or that an older Python lacks."""

from __future__ import annotations

import collections
import functools
import operator
import sys
import types
import typing
from typing import Any

from ..peer import Peer
from .definitions import reduce_named

_TYPING: dict[str, Any] = vars(typing)


def reduce(value: Any, peer: Peer) -> Any:
    kind = type(value).__name__
    if kind == "ForwardRef":  # it holds bytecode
        return _forward_reference, (value.__forward_arg__,)
    if kind == "UnionType" or (kind == "Union" and sys.version_info >= (3, 14)):
        return _union, (value.__args__,)
    if kind == "GenericAlias" and not getattr(value, "__unpacked__", False):
        return _subscripted, (value.__origin__, value.__args__)
    if kind == "NewType":
        return reduce_named(value, peer) or (
            _new_type,
            (value.__name__, value.__supertype__, value.__module__),
        )
    if kind == "TypeAliasType":
        return reduce_named(value, peer) or (_alias, (value.__name__, value.__value__, value.__type_params__))
    if kind in ("ParamSpec", "TypeVarTuple"):
        return reduce_named(value, peer) or (_variable, (kind, value.__name__))
    return NotImplemented


def _forward_reference(text: str) -> Any:
    return typing.ForwardRef(text)


def _union(members: tuple[Any, ...]) -> Any:
    try:
        return functools.reduce(operator.or_, members)
    except TypeError:  # before Python 3.10, or with a member that is text
        return _TYPING["Union"][members]


def _subscripted(origin: Any, arguments: tuple[Any, ...]) -> Any:
    if hasattr(types, "GenericAlias"):
        return vars(types)["GenericAlias"](origin, arguments)
    # Python 3.8 has only the aliases in `typing`.
    aliases = (each for each in _TYPING.values() if getattr(each, "_special", False) is True)
    alias = next((each for each in aliases if each.__origin__ is origin), None)
    if alias is None:
        return origin
    return (
        alias[list(arguments[:-1]), arguments[-1]] if origin is collections.abc.Callable else alias[arguments]
    )


def _new_type(name: str, supertype: Any, module: str) -> Any:
    made = _TYPING["NewType"](name, supertype)
    made.__module__ = module
    return made


def _alias(name: str, value: Any, parameters: tuple[Any, ...]) -> Any:
    return (
        _TYPING["TypeAliasType"](name, value, type_params=parameters) if "TypeAliasType" in _TYPING else value
    )


def _variable(kind: str, name: str) -> Any:
    return _TYPING.get(kind, typing.TypeVar)(name)

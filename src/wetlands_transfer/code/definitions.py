"""How a function, a method, a class or a module travels.

- What is installed goes by name, and means the receiver's own copy.
- A function or module of the user's goes by its file. A class never makes the receiver run a file.
- The rest goes by value: what has no name to import, and what the receiver would not find in its file.

This runs for every array, so installed definitions cost one look-up and nothing more is imported for them.
"""

from __future__ import annotations

import functools
import sys
import types
import typing
from contextvars import ContextVar
from typing import Any

import cloudpickle

from ..peer import Peer
from . import locations


class FunctionWrapper:
    """The base of objects that stand in for a function, travel as one does, and are made from it alone."""

    __wrapped__: Any


class ForOneReceiver:
    """The base of objects that stand for a callable in one receiver, and mean nothing to any other."""

    def __sent_to__(self, peer: Peer) -> Any:
        """What the peer gets in this object's place. For the wrong peer it raises `TransferError`."""
        raise NotImplementedError


_CACHED: Any = type(functools.lru_cache(len))
DEFINITIONS = (
    type,
    types.FunctionType,
    types.MethodType,
    types.ModuleType,
    _CACHED,
    FunctionWrapper,
    ForOneReceiver,
    ContextVar,
)

_HEAP_TYPE = 1 << 9
_installed: dict[int, Any] = {}  # by id; holding them keeps the ids theirs


def refer_to(definition: Any, peer: Peer) -> Any:
    """NotImplemented for what goes by name, a reduction for what goes by its file, and None for the rest."""
    if id(definition) in _installed and not cloudpickle.list_registry_pickle_by_value():
        return NotImplemented
    if isinstance(definition, types.ModuleType):
        if locations.is_installed(definition) and sys.modules.get(definition.__name__) is definition:
            return NotImplemented
        location = locations.reachable(definition, peer)
        return None if location is None else (locations.load, (tuple(location), peer.label))
    module = locations.module_with(definition)
    if module and locations.is_installed(module):
        _installed[id(definition)] = definition
        return NotImplemented
    location = locations.reachable(module, peer)
    if location is None:
        return None
    find = locations.find_class if isinstance(definition, type) else locations.find_function
    return find, (tuple(location), definition.__qualname__, peer.label)


def forget_installed() -> None:
    """Call this when an installed module is to go by value from now on."""
    _installed.clear()


def reduce_definition(definition: Any, peer: Peer) -> Any:
    """Return a reduction, NotImplemented for pickle to send a name, or None to leave it to cloudpickle."""
    if isinstance(definition, types.MethodType):
        return _reduce_method(definition)
    if isinstance(definition, ForOneReceiver):
        return same, (definition.__sent_to__(peer),)
    if isinstance(definition, ContextVar):
        from .context_vars import reduce_context_var

        return reduce_context_var(definition, peer)

    is_class = isinstance(definition, type)
    reference = refer_to(definition, peer)
    if isinstance(definition, types.ModuleType):
        return None if reference is NotImplemented else reference
    if reference is not None:
        return reference
    if is_class and not definition.__flags__ & _HEAP_TYPE:
        return None  # cloudpickle knows those that have no name to import, such as NoneType
    if is_class:
        from .classes import reduce_class

        return reduce_class(definition, peer)
    if "__supertype__" in getattr(definition, "__dict__", ()):  # a NewType, before Python 3.10
        return typing.NewType, (definition.__name__, definition.__supertype__)
    if isinstance(definition, FunctionWrapper):
        return type(definition), (definition.__wrapped__,)
    if isinstance(definition, _CACHED):
        typed = sys.version_info < (3, 9) or definition.cache_parameters()["typed"]  # 3.8 does not tell
        return _cached, (definition.__wrapped__, definition.cache_info().maxsize, typed)
    from .functions import reduce_function

    return reduce_function(definition, peer)


def is_by_value(definition: Any, reduced: tuple[Any, ...]) -> bool:
    """Whether a reduction from `reduce_definition` has all that a function or a class holds as its state."""
    return len(reduced) > 2 and isinstance(definition, (type, types.FunctionType))


def reduce_named(value: Any, peer: Peer) -> Any:
    """For an object that is named as a function is: its name or its file, or None if it has neither."""
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    if module is None or locations.attribute(module, name) is not value:
        return None
    if locations.is_installed(module):
        return name
    location = locations.reachable(module, peer)
    return location and (locations.find_function, (tuple(location), name, peer.label))


def _reduce_method(method: types.MethodType) -> Any:
    """An installed method is looked up on its object, since another version may define it elsewhere."""
    module, name = sys.modules.get(getattr(method, "__module__", "")), getattr(method, "__name__", "")
    if module and locations.is_installed(module) and getattr(method.__self__, name, None) == method:
        return getattr, (method.__self__, name)
    return None


def same(value: Any) -> Any:
    return value


def _cached(function: Any, maxsize: int | None, typed: bool) -> Any:
    return functools.lru_cache(maxsize, typed)(function)

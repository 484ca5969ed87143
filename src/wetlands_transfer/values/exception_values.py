"""An exception as a value. Pickle calls its class with its `args`, which a custom `__init__` may misread."""

from __future__ import annotations

import copyreg
from typing import Any

from .numpy_values import slot_names


def reduce(error: BaseException) -> Any:
    cls = type(error)
    reducer = vars(copyreg)["dispatch_table"].get(cls)
    # Importing distributed has tblib pickle every exception, and the receiver may not have tblib.
    if reducer is not None and getattr(reducer, "__module__", None) != "tblib.pickling_support":
        return NotImplemented
    native: Any = next(base for base in cls.__mro__ if base.__module__ == "builtins")
    reduced: Any = error.__reduce_ex__(5)
    if cls is native or (cls.__reduce__, cls.__reduce_ex__) != (native.__reduce__, native.__reduce_ex__):
        return reduced
    if any(type(vars(base).get("__init__")) is type(object.__init__) for base in _own_bases(cls)):
        return reduced  # its library's C code has state that only this `__init__` sets
    slots = {name: getattr(error, name) for name in slot_names(cls) if hasattr(error, name)}
    return _rebuild, (cls, native, reduced[1]), {**(reduced[2] if len(reduced) > 2 else {}), **slots} or None


def _own_bases(cls: type) -> list[type]:
    return [base for base in cls.__mro__ if base.__module__ != "builtins"]


def _rebuild(cls: type, native: Any, args: tuple[Any, ...]) -> Any:
    error = native.__new__(cls, *args)
    native.__init__(error, *args)
    return error

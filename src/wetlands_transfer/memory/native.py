"""Load the native part: a small C library, for Linux, that everything works without."""

from __future__ import annotations

import ctypes
import functools
import os
from ctypes import c_char_p, c_double, c_int, c_int64, c_size_t, c_uint64, c_void_p
from typing import Any

NATIVE_VARIABLE = "WETLANDS_NATIVE"

_PATH = os.path.join(os.path.dirname(os.path.abspath(__file__)), "libwetlands.so")
_VERSION = 3
# For each function: whether it may take long, and so lets go of the GIL; its result; and its arguments.
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "version": (False, c_int),
    "instructions": (False, c_char_p),
    "copy": (True, None, c_void_p, c_void_p, c_size_t),
    "add_limit": (False, None, c_int64, c_char_p, c_char_p, c_char_p, c_char_p),
    "handler": (False, c_void_p, c_void_p, c_uint64, c_size_t, c_int),
    "set_makers": (False, None, c_void_p, ctypes.py_object),
    "obstacle": (False, c_char_p, c_void_p),
    "pin": (False, c_void_p, c_void_p, c_size_t),
    "take": (True, c_void_p, c_size_t, c_void_p),
    "unpin": (False, None, c_void_p),
    "send": (False, c_char_p, c_void_p, c_size_t, c_void_p),
    "retire": (False, None, c_void_p),
    "make_way": (True, None, c_size_t),
    "expire": (True, None, c_double),
}


class NativeLibrary:
    """The library's functions, without their prefix."""

    def __init__(self) -> None:
        loaded = ctypes.CDLL(_PATH)
        for name, (is_slow, *types) in _FUNCTIONS.items():
            prototype = (ctypes.CFUNCTYPE if is_slow else ctypes.PYFUNCTYPE)(*types)
            setattr(self, name, prototype((f"wetlands_{name}", loaded)))

    def __getattr__(self, name: str) -> Any:  # for type checkers
        raise AttributeError(name)


def load() -> NativeLibrary | str:
    """The library, or else why there is none."""
    return f"{NATIVE_VARIABLE} is 0" if os.environ.get(NATIVE_VARIABLE) == "0" else _load()


@functools.lru_cache(maxsize=None)
def _load() -> NativeLibrary | str:
    if not os.path.exists(_PATH):
        return "the native part was not built, which takes Linux and a C compiler"
    try:
        library = NativeLibrary()
    except (OSError, AttributeError) as error:
        return f"the native part does not load ({error})"
    return library if library.version() == _VERSION else "the native part is of another release"

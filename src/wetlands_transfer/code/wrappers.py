"""Look through decorators."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

_MAX_LAYERS = 100


def layers(function: Any) -> Iterator[Any]:
    """The callable, then what it wraps, and so on. No code of theirs runs: a proxy's chain may be endless."""
    for _ in range(_MAX_LAYERS):
        if not callable(function):
            return
        yield function
        try:
            function = object.__getattribute__(function, "__dict__").get("__wrapped__")
        except (AttributeError, TypeError):
            return


def globals_of(function: Any) -> dict[str, Any]:
    """The globals of the innermost function, if it has any."""
    *_, innermost = None, *layers(function)
    namespace = getattr(innermost, "__globals__", None)
    return namespace if type(namespace) is dict else {}

"""Look at what the program has imported."""

from __future__ import annotations

import collections
import sys
from typing import Any, Callable, Generic, TypeVar

T = TypeVar("T")


def imported(name: str) -> Any:
    """The module, or None. A module that some thread is still importing lacks names, and does not count."""
    module = sys.modules.get(name)
    spec = getattr(module, "__dict__", {}).get("__spec__")
    return None if getattr(spec, "_initializing", False) else module


class ForEachSetOfModules(Generic[T]):
    """A function of what `sys.modules` holds, whose last few results are remembered.

    A worker whose calls alternate between projects puts the same modules aside again and again.
    """

    def __init__(self, function: Callable[[], T]) -> None:
        self._function = function
        self._known: collections.deque[tuple[dict[str, Any], T]] = collections.deque(maxlen=8)

    def __call__(self) -> T:
        for modules, result in self._known.copy():
            if modules == sys.modules:
                return result
        self._known.appendleft(known := (sys.modules.copy(), self._function()))
        return known[1]

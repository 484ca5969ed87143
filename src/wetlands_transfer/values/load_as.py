"""Objects that stand in a pickle for what the receiver is to make in their place."""

from __future__ import annotations

from typing import Any


class LoadAs:
    """An object that is loaded as `function(*args)`."""

    def __init__(self, function: Any, *args: Any) -> None:
        self._reduced = (function, args)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced


class IfPossible:
    """An object that is loaded as `value`, or as `otherwise` if either side fails at that."""

    def __init__(self, value: Any, otherwise: Any) -> None:
        self.value = value
        self.otherwise = otherwise

"""Put a function call into a pickle, in the place of a value."""

from __future__ import annotations

from typing import Any


class LoadAs:
    """An object that is loaded as `function(*args)`."""

    def __init__(self, function: Any, *args: Any) -> None:
        self._reduced = (function, args)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced

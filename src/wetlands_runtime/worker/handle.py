"""What a running function can say to its caller."""

from __future__ import annotations

import contextlib
import functools
import logging
import operator
from typing import Any

from wetlands_transfer.engine import subscript

from ..wire.protocol import Log, Output, Update

_MAX_TEXT = 1 << 20


class RemoteTaskHandle:
    """The argument that a function gets for its parameter `task`, unless its caller passed one.

    Any thread may use it. After the function has returned, and in a forked child, it does nothing.
    """

    def __init__(self, task: Any) -> None:
        self._task = task

    @property
    def cancel_requested(self) -> bool:
        """Whether the caller has asked the task to stop. To comply, call `cancel` and return."""
        return bool(self._task.is_asked_to_stop())

    def cancel(self) -> None:
        """End the task as CANCELED once the function returns or raises."""
        self._task.is_canceled = True

    def update(
        self, message: str | None = None, *, current: float | None = None, maximum: float | None = None
    ) -> None:
        """Report a `message`, or that `current` of `maximum` steps are done. What you leave out is kept."""
        text = None if message is None else str(message)[:_MAX_TEXT]
        self._task.send(Update(text, _number("current", current), _number("maximum", maximum)))

    def set_output(self, key: str, value: Any) -> None:
        """Send `value` to the caller now. It replaces what `task.outputs` has under `key`."""
        if not isinstance(key, str):
            raise TypeError(f"set_output needs a string as its key, not {key!r}.")
        self._task.publish(functools.partial(Output, key), value, f"outputs{subscript(key)}", "output")

    def log(self, message: str, level: int = logging.INFO) -> None:
        """Send `message` to the caller's `logging`, at a `level` such as `logging.WARNING`."""
        self._task.send(Log(int(level), str(message)[:_MAX_TEXT]))


def _number(name: str, value: Any) -> float | None:
    """Any real number: a Fraction, a Decimal, or a scalar, array or tensor with one item."""
    if value is None:
        return None
    with contextlib.suppress(TypeError, ValueError, RuntimeError, OverflowError):
        number = value.item() if hasattr(value, "item") else value
        if hasattr(number, "__index__"):
            return int(operator.index(number))
        if hasattr(number, "__float__") and getattr(number, "imag", 0) == 0:
            return float(getattr(number, "real", number))
    raise TypeError(f"task.update needs a number as {name}, not {value!r}.")

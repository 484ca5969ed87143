"""What a running function can say to its caller."""

from __future__ import annotations

import logging
import threading
from collections.abc import Sequence
from typing import Any, Callable

from wetlands_transfer import registry
from wetlands_transfer.engine import Packer, Peer, subscript

from ..wire.protocol import Call, Log, Message, Output, Update
from .host_connection import HostConnection

_MAX_TEXT = 1 << 20


class RemoteTaskHandle:
    """A function that has a parameter named `task` gets one of these, unless its caller passed `task`.

    Any thread may use it. After the function has returned, and in a forked child, it does nothing.
    """

    def __init__(self, connection: HostConnection, task: int, call: Call, host: Peer) -> None:
        self._connection = connection
        self._task = task
        self._call = call
        self._host = host
        self._lock = threading.RLock()  # one parcel at a time awaits its release, and none follows the end
        self._open = True
        self._canceled = False

    @property
    def cancel_requested(self) -> bool:
        """Whether the caller has asked the task to stop. To comply, call `cancel` and return."""
        return self._open and self._connection.is_canceled(self._task)

    def cancel(self) -> None:
        """End the task as CANCELED once the function returns or raises."""
        self._canceled = True

    def update(
        self, message: str | None = None, *, current: float | None = None, maximum: float | None = None
    ) -> None:
        """Report progress. What is left out keeps its last value."""
        text = None if message is None else str(message)[:_MAX_TEXT]
        self._send(Update(text, _number("current", current), _number("maximum", maximum)))

    def set_output(self, key: str, value: Any) -> None:
        """Publish `value` as `task.outputs[key]`, in place of the last one. It is captured by the return."""
        if not isinstance(key, str):
            raise TypeError(f"set_output needs a string as its key, not {key!r}.")
        self._publish(lambda held: Output(key, held), value, f"outputs{subscript(key)}", "output")

    def log(self, message: str, level: int = logging.INFO) -> None:
        """Send a record to the caller's `logging`."""
        self._send(Log(int(level), str(message)[:_MAX_TEXT]))

    def _send(self, message: Message, blobs: Sequence[Any] = ()) -> None:
        if not self._connection.is_forked:
            with self._lock:
                if self._open:
                    self._connection.send(message, self._task, blobs)

    def _packer(self, direction: str) -> Packer:
        return Packer(registry, self._host, direction, self._call.default_transfer)

    def _publish(self, message: Callable[[bool], Message], value: Any, path: str, direction: str) -> None:
        if self._connection.is_forked:
            return
        with self._lock:
            if not self._open:
                return
            packer = self._packer(direction)
            try:
                parcel = packer.pack([value], [path], [self._call.result_transfer])
                self._send(message(packer.needs_release), parcel)
                if packer.needs_release:
                    self._connection.wait_for_release()
            finally:
                packer.release()

    def _close(self) -> None:
        with self._lock:
            self._open = False


def _number(name: str, value: Any) -> float | None:
    """NumPy's numbers too."""
    if value is None:
        return None
    if hasattr(value, "__index__"):
        return int(value)
    if hasattr(value, "__float__"):
        return float(value)
    raise TypeError(f"task.update needs a number as {name}, not {value!r}.")

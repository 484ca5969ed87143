"""Do a finalizer's work where it is safe to take locks."""

from __future__ import annotations

import _thread
from typing import Callable


def from_finalizer(
    function: Callable[[], object], start: Callable[..., int] = _thread.start_new_thread
) -> None:
    """A finalizer can interrupt its own thread inside any lock, including those that `threading` takes."""
    try:  # noqa: SIM105 - at interpreter exit, globals have gone
        start(function, ())
    except RuntimeError:  # then too, when the exit hooks have cleaned up already
        pass

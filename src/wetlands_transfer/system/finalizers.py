"""Do a finalizer's work where it is safe to take locks."""

from __future__ import annotations

import _thread
import contextlib
import threading
from typing import Callable


def _start(function: Callable[[], object]) -> None:
    # A second thread, since `threading` would remember the bare one for ever if the work asked for its name.
    with contextlib.suppress(RuntimeError):
        threading.Thread(target=function, name="wetlands-finalizer", daemon=True).start()


def from_finalizer(
    function: Callable[[], object],
    start_bare: Callable[..., int] = _thread.start_new_thread,  # bound early: globals go at interpreter exit
    start: Callable[..., None] = _start,
) -> None:
    """A finalizer can interrupt its own thread inside any lock, including those that `threading` takes."""
    try:  # noqa: SIM105
        start_bare(start, (function,))
    except RuntimeError:  # at interpreter exit, when the exit hooks have cleaned up already
        pass

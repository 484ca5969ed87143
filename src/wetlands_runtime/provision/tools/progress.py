"""Telling how a build is going, and learning that it is no longer wanted."""

from __future__ import annotations

import contextlib
import contextvars
import logging
import os
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..secrets import hide, unexpanded

_log = logging.getLogger("wetlands_runtime.provision")


class BuildCanceled(BaseException):
    """The end of a build that its watcher gave up. Like Ctrl-C, it passes every handler of errors."""


class Watcher(NamedTuple):
    """The callbacks of whoever follows the builds of one thread."""

    on_step: Callable[[str], None]
    on_amount: Callable[[str, int, int], None]  # what is being done, how much is done, and of how much
    is_canceled: Callable[[], bool]


_watcher: contextvars.ContextVar[Watcher | None] = contextvars.ContextVar("watcher", default=None)


@contextlib.contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def is_watched() -> bool:
    return _watcher.get() is not None


def report_amount(message: str, current: int, maximum: int) -> None:
    """Tell the watcher how far a step has come. This is neither printed nor logged."""
    if (watcher := _watcher.get()) is not None:
        watcher.on_amount(message, current, maximum)


def check_canceled() -> None:
    if (watcher := _watcher.get()) is not None and watcher.is_canceled():
        raise BuildCanceled


def report(name: str, message: str, *, is_step: bool = False, level: int = logging.INFO) -> None:
    """Show one line of progress, unless WETLANDS_QUIET is set. It is logged either way."""
    message = hide(unexpanded(message))
    _log.log(level, "[%s] %s", name, message)
    is_shown = level >= logging.WARNING and not _log.hasHandlers()  # by logging's handler of last resort
    if os.environ.get("WETLANDS_QUIET", "0") in ("", "0") and sys.stderr is not None and not is_shown:
        with contextlib.suppress(OSError, ValueError):  # a closed terminal must not fail a build
            print(f"[{name}] {message}", file=sys.stderr, flush=True)
    if is_step and (watcher := _watcher.get()) is not None:
        watcher.on_step(message)

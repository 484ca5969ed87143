"""Find out whether two processes on one machine can open each other's segments.

They cannot from different PID namespaces, past `hidepid` or a sandbox, or with a /dev/shm each. One
process describes a landmark that is reached in the same way as its segments, and the other looks for it.
"""

from __future__ import annotations

import contextlib
import contextvars
import os
import sys
from collections.abc import Iterator
from typing import Any

from ..errors import NoSpaceError, TransferError
from .backends import BACKEND_VARIABLE, backend_name

_refusal: contextvars.ContextVar[str | None] = contextvars.ContextVar("wetlands_out_of_reach", default=None)


@contextlib.contextmanager
def out_of_reach(receiver: str, cause: str) -> Iterator[None]:
    """Have `check` fail while a value is prepared for this receiver, by whichever strategy."""
    token = _refusal.set(f"{receiver} cannot open our shared memory: {cause}")
    try:
        yield
    finally:
        _refusal.reset(token)


def check() -> None:
    """Raise NoSpaceError, so that a fallback is tried, if a segment would be of no use to the receiver."""
    if (refusal := _refusal.get()) is not None:
        raise NoSpaceError(refusal)


def landmark(fd: int) -> list[Any] | None:
    """What `obstacle` needs, as JSON-able data. `fd` is any descriptor that stays open until then."""
    if sys.platform == "linux":
        from . import memfd, named

        try:
            path = memfd.path_of(fd) if backend_name() == "memfd" else named.FOLDER
            return [path, *_identity(path)]
        except (OSError, TransferError):  # we can make no segment either, and will say why when asked to
            return None
    return None


def obstacle(theirs: list[Any] | None) -> str | None:
    """Why this process cannot share memory with the one that described the landmark, and what to do."""
    if theirs is None:
        return None
    path, *identity = theirs
    try:
        if _identity(path) == identity:
            return None
        cause = "is something else for the worker"
    except OSError as error:
        cause = f"is closed to the worker ({error.strerror})"
    if path.startswith("/proc/"):
        remedy = f"If both see the same /dev/shm, set {BACKEND_VARIABLE}=named."
        return f"the host's {path} {cause}, as in another PID namespace or under hidepid. {remedy}"
    return f"the host's {path} {cause}. Mount the same one for both."


def _identity(path: str) -> list[Any]:
    status = os.stat(path)
    return [status.st_dev, status.st_ino, os.readlink(path) if os.path.islink(path) else None]

"""Refuse an allocation that the system would grant, and then answer with its out-of-memory killer."""

from __future__ import annotations

from ..errors import NoSpaceError
from ..system.limits import available_memory
from . import idle

_WORTH_CHECKING = 1 << 21  # reading the limits takes longer than writing less than this


def check_room(nbytes: int) -> None:
    """Raise NoSpaceError unless this process can fill `nbytes` more, if need be without its idle segments."""
    if nbytes >= _WORTH_CHECKING and _free_if_short(nbytes) is not None:
        idle.trim()
        if (free := _free_if_short(nbytes)) is not None:
            raise NoSpaceError.of("memory", nbytes, free, 'Free some, send parts, or use transfer="file".')


def _free_if_short(nbytes: int) -> int | None:
    free = available_memory()
    return free if free is not None and free < nbytes else None

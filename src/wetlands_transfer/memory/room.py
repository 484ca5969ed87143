"""Refuse an allocation that the system would refuse, or answer with its out-of-memory killer."""

from __future__ import annotations

from ..errors import NoSpaceError
from ..system import limits
from . import idle

_WORTH_CHECKING = 1 << 21  # reading the limits takes longer than writing less than this


def check_room(nbytes: int, *, is_shared: bool = False) -> None:
    """Raise NoSpaceError unless this process can fill `nbytes` more, if need be without its idle segments."""
    if nbytes < _WORTH_CHECKING:
        return
    idle.make_way(nbytes)
    if _shortage(nbytes, is_shared) is not None:
        idle.trim()
        if (shortage := _shortage(nbytes, is_shared)) is not None:
            where, free, remedy = shortage
            raise NoSpaceError.of(where, nbytes, free, f'{remedy}, send parts, or use transfer="file".')


def _shortage(nbytes: int, is_shared: bool) -> tuple[str, int, str] | None:
    """What there is too little of, how much of it, and a remedy."""
    if (free := limits.available_memory()) is not None and free < nbytes:
        return "memory", free, "Free some"
    if (free := limits.address_room()) < nbytes:
        return "the address space", free, "Raise `ulimit -v`"
    if not is_shared and (free := limits.data_room()) < nbytes:
        return "the data size", free, "Raise `ulimit -d`"
    return None

"""Choose a backend to make a segment with, and open a segment whichever backend made it."""

from __future__ import annotations

import errno
import os
import sys
import zlib
from typing import Any

from ..arrays import damaged
from ..errors import NoSpaceError, TransferError
from ..system.descriptors import fill_standard_streams
from . import idle
from .room import check_room
from .segment import Mapping, Segment, gone

if sys.platform == "win32":
    from .windows import WindowsSegment as _Named
    from .windows import map_file as map_file
else:
    from .named import NamedSegment as _Named
    from .posix import map_file as map_file

_BACKENDS: dict[str, type[Segment]] = {"named": _Named}
if sys.platform == "linux":
    from . import memfd

    _BACKENDS["memfd"] = memfd.MemfdSegment

BACKEND_VARIABLE = "WETLANDS_SHM_BACKEND"
_MAX_CAPACITY = 1 << 46


def backend_name() -> str:
    """The backend that the next segment will use."""
    wanted = os.environ.get(BACKEND_VARIABLE)
    if wanted and wanted not in _BACKENDS:
        raise TransferError(f"{BACKEND_VARIABLE} is {wanted!r}. Unset it, or use one of {sorted(_BACKENDS)}.")
    if sys.platform == "linux" and wanted != "named" and memfd.is_usable():
        return "memfd"
    return "named"


def create(capacity: int, nbytes: int) -> tuple[Segment, Mapping]:
    """Make a segment, if there is the memory to fill `nbytes` of it. Reserve a range before writing it."""
    check_room(nbytes, is_shared=True)
    token = new_token()
    try:
        fill_standard_streams()
        segment = _BACKENDS[backend_name()].create(token, capacity)
        segment.reserve(capacity, segment.size)
        mapping = segment.map()
    except OSError as error:
        short = error.errno in (errno.EMFILE, errno.ENFILE)
        remedy = "Close some files or raise `ulimit -n`" if short else 'Use transfer="file"'
        raise NoSpaceError(f"cannot make {capacity:,} bytes of shared memory: {error}. {remedy}.") from error
    mapping.header().token = token
    return segment, mapping


def new_token() -> int:
    """Random. Under WETLANDS_SHM_TAG it starts with that text's checksum, by which tests know their own."""
    token = int.from_bytes(os.urandom(8), "big") | 1
    tag = os.environ.get("WETLANDS_SHM_TAG")
    return (zlib.crc32(os.fsencode(tag)) >> 8 << 40 | token & (1 << 40) - 1) if tag else token


def describe(segment: Segment) -> tuple[Any, ...]:
    """What `attach` needs, as plain data."""
    return (segment.token, segment.capacity, *segment.locate())


def parse(description: Any) -> tuple[int, int]:
    """The token and capacity in a description that may be damaged."""
    try:
        token, capacity, backend, _ = description
        if type(token) is type(capacity) is int and 0 < capacity <= _MAX_CAPACITY and backend in _BACKENDS:
            return token, capacity
    except (TypeError, ValueError):
        pass
    raise damaged("it names no possible segment")


def attach(description: Any, **how: Any) -> tuple[Segment, Mapping]:
    """Open a segment, and map it with the options of `Segment.map`. The caller closes it or keeps it."""
    token, capacity = parse(description)
    try:
        fill_standard_streams()
        segment = _BACKENDS[description[2]].open(token, capacity, description[3])
        try:
            mapping = segment.map(**how)
        except NoSpaceError as error:
            error.__traceback__ = None  # its frames hold what was mapped
            idle.trim()
            mapping = segment.map(**how)
    except (TypeError, ValueError) as error:
        raise damaged(f"its segment cannot be located ({error})") from error
    except OSError as error:
        raise TransferError(
            f"cannot open its shared memory: {error}. If descriptors are short, raise `ulimit -n`."
        ) from error
    if mapping.header().token != token:
        raise gone("another segment has taken its place")
    return segment, mapping

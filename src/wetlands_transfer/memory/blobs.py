"""Flat buffers in shared memory, for a process that passes parcels on without opening them."""

from __future__ import annotations

import ctypes
from typing import Any, NamedTuple

from ..errors import NoSpaceError
from ..system.imports import imported
from . import receiving, sending
from .room import check_room
from .segment import MappedBytes

# From here on, shared memory is faster than the socket. `benchmarks/threshold.py` measures it.
SHARED_MEMORY_BYTES = 128 << 10


class SharedBlob(NamedTuple):
    """A buffer that has been written into a segment. Its maker gives it to `release`."""

    segment: sending.ReusableSegment
    payload: dict[str, Any]
    nbytes: int


def share(blob: Any, *, repeatable: bool = False) -> Any:
    """The buffer as a `SharedBlob`; or itself, if it is small or finds no room."""
    if isinstance(blob, SharedBlob) or len(blob) < SHARED_MEMORY_BYTES:
        return blob
    try:
        return SharedBlob(*sending.write_bytes(blob, repeatable=repeatable), len(blob))
    except NoSpaceError:
        return blob


def reserve(nbytes: int, *, repeatable: bool) -> tuple[Any, Any]:
    """What `share` would return, and its memory, which the caller fills before it tells anyone."""
    try:
        segment, payload = sending.write(nbytes, lambda mapping: None, repeatable=repeatable)
    except NoSpaceError:
        import numpy as np

        check_room(nbytes)
        memory = np.empty(nbytes, np.uint8)
        return memory, memory
    return SharedBlob(segment, payload, nbytes), MappedBytes(segment.mapping, nbytes).as_bytes()


def release(blob: Any) -> None:
    if isinstance(blob, SharedBlob):
        sending.retire(blob.segment)


def view(payload: dict[str, Any], nbytes: int) -> memoryview:
    """The receiver's view of a `SharedBlob`. It needs no NumPy."""
    mapped = receiving.receive(payload, nbytes)
    buffer: Any = (ctypes.c_ubyte * nbytes).from_address(mapped.mapping.address)
    buffer.mapped = mapped  # the segment is ours for as long as anything views the buffer
    return memoryview(buffer).cast("B")


def copy(buffer: Any) -> Any:
    """A copy in a reused segment, since fresh memory costs several times more than the copying.

    It is an array of bytes, which is never copied again. Its segment is free once it has been dropped.
    """
    numpy = imported("numpy")
    if numpy is not None and isinstance(buffer, numpy.ndarray):
        return buffer
    blob = buffer if numpy is None or type(buffer) is bytes else share(buffer)
    if not isinstance(blob, SharedBlob):
        return bytes(buffer)
    try:
        return receiving.receive(blob.payload, blob.nbytes).as_bytes()
    finally:
        release(blob)

"""Fill a segment on several cores, straight from the source's strides."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..arrays import Layout, address_of, opaque
from ..system.threads import most_threads, share_out
from . import native
from .segment import HUGE_PAGE, MappedBytes, Mapping

if TYPE_CHECKING:
    from ..arrays import Array

_STREAMING_BYTES = 8 << 20  # a smaller copy is best left in the cache, for its receiver
_PARALLEL_BYTES = 12 << 20  # below this, starting a thread costs more than it saves
# Ctrl-C is noticed between pieces. They are this large because memcpy bypasses the cache, which is half
# as fast again, only from a size that can be 192 MiB.
_PIECE_BYTES = 256 << 20


def populate(mapping: Mapping, start: int, stop: int) -> None:
    """Get the pages of a fresh range. Both ends lie on huge pages, unless the range is smaller than one."""
    threads = _threads_for(stop - start)
    step = _piece_bytes(stop - start, threads)
    step += -step % HUGE_PAGE
    pieces = ((at, min(at + step, stop)) for at in range(start, stop, step))
    share_out((functools.partial(mapping.populate, *piece) for piece in pieces), threads)


def copy_into(mapping: Mapping, source: Array, layout: Layout) -> None:
    """Copy an array to the start of a mapping, in its layout's order."""
    if source.flags.forc and layout.nbytes < _STREAMING_BYTES:
        ctypes.memmove(mapping.address, address_of(source), layout.nbytes)
    else:
        copy_array(layout.view(MappedBytes(mapping, layout.nbytes).as_bytes()), source)


def copy_array(target: Array, source: Array) -> None:
    """Copy between arrays of one dtype and shape, byte for byte."""
    import numpy as np

    if not target.nbytes:
        return
    if target.nbytes >= _STREAMING_BYTES and _stream(target, source):
        return
    if source.dtype.names is not None:  # as raw items: NumPy would go field by field and skip the padding
        target, source = opaque(target), opaque(source)
    threads = _threads_for(target.nbytes)
    if target.nbytes < _PARALLEL_BYTES:
        np.copyto(target, source)
        return
    if target.flags.fnc:
        target, source = target.T, source.T
    pieces = split(target, source, _piece_bytes(target.nbytes, threads))
    share_out((functools.partial(np.copyto, *piece) for piece in pieces), threads)


def _stream(target: Array, source: Array) -> bool:
    """Copy with the native part, if there is one and both arrays lie alike in one piece."""
    alike = (target.flags.c_contiguous and source.flags.c_contiguous) or (
        target.flags.fnc and source.flags.fnc
    )
    library = native.load() if alike else ""
    if isinstance(library, str):
        return False
    for at in range(0, target.nbytes, _PIECE_BYTES):
        library.copy(address_of(target) + at, address_of(source) + at, min(_PIECE_BYTES, target.nbytes - at))
    return True


def split(target: Array, source: Array, limit: int) -> Iterator[tuple[Array, Array]]:
    """Cut two arrays alike, in C order, into pieces of about `limit` bytes at most."""
    if target.nbytes <= limit or target.ndim == 0:
        yield target, source
        return
    rows = -(-limit * len(target) // target.nbytes)
    for at in range(0, len(target), rows):
        if rows == 1:
            yield from split(target[at, ...], source[at, ...], limit)
        else:
            yield target[at : at + rows], source[at : at + rows]


def _threads_for(nbytes: int) -> int:
    return 1 if nbytes < _PARALLEL_BYTES else min(most_threads(), 2 * nbytes // _PARALLEL_BYTES)


def _piece_bytes(nbytes: int, threads: int) -> int:
    return min(_PIECE_BYTES, -(-nbytes // threads))

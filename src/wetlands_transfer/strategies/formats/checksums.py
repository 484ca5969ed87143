"""Notice accidental damage to a file, several times faster than CRC-32 over all of it would."""

from __future__ import annotations

import functools
import zlib
from typing import Any

from ...system import threads

_ROW_WORDS = 512
_PIECE_BYTES = 1 << 20  # it stays in the cache for the second pass
_SHARE_BYTES = 16 << 20


def checksum(data: Any) -> int:
    """The CRC-32 of the sums along both axes of each piece, read as rows of words, and of what is left over.

    Any change of up to three words, and any exchange of two, changes a sum.
    """
    import numpy as np

    octets, result = np.frombuffer(data, np.uint8), 0
    whole = len(octets) - len(octets) % (8 * _ROW_WORDS)
    for at in range(0, whole, _PIECE_BYTES):
        words = octets[at : min(at + _PIECE_BYTES, whole)].view("<u8").reshape(-1, _ROW_WORDS)
        for axis in (0, 1):
            result = zlib.crc32(words.sum(axis).astype("<u8", copy=False).data, result)
    return zlib.crc32(octets[whole:].data, result)


def checksum_on_threads(data: Any) -> int:
    """Another checksum, of data that is large enough to share out."""
    view = memoryview(data)
    starts = range(0, len(view), _SHARE_BYTES)
    parts = [0] * len(starts)

    def add(number: int, start: int) -> None:
        parts[number] = checksum(view[start : start + _SHARE_BYTES])

    jobs = (functools.partial(add, *share) for share in enumerate(starts))
    threads.share_out(jobs, min(len(starts), threads.most_threads()))
    return zlib.crc32(repr(parts).encode())

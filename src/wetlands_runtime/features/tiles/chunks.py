"""Read each large chunk of an image once, however many tiles need a part of it.

The image is read in blocks of whole chunks. Tiles come in a known order, so a block is kept exactly until the
last tile that needs it has been read. Blocks that exceed the budget of memory wait in temporary files.
"""

from __future__ import annotations

import bisect
import contextlib
import itertools
import math
import os
import shutil
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from wetlands_transfer import TransferError
from wetlands_transfer.engine import scratch

from .boxes import Box, Span, common, part_of, shape_of
from .padding import Read

MEMORY_BYTES = 256 << 20  # for the blocks of one image
_MERGED_BYTES = 16 << 20  # thin chunks are read together up to this size, since each read has its own cost
_SPARE_DISK_BYTES = 1 << 30


class Needs(NamedTuple):
    """What the tiles need of one axis of an image.

    Attributes:
        spans: For each position of a tile along the axis, the stretches that are read.
        step: The length of a tile's core.
        stride: How much a tile's number grows from one position to the next.
    """

    spans: list[list[Span]]
    step: int
    stride: int


def times_read(edges: list[list[int]], needs: list[Needs]) -> float:
    """How often the average pixel is decoded if every tile reads its chunks by itself."""
    return math.prod(
        sum(at[index + 1] - at[index] for spans in need.spans for index in _touched(at, spans)) / at[-1]
        for at, need in zip(edges, needs)
    )


def exceed_tiles(edges: list[list[int]], needs: list[Needs]) -> bool:
    return any(_longest(at) > need.step for at, need in zip(edges, needs))


class BlockCache:
    """The blocks of one image that later tiles still need.

    Args:
        edges: For each axis, where the chunks start, and its end.
        may_split: Whether a part of a chunk may cost less than the whole, as in a dask array over a file.
    """

    def __init__(
        self, read: Read, edges: list[list[int]], needs: list[Needs], itemsize: int, *, may_split: bool
    ) -> None:
        self._read = read
        self._edges = _blocks(edges, needs, itemsize, may_split)
        # The number of a block's last tile is the sum of these, over its axes.
        self._last_uses = [
            {
                index: at * need.stride
                for at, spans in enumerate(need.spans)
                for index in _touched(edges, spans)
            }
            for edges, need in zip(self._edges, needs)
        ]
        self._blocks: dict[tuple[int, ...], Any] = {}  # each is an array or a `_BlockFile`
        self._last_tiles: dict[tuple[int, ...], int] = {}
        self._bytes = 0

    def read(self, box: Box) -> Any:
        """A new array with the pixels of a box."""
        found: Any = None
        for key in itertools.product(*(_touched(at, [span]) for at, span in zip(self._edges, box))):
            place = tuple((at[index], at[index + 1]) for at, index in zip(self._edges, key))
            block, shared = self._block(key, place), common(place, box)
            if found is None:
                found = np.empty(shape_of(box), block.dtype)
            if np.ma.isMaskedArray(block) and not np.ma.isMaskedArray(found):
                found = np.ma.array(found, mask=False, fill_value=block.fill_value)
            part_of(found, shared, box)[...] = part_of(block, shared, place)
        return found

    def forget_until(self, number: float) -> None:
        """Drop the blocks that no tile after this one needs."""
        for key in [key for key, last in self._last_tiles.items() if last <= number]:
            del self._last_tiles[key]
            block = self._blocks.pop(key)
            if isinstance(block, _BlockFile):
                scratch.remove(block.path)
            else:
                self._bytes -= block.nbytes

    def close(self) -> None:
        self._blocks.clear()
        scratch.remove_all(self)

    def _block(self, key: tuple[int, ...], place: Box) -> Any:
        kept = self._blocks.get(key)
        if isinstance(kept, _BlockFile):
            return np.memmap(kept.path, kept.dtype, "r", shape=shape_of(place))
        if kept is not None:
            return kept
        block = self._read(place)
        if not self._bytes or self._bytes + block.nbytes <= MEMORY_BYTES:
            # A view could keep a larger array alive, or be of a buffer that the reader fills again.
            kept = block = block.copy()
            self._bytes += block.nbytes
        else:
            kept = self._written(block)
        if kept is not None:
            self._blocks[key] = kept
            self._last_tiles[key] = sum(uses[index] for uses, index in zip(self._last_uses, key))
        return block

    def _written(self, block: Any) -> _BlockFile | None:
        """None if the block cannot be kept on disk. It is then read again when it is needed."""
        if block.dtype.hasobject or np.ma.is_masked(block):
            return None
        with contextlib.suppress(OSError, TransferError):
            with scratch.writing("", None, owner=self, nbytes=block.nbytes) as path:
                if shutil.disk_usage(os.path.dirname(path)).free < block.nbytes + _SPARE_DISK_BYTES:
                    raise OSError("the disk is nearly full")
                np.ascontiguousarray(block).tofile(path)
            return _BlockFile(path, block.dtype)
        return None


class _BlockFile(NamedTuple):
    """A block that waits on disk."""

    path: str
    dtype: Any


def _touched(edges: list[int], spans: list[Span]) -> Iterator[int]:
    """The numbers of the stretches between edges that these spans have pixels in."""
    for start, stop in spans:
        yield from range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop))


def _longest(edges: list[int]) -> int:
    return max(stop - start for start, stop in zip(edges, edges[1:]))


def _blocks(chunks: list[list[int]], needs: list[Needs], itemsize: int, may_split: bool) -> list[list[int]]:
    """The edges of the blocks: thin chunks are merged, and chunks beyond the budget are split."""
    edges = list(chunks)

    def block_bytes() -> int:
        return max(itemsize, 1) * math.prod(map(_longest, edges))

    for axis in reversed(range(len(edges))):
        at, need = edges[axis], needs[axis]
        # Along an axis that is cut, a block reaches little further than the tiles that it is read for.
        reach = need.step // 4 if len(need.spans) > 1 else need.step
        count = min(reach // _longest(at), _MERGED_BYTES // block_bytes())
        if count > 1:
            edges[axis] = [*at[:-1:count], at[-1]]
    for axis in range(len(edges) if may_split else 0):
        at, parts = edges[axis], -(-block_bytes() // MEMORY_BYTES)
        step = max(_longest(at) // parts, 1)
        edges[axis] = [*(edge for ends in zip(at, at[1:]) for edge in range(*ends, step)), at[-1]]
    return edges

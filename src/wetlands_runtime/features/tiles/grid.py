"""Where the tiles of an image lie. There is no I/O here."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ...pool.options import is_count
from .worker import Box


class Tile(NamedTuple):
    """One tile.

    Attributes:
        number: Its place in the order of the grid.
        position: Its place along each axis.
        core: The part of the image that it gives the result for.
        seen: That part with its overlap.
    """

    number: int
    position: tuple[int, ...]
    core: Box
    seen: Box

    @property
    def name(self) -> str:
        return f"tile {self.number} at [{', '.join(f'{start}:{stop}' for start, stop in self.core)}]"

    def inside(self, box: Box) -> Box:
        """A box of the image, counted from the corner of what the tile sees."""
        return tuple((start - origin, stop - origin) for (start, stop), (origin, _) in zip(box, self.seen))

    def outside(self, box: Box) -> Box:
        return tuple((start + origin, stop + origin) for (start, stop), (origin, _) in zip(box, self.seen))


class Grid:
    """The tiles of an image of some shape, made one at a time."""

    def __init__(self, shape: Sequence[int], tile: Any, overlap: Any) -> None:
        self.shape = tuple(map(int, shape))
        self.tile = _for_each_axis("tile", tile, self.shape, 1)
        self.overlap = _for_each_axis("overlap", overlap, self.shape, 0)
        self.counts = tuple(-(-size // step) for size, step in zip(self.shape, self.tile))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Tile]:
        for number, position in enumerate(itertools.product(*map(range, self.counts))):
            core = tuple(self._span(axis, at, 0) for axis, at in enumerate(position))
            seen = tuple(self._span(axis, at, self.overlap[axis]) for axis, at in enumerate(position))
            yield Tile(number, position, core, seen)

    def borders(self, tile: Tile) -> dict[tuple[int, int], Box]:
        """What the tile and its neighbour both see, by axis and side: 0 is before it, and 1 after."""
        found = {}
        for axis, at in enumerate(tile.position):
            for side, first in enumerate((at - 1, at)):
                if self.overlap[axis] and 0 <= first < self.counts[axis] - 1:
                    before, after = (
                        self._span(axis, each, self.overlap[axis]) for each in (first, first + 1)
                    )
                    found[axis, side] = (*tile.seen[:axis], (after[0], before[1]), *tile.seen[axis + 1 :])
        return found

    def _span(self, axis: int, at: int, margin: int) -> tuple[int, int]:
        step = self.tile[axis]
        return max(at * step - margin, 0), min((at + 1) * step + margin, self.shape[axis])


def split(box: Box, unit: Sequence[int], shape: Sequence[int]) -> tuple[Box | None, list[Box]]:
    """The part of a box that is whole units of an array of that shape, if there is any, and the rest."""
    whole = tuple(
        (start + -start % step, stop if stop == size else stop - stop % step)
        for (start, stop), step, size in zip(box, unit, shape)
    )
    if any(start >= stop for start, stop in whole):
        return None, [box]
    return whole, [
        (*whole[:axis], ends, *box[axis + 1 :])
        for axis in range(len(box))
        for ends in ((box[axis][0], whole[axis][0]), (whole[axis][1], box[axis][1]))
        if ends[0] < ends[1]
    ]


def _for_each_axis(name: str, value: Any, shape: tuple[int, ...], least: int) -> tuple[int, ...]:
    is_list = isinstance(value, (tuple, list)) or getattr(value, "ndim", 0) == 1
    sizes = list(value) if is_list else [value]
    if not all(size is None or is_count(size, least) for size in sizes):
        raise ValueError(
            f"map_tiles: {name} is {value!r}. Give whole numbers, at least {least}, or None for a whole axis."
        )
    if is_list and len(sizes) != len(shape):
        raise ValueError(
            f"map_tiles: {name} is {value!r}, and the image has shape {shape}. Give one number, or one for "
            f"each of its {len(shape)} axes."
        )
    sizes = sizes if is_list else sizes * len(shape)
    return tuple(max(extent, least) if size is None else int(size) for size, extent in zip(sizes, shape))

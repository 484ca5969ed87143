"""Join the objects that tiles have labelled apart. Only runs along the borders are kept, never pixels.

In the border that two tiles both see, each one's labels fall into connected pieces. Two pieces that share
more than half of each are one object. Pieces connect by faces only, so that they are the same on both sides
whatever connectivity the function uses.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .grid import Grid, Tile
from .worker import TileLabels

_NOWHERE = np.iinfo(np.int64).max


class LabelJoiner:
    """The labels of all tiles so far. Each tile's have a range of ids to themselves, until `finish`."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._count = 1  # 0 is the background
        self._ranges: dict[int, tuple[int, int]] = {}  # by tile, of the ids that are in its core
        self._firsts = [np.array([_NOWHERE])]  # for each id, its first pixel in the flattened image
        self._pairs = [np.empty((2, 0), np.int64)]
        self._waiting: dict[tuple[Any, ...], tuple[Any, Any, int]] = {}  # borders whose other side is to come
        self._numbers = np.zeros(1, np.int64)

    def add(self, tile: Tile, labels: TileLabels) -> None:
        offset, inside = self._count - 1, len(labels.firsts)
        self._ranges[tile.number] = self._count, self._count + inside
        self._count += labels.count_all
        firsts = np.full(labels.count_all, _NOWHERE)
        firsts[:inside] = self._in_image(labels.firsts, tile)
        self._firsts.append(firsts)
        for (axis, side), box in self._grid.borders(tile).items():
            starts, values = labels.borders[axis, side]
            key = (axis, *(at + side * (each == axis) for each, at in enumerate(tile.position)))
            other = self._waiting.pop(key, None)
            if other is None:
                self._waiting[key] = starts, values, offset
                continue
            shape = [stop - start for start, stop in box]
            pairs = _same_objects([shape.pop(axis), *shape], (starts, values), other[:2])
            self._pairs.append(pairs + np.array([[offset], [other[2]]]))

    def finish(self) -> int:
        """Number the objects in the order of their first pixels, and return how many there are."""
        roots = _components(self._count, *np.concatenate(self._pairs, axis=1))
        firsts = np.full(self._count, _NOWHERE)
        np.minimum.at(firsts, roots, np.concatenate(self._firsts))
        objects = np.flatnonzero(firsts != _NOWHERE)
        numbers = np.zeros(self._count, np.int64)
        numbers[objects[np.argsort(firsts[objects])]] = np.arange(1, len(objects) + 1)
        self._numbers = numbers[roots]
        return len(objects)

    def has_objects(self, tile: Tile) -> bool:
        start, stop = self._ranges.get(tile.number, (0, 0))
        return start < stop

    def numbers_for(self, tile: Tile) -> Any:
        """After `finish`: the final number for each of a tile's own."""
        return np.concatenate([[0], self._numbers[slice(*self._ranges[tile.number])]])

    def _in_image(self, places: Any, tile: Tile) -> Any:
        """From places in the flattened core to places in the flattened image."""
        found, stride = np.zeros(len(places), np.int64), 1
        for (start, stop), size in zip(tile.core[::-1], self._grid.shape[::-1]):
            places, along = np.divmod(places.astype(np.int64), stop - start)
            found += (along + start) * stride
            stride *= size
        return found


def _same_objects(shape: Sequence[int], *sides: tuple[Any, Any]) -> Any:
    """The pairs of labels that are one object, as two rows, given each side's runs in a border."""
    size = math.prod(shape)
    starts = np.unique(np.concatenate([np.arange(0, size, shape[-1]), *(at for at, _ in sides)]))
    lengths = np.diff(starts, append=size)
    one, other = (values[np.searchsorted(at, starts, "right") - 1].astype(np.int64) for at, values in sides)
    touching = _touching_runs(starts, shape, np.flatnonzero(one | other))
    pieces = [
        _components(len(starts), *touching[:, labels[touching[0]] == labels[touching[1]]])
        for labels in (one, other)
    ]
    both = np.flatnonzero((one > 0) & (other > 0))
    _, examples, groups = np.unique(
        pieces[0][both] * len(starts) + pieces[1][both], return_index=True, return_inverse=True
    )
    examples, shared = both[examples], np.bincount(groups, lengths[both])
    larger = np.maximum(*(np.bincount(each, lengths)[each[examples]] for each in pieces))
    examples = examples[2 * shared > larger]
    return np.unique(np.stack([one[examples], other[examples]]), axis=1)


def _touching_runs(starts: Any, shape: Sequence[int], runs: Any) -> Any:
    """Pairs of runs with a face in common. Of any two, one starts next to a pixel of the other."""
    pairs, stride = [], 1
    for size in shape[::-1]:
        along = starts[runs] // stride % size
        for step, has_neighbour in ((-stride, along > 0), (stride, along < size - 1)):
            here = runs[has_neighbour]
            pairs.append([here, np.searchsorted(starts, starts[here] + step, "right") - 1])
        stride *= size
    return np.concatenate(pairs, axis=1)


def _components(count: int, one: Any, other: Any) -> Any:
    """For each of so many nodes, the lowest that these edges connect it to."""
    roots = np.arange(count)
    while (apart := roots[one] != roots[other]).any():
        one, other = roots[one[apart]], roots[other[apart]]
        np.minimum.at(roots, np.maximum(one, other), np.minimum(one, other))
        while not np.array_equal(higher := roots[roots], roots):
            roots = higher
    return roots

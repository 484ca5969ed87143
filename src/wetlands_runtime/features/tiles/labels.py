"""Join the objects that tiles have labelled apart. Only runs along the borders are kept, never pixels.

`seams` finds the pairs of labels that are one object. Two objects that touch in a tile's core stay apart
whatever the pairs say, because that tile sees them best. Connected components never touch.
"""

from __future__ import annotations

import collections
from typing import Any

import numpy as np

from .boxes import Box
from .orders import BorderRuns, TileLabels
from .seams import components, same_objects

_NOWHERE = np.iinfo(np.int64).max


class LabelJoiner:
    """The labels of all tiles so far. Each tile's have a range of ids to themselves, until `finish`."""

    def __init__(self) -> None:
        self._count = 1  # 0 is the background
        self._ranges: dict[int, tuple[int, int]] = {}  # the ids of each tile
        self._firsts = [np.array([_NOWHERE])]  # for each id, its first pixel in the flattened image
        self._pairs = [np.empty((2, 0), np.int64)]
        self._sureness = [np.empty(0)]  # of each pair
        self._apart = [np.empty((2, 0), np.int64)]
        self._waiting: dict[tuple[int, int], BorderRuns] = {}  # by tile, and the neighbour that is to come
        self._numbers = np.zeros(1, np.int64)

    def add(self, number: int, core: Box, shape: tuple[int, ...], labels: TileLabels) -> None:
        """Take in the tile with that number, whose core is a box of labels of that shape."""
        self._ranges[number] = self._count, self._count + len(labels.firsts)
        if labels.apart.size:
            self._apart.append(labels.apart + self._count - 1)
        self._count += len(labels.firsts)
        self._firsts.append(_in_image(labels.firsts, core, shape))
        for neighbour, ours in labels.borders.items():
            theirs = self._waiting.pop((neighbour, number), None)
            if theirs is None:
                self._waiting[number, neighbour] = ours
                continue
            offsets = [[self._ranges[each][0] - 1] for each in (number, neighbour)]
            pairs, sureness = same_objects(core, ours, theirs)
            if pairs.size:
                self._pairs.append(pairs + offsets)
                self._sureness.append(sureness)

    def finish(self) -> int:
        """Number the objects in the order of their first pixels, and return how many there are."""
        pairs, apart = np.concatenate(self._pairs, axis=1), np.concatenate(self._apart, axis=1)
        roots = components(self._count, *pairs)
        apart = apart[:, roots[apart[0]] == roots[apart[1]]]
        if apart.size:
            is_disputed = np.isin(roots[pairs[0]], roots[apart[0]])
            order = np.argsort(-np.concatenate(self._sureness)[is_disputed], kind="stable")
            kept = _keeping_apart(pairs[:, is_disputed][:, order], apart)
            roots = components(self._count, *np.concatenate([pairs[:, ~is_disputed], kept], axis=1))
        firsts = np.full(self._count, _NOWHERE)
        np.minimum.at(firsts, roots, np.concatenate(self._firsts))
        objects = np.flatnonzero(firsts != _NOWHERE)
        numbers = np.zeros(self._count, np.int64)
        numbers[objects[np.argsort(firsts[objects])]] = np.arange(1, len(objects) + 1)
        self._numbers = numbers[roots]
        return len(objects)

    def has_objects(self, number: int) -> bool:
        start, stop = self._ranges.get(number, (0, 0))
        return start < stop

    def numbers_for(self, number: int) -> Any:
        """After `finish`: the final number for each of a tile's own."""
        return np.concatenate([[0], self._numbers[slice(*self._ranges[number])]])


def _keeping_apart(pairs: Any, apart: Any) -> Any:
    """The pairs that can be joined, one after the other, without joining two ids that must stay apart."""
    parents: dict[int, int] = {}
    disputes = collections.defaultdict(set)  # for each group, the columns of `apart` that it has an id of
    for column, ids in enumerate(apart.T.tolist()):
        for each in ids:
            disputes[each].add(column)

    def group_of(member: int) -> int:
        while member in parents:
            parents[member] = member = parents.get(parents[member], parents[member])
        return member

    kept = []
    for column, ids in enumerate(pairs.T.tolist()):
        small, large = sorted(map(group_of, ids), key=lambda group: len(disputes[group]))
        if small != large and disputes[small].isdisjoint(disputes[large]):
            parents[small] = large
            disputes[large] |= disputes.pop(small)
            kept.append(column)
    return pairs[:, kept]


def _in_image(places: Any, core: Box, shape: tuple[int, ...]) -> Any:
    """From places in the flattened core to places in the flattened image."""
    found, stride = np.zeros(len(places), np.int64), 1
    for (start, stop), size in zip(core[::-1], shape[::-1]):
        places, along = np.divmod(places.astype(np.int64), stop - start)
        found += (along + start) * stride
        stride *= size
    return found

"""Which labels of two adjacent tiles are one object. This works on runs of labels, never on pixels.

A tile is believed in its own core. What it says of its neighbour's core is a guess, which gets worse with the
distance from the seam, since the tile has less and less context there. Two labels are joined

1. if both tiles draw them alike on both sides of the seam, either in the two layers of pixels that meet
   there or in the whole border. The layers make connected components exact, and any labels that are right
   one pixel past the core. The whole border joins an object whose parts do not touch;
2. or if a connected piece of each, in its own core, is mostly guessed to be the other;
3. or, if neither has found a partner, when most of the two together is guessed to be the other. This joins
   a sliver that only one tile sees.

"Mostly" weighs a pixel by one over its distance from the seam. The last two rules allow for outlines that
differ between tiles, and never overrule the pixels at the seam. If neither tile guesses at all, as when a
function labels only its core, the labels that touch across the seam are joined.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .boxes import Box, shape_of
from .numbering import seam_first
from .orders import BorderRuns

_SHIFT = 32  # a pair of labels is kept as one number, with our label in the upper half
_LOWER = (1 << _SHIFT) - 1


def same_objects(core: Box, ours: BorderRuns, theirs: BorderRuns) -> tuple[Any, Any]:
    """The pairs of labels that are one object, as two rows, and how sure each is. `core` is our tile's.

    Sureness lies between 0 and 1, plus 1 for a pair that is drawn alike at the seam.
    """
    if ours.border.box != theirs.border.box:
        raise ValueError(
            "the function's results lack different margins in different tiles, so their labels cannot be "
            "joined. Return the same shape for every tile."
        )
    if not ours.numbers.any() or not theirs.numbers.any():
        return np.empty((2, 0), np.int64), np.empty(0)
    seam = _Seam(core, ours, theirs)
    if not seam.has_guesses:
        pairs, contact = seam.contacts()
        return np.stack([pairs >> _SHIFT, pairs & _LOWER]), 1 - 1 / (1 + contact)
    alike_at_seam = seam.drawn_alike(seam.depths == 1)
    pairs = np.union1d(alike_at_seam, seam.drawn_alike(seam.depths > 0))
    if np.count_nonzero(ours.border.sides) == 1:  # diagonal neighbours share too little for a vote
        pairs = np.union1d(pairs, seam.allowed(seam.mutual_choices()))
        pairs = np.union1d(pairs, seam.allowed(seam.likely_pairs(pairs)))
    sureness = np.isin(pairs, alike_at_seam) + 1 - 1 / (1 + seam.weights_of(pairs).min(axis=0))
    return np.stack([pairs >> _SHIFT, pairs & _LOWER]), sureness


class _Seam:
    """A border, cut into runs along which neither tile's label changes.

    Attributes:
        depths: How far each run is from the seam, from 1.
        has_guesses: Whether either tile has labelled any pixel outside its own core.
    """

    def __init__(self, core: Box, ours: BorderRuns, theirs: BorderRuns) -> None:
        (sides, box), order = ours.border, seam_first(ours.border)
        shape = [shape_of(box)[axis] for axis in order]
        seams = [core[axis][sides[axis] > 0] - box[axis][0] for axis in order if sides[axis]]
        size, ends = math.prod(shape), [0]
        if len(seams) == len(shape):  # rows cross the seam, so runs must end at its two layers
            ends = [0, seams[-1] - 1, seams[-1], seams[-1] + 1] if len(shape) > 1 else [*range(size)]
        rows = np.add.outer(np.arange(0, size, shape[-1]), ends).ravel()
        starts = np.unique(np.concatenate([rows[rows < size], ours.starts, theirs.starts]))
        one, other = (
            each.numbers[np.searchsorted(each.starts, starts, "right") - 1].astype(np.int64)
            for each in (ours, theirs)
        )
        places = np.unravel_index(starts, shape)
        # How far past the seam each run is, along each axis that crosses it: from 0 in their core.
        crossing = zip((sides[axis] for axis in order), places, seams)
        past: Any = np.array([at - seam if side > 0 else seam - 1 - at for side, at, seam in crossing])
        self.depths = np.where(past < 0, -past, past + 1).max(axis=0)
        self._in_ours, self._in_theirs = (past < 0).all(axis=0), (past >= 0).all(axis=0)
        self._one, self._other = one, other
        self.has_guesses = bool(one[~self._in_ours].any() or other[~self._in_theirs].any())
        self._pairs = one << _SHIFT | other
        self._in_both = (one > 0) & (other > 0)
        self._begins, self._ends = places[-1], places[-1] + np.diff(starts, append=size)  # in their rows
        self._weights = (self._ends - self._begins) / self.depths
        self._touching = _touching_runs(starts, shape, self._pairs > 0)

    def contacts(self) -> tuple[Any, Any]:
        """The pairs that touch across the seam, and how many pixels of them do."""
        here, there = np.unique(np.concatenate([self._touching, self._touching[::-1]], axis=1), axis=1)
        is_across = self._in_ours[here] & self._in_theirs[there]
        is_contact = is_across & (self._one[here] > 0) & (self._other[there] > 0)
        here, there = here[is_contact], there[is_contact]
        pairs, groups = np.unique(self._one[here] << _SHIFT | self._other[there], return_inverse=True)
        both = np.stack([here, there])
        shared = self._ends[both].min(axis=0) - self._begins[both].max(axis=0)
        return pairs, np.bincount(groups, np.maximum(shared, 1), len(pairs))

    def drawn_alike(self, region: Any) -> Any:
        """The pairs that are in both cores within a region, and have the same outline there in both tiles."""
        here, there = self._touching[:, region[self._touching].all(axis=0)]
        differ = (self._one[here] == self._one[there]) != (self._other[here] == self._other[there])
        found = (self._pairs[region & self._in_both & side] for side in (self._in_ours, self._in_theirs))
        return np.setdiff1d(np.intersect1d(*found), self._pairs[np.append(here[differ], there[differ])])

    def mutual_choices(self) -> Any:
        """The pairs of rule 2. A guess of background is no vote, since many functions clear a tile's rim."""
        believed = np.where(self._in_ours, self._one, -self._other)
        here, there = self._touching
        pieces = components(len(believed), *self._touching[:, believed[here] == believed[there]])
        runs = np.flatnonzero(self._in_both)
        guesses = np.where(self._in_ours, self._other, self._one)[runs]
        _, examples, groups = np.unique(
            pieces[runs] << _SHIFT | guesses, return_index=True, return_inverse=True
        )
        votes = np.bincount(groups, self._weights[runs])
        totals = np.bincount(pieces[runs], self._weights[runs])
        chosen = runs[examples[2 * votes > totals[pieces[runs[examples]]]]]
        is_ours = self._in_ours[chosen]
        return np.intersect1d(self._pairs[chosen[is_ours]], self._pairs[chosen[~is_ours]])

    def likely_pairs(self, joined: Any) -> Any:
        """The pairs of rule 3, given those that are joined already."""
        is_free = ~np.isin(self._one, joined >> _SHIFT) & ~np.isin(self._other, joined & _LOWER)
        pairs = np.unique(self._pairs[self._in_both & is_free])
        ours = np.bincount(self._one, self._weights * self._in_ours)[pairs >> _SHIFT]
        theirs = np.bincount(self._other, self._weights * self._in_theirs)[pairs & _LOWER]
        return pairs[(ours > 0) & (theirs > 0) & (2 * self.weights_of(pairs).sum(axis=0) > ours + theirs)]

    def weights_of(self, pairs: Any) -> Any:
        """For each core, and each of these sorted pairs, the weight of the pixels with both its labels."""
        runs = np.isin(self._pairs, pairs)
        groups, sides = np.searchsorted(pairs, self._pairs[runs]), (self._in_ours, self._in_theirs)
        return np.stack([np.bincount(groups, (self._weights * side)[runs], len(pairs)) for side in sides])

    def allowed(self, pairs: Any) -> Any:
        """The pairs that a pixel at the seam speaks for, and those that reach it with none against them."""
        at_seam = self.depths == 1

        def have_runs(runs: Any) -> Any:
            ours, theirs = self._one[runs & self._in_ours], self._other[runs & self._in_theirs]
            return np.isin(pairs >> _SHIFT, ours) | np.isin(pairs & _LOWER, theirs)

        is_unopposed = have_runs(at_seam) & ~have_runs(at_seam & self._in_both)
        return pairs[np.isin(pairs, self._pairs[at_seam]) | is_unopposed]


def _touching_runs(starts: Any, shape: Sequence[int], is_labelled: Any) -> Any:
    """Pairs of labelled runs with a face in common. Of any two, one starts next to a pixel of the other."""
    pairs, stride = [], 1
    for size in shape[::-1]:
        along = starts // stride % size
        for step, has_neighbour in ((-stride, along > 0), (stride, along < size - 1)):
            here = np.flatnonzero(has_neighbour & is_labelled)
            pairs.append([here, np.searchsorted(starts, starts[here] + step, "right") - 1])
        stride *= size
    return np.concatenate(pairs, axis=1)


def components(count: int, one: Any, other: Any) -> Any:
    """For each of so many nodes, the lowest that these edges connect it to."""
    roots = np.arange(count, dtype=np.int64)
    while (apart := roots[one] != roots[other]).any():
        one, other = roots[one[apart]], roots[other[apart]]
        np.minimum.at(roots, np.maximum(one, other), np.minimum(one, other))
        while not np.array_equal(higher := roots[roots], roots):
            roots = higher
    return roots

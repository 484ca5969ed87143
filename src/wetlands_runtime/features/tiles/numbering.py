"""A tile's labels, made ready in the worker for joining: numbered from 1, with its borders as runs."""

from __future__ import annotations

from typing import Any

import numpy as np

from .boxes import Box, part_of
from .orders import Border, BorderRuns, TileLabels


def numbered(result: Any, place: Box, core: Box, borders: dict[int, Border]) -> tuple[Any, TileLabels]:
    """The core of a result that lies at `place`, with new numbers, and what the host needs to join it."""
    if result.dtype.kind not in "iu" or result.min() < 0:
        found = "negative numbers" if result.dtype.kind == "i" else str(result.dtype)
        raise ValueError(
            f"the function returned {found}, and labels=True needs whole numbers: 0 for the background, and "
            "another for each object. scipy.ndimage.label makes those of a mask."
        )
    inner, zero = part_of(result, core, place), np.zeros(1, result.dtype)
    starts, values = _runs(inner)
    around = {
        neighbour: (border, *_runs(part_of(result, border.box, place).transpose(seam_first(border))))
        for neighbour, border in borders.items()
    }
    inside, first_runs = np.unique(values, return_index=True)
    inside, first_runs = inside[inside != 0], first_runs[inside != 0]
    known = np.unique(np.concatenate([zero, inside, *(labels for *_, labels in around.values())]))
    order = np.concatenate([zero, inside, np.setdiff1d(known[1:], inside)])
    numbers = np.argsort(order).astype(np.min_scalar_type(len(order)))

    def renumbered(labels: Any) -> Any:
        return numbers[np.searchsorted(known, labels)]

    pixels = np.repeat(renumbered(values), np.diff(starts, append=inner.size)).reshape(inner.shape)
    runs = {key: BorderRuns(border, at, renumbered(labels)) for key, (border, at, labels) in around.items()}
    in_borders = np.zeros(len(order), bool)
    for each in runs.values():
        in_borders[each.numbers] = True
    apart = _touching(pixels) if in_borders[1:].sum() > 1 else np.empty((2, 0), np.int64)
    return pixels, TileLabels(
        starts[first_runs], runs, apart[:, in_borders[apart].all(axis=0)], result.dtype.str
    )


def seam_first(border: Border) -> list[int]:
    """The order of the axes in a border's runs. Runs are longest if they do not cross the seam."""
    return sorted(range(len(border.sides)), key=lambda axis: not border.sides[axis])


def _touching(labels: Any) -> Any:
    """The pairs of different labels that have a face in common, as two rows."""
    count, found = int(labels.max()) + 1, []
    for axis in range(labels.ndim):
        before, after = (labels[(slice(None),) * axis + (part,)] for part in (slice(-1), slice(1, None)))
        meet = (before != after) & (np.minimum(before, after) > 0)
        found.append(before[meet].astype(np.int64) * count + after[meet].astype(np.int64))
    return np.stack(np.divmod(np.unique(np.concatenate(found)), count))


def _runs(array: Any) -> tuple[Any, Any]:
    """Where each stretch of equal values starts in the flattened array, and its value."""
    flat = array.reshape(-1)
    starts = np.flatnonzero(np.concatenate([[True], flat[1:] != flat[:-1]]))
    return starts, flat[starts]

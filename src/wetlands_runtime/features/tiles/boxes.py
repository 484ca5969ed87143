"""Rectangular parts of arrays, as plain data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Tuple

Span = Tuple[int, int]  # a start and a stop
Box = Tuple[Span, ...]  # a span for each axis

UNKNOWN = -1  # the length of an axis that only a result has, until a result has shown it


def slices(box: Box) -> tuple[slice, ...]:
    return tuple(slice(*span) for span in box)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(stop - start for start, stop in box)


def part_of(array: Any, box: Box, place: Box) -> Any:
    """A view of a box, in a NumPy array that lies at `place`. It is an array even if it has no axes."""
    index = (slice(start - origin, stop - origin) for (start, stop), (origin, _) in zip(box, place))
    return array[(*index, ...)]


def with_span(box: Box, axis: int, span: Span) -> Box:
    return (*box[:axis], span, *box[axis + 1 :])


def common(one: Box, other: Box) -> Box:
    """The part that two overlapping boxes share."""
    return tuple((max(a, c), min(b, d)) for (a, b), (c, d) in zip(one, other))


def text_of(box: Box) -> str:
    return f"[{', '.join(f'{start}:{stop}' for start, stop in box)}]"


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

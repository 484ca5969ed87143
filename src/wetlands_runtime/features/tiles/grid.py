"""Where the tiles lie in the first image, and which part of another array belongs to each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from .boxes import Box, Span, slices, text_of
from .place import TilePlace


class Tile(NamedTuple):
    """One tile.

    Attributes:
        number: Its place in the order of the grid.
        position: Its place along each axis.
        core: The part of the image that it gives the result for.
        seen: The core with its overlap, and with any padding.
    """

    number: int
    position: tuple[int, ...]
    core: Box
    seen: Box

    @property
    def name(self) -> str:
        return f"tile {self.number} at {text_of(self.core)}"

    @property
    def place(self) -> TilePlace:
        return TilePlace(self.number, slices(self.core), slices(self.seen))


class Cuts(NamedTuple):
    """The way that one axis is cut. An axis that stays whole has one step of its full length."""

    length: int
    step: int
    overlap: int = 0
    is_padded: bool = False

    @property
    def pieces(self) -> int:
        return -(-self.length // self.step)

    @property
    def padding(self) -> Span:
        """How much is added before the axis, and how much after it."""
        return (self.overlap, self.overlap + -self.length % self.step) if self.is_padded else (0, 0)

    def core(self, at: int) -> Span:
        return at * self.step, min((at + 1) * self.step, self.length)

    def seen(self, at: int) -> Span:
        start, stop = at * self.step - self.overlap, (at + 1) * self.step + self.overlap
        return (start, stop) if self.is_padded else (max(start, 0), min(stop, self.length))

    def around_seam(self, at: int, side: int) -> Span:
        """What a piece and its neighbour both see of their two cores. `side` is -1 or 1, or 0 for no seam."""
        if not side:
            return self.core(at)
        seam, reach = (at + (side > 0)) * self.step, min(self.overlap, self.step)
        return seam - reach, min(seam + reach, self.length)


class Grid:
    """The tiles of an image, made one at a time."""

    def __init__(self, cuts: list[Cuts]) -> None:
        self.cuts = cuts
        self.counts = tuple(each.pieces for each in cuts)
        self.strides = tuple(math.prod(self.counts[axis + 1 :]) for axis in range(len(cuts)))

    def __iter__(self) -> Iterator[Tile]:
        for number, position in enumerate(itertools.product(*map(range, self.counts))):
            core = tuple(cuts.core(at) for cuts, at in zip(self.cuts, position))
            seen = tuple(cuts.seen(at) for cuts, at in zip(self.cuts, position))
            yield Tile(number, position, core, seen)

    def neighbours(self, tile: Tile) -> Iterator[tuple[int, tuple[int, ...], Box]]:
        """For each adjacent tile that overlaps this one, diagonal ones too: its number, its side along
        each axis, and the border around the seam between the two.
        """
        choices = [
            [side for side in (-1, 0, 1) if not side or (cuts.overlap and 0 <= at + side < cuts.pieces)]
            for cuts, at in zip(self.cuts, tile.position)
        ]
        for sides in filter(any, itertools.product(*choices)):
            number = tile.number + sum(side * stride for side, stride in zip(sides, self.strides))
            yield number, sides, tuple(map(Cuts.around_seam, self.cuts, tile.position, sides))


class ArrayAxis(NamedTuple):
    """An axis of an image or of a result.

    Attributes:
        along: The axis of the grid that cuts it. None if it is passed whole.
        scale: How many of its pixels there are to one of the grid's.
    """

    length: int
    along: int | None = None
    scale: Fraction = Fraction(1)


def projected(box: Box, axes: list[ArrayAxis]) -> Box:
    """The part of an array with these axes that belongs to a box of the grid."""
    return tuple(
        (0, length) if along is None else (int(box[along][0] * scale), math.ceil(box[along][1] * scale))
        for length, along, scale in axes
    )

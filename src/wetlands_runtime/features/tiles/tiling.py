"""The arguments `tile`, `overlap`, `scale`, `pad` and `where`: checked, and turned into a grid."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from ...pool.options import is_count
from .axes import Axes, Names
from .boxes import UNKNOWN
from .grid import ArrayAxis, Cuts, Grid, Tile
from .padding import MODES
from .sources import ImageSource


class Tiling:
    """The grid of one call, and the way that each image and each result lies on it."""

    def __init__(self, axes: Axes, tile: Any, overlap: Any, scale: Any, pad: Any) -> None:
        if pad is not None and not (isinstance(pad, str) and pad in MODES):
            raise ValueError(
                f"map_tiles: pad is {pad!r}. Give None or a mode of np.pad: {', '.join(map(repr, MODES))}."
            )
        self.axes = axes
        self.pad: str | None = pad
        steps, overlaps = self._sizes("tile", tile, 1), self._sizes("overlap", overlap, 0)
        self._scales = {name: _ratio(each, scale) for name, each in axes.by_name("scale", scale).items()}
        for name, length in axes.lengths.items():
            if name not in axes.cut and ((steps.get(name) or length) < length or overlaps.get(name)):
                raise ValueError(
                    f"map_tiles: {axes.describe(name)} cannot be cut, because with axes={axes.text!r} not "
                    "every image and array result has it. Leave it out of tile and overlap, or give None."
                )
        cuts = {name: self._cuts(name, steps.get(name), overlaps.get(name, 0)) for name in axes.lengths}
        self.grid = Grid([cuts[name] for name in axes.images[0]])
        self._kept = np.ones(math.prod(self.grid.counts), bool)

    def __len__(self) -> int:
        return int(self._kept.sum())

    def __iter__(self) -> Iterator[Tile]:
        """The tiles that are to run."""
        return itertools.compress(self.grid, self._kept)

    def is_kept(self, number: int) -> bool:
        return bool(self._kept[number])

    def image_axes(self, number: int) -> list[ArrayAxis]:
        return [ArrayAxis(self.axes.lengths[name], self._along(name)) for name in self.axes.images[number]]

    def result_axes(self, names: Names) -> list[ArrayAxis]:
        found = []
        for name in names:
            scale, length = self._scales.get(name, Fraction(1)), self.axes.lengths.get(name)
            scaled = UNKNOWN if length is None else math.ceil(length * scale)
            found.append(ArrayAxis(scaled, self._along(name), scale))
        return found

    def require_overlap(self) -> None:
        """Refuse seams across which labels could not be joined."""
        for name, cuts in zip(self.axes.images[0], self.grid.cuts):
            if cuts.pieces > 1 and cuts.step > 1 and not cuts.overlap:
                raise ValueError(
                    "map_tiles: labels=True joins objects where tiles overlap, and on "
                    f"{self.axes.describe(name)} they do not. Give an overlap of at least 1."
                )

    def keep(self, where: Any) -> None:
        """Leave out the tiles whose core has nothing of a mask that is stretched over the image."""
        mask = ImageSource(np.asarray(where) if isinstance(where, (list, tuple)) else where, "where")
        cut = [self.axes.images[0].index(name) for name in self.axes.cut]
        lengths = tuple(self.grid.cuts[axis].length for axis in cut)
        if len(mask.shape) != len(cut) or (0 in mask.shape and len(self)):
            raise ValueError(
                f"map_tiles: where has shape {mask.shape}, and the {len(cut)} axes that can be cut have the "
                f"lengths {lengths}. Give a mask with those axes, at any resolution. Along an axis where "
                "the mask does not change, a length of 1 will do, as in mask[None]."
            )
        if not len(self):
            return
        axes = [ArrayAxis(size, at, Fraction(size, n)) for size, at, n in zip(mask.shape, cut, lengths)]
        cores = Grid([Cuts(cuts.length, cuts.step) for cuts in self.grid.cuts])
        with mask.cut_by(cores, axes):
            for tile in cores:
                self._kept[tile.number] = np.ma.filled(mask.read(tile), 0).any()

    def _along(self, name: str) -> int | None:
        return self.axes.images[0].index(name) if name in self.axes.cut else None

    def _sizes(self, argument: str, value: Any, least: int) -> dict[str, int | None]:
        sizes = self.axes.by_name(argument, value)
        if not all(size is None or is_count(size, least) for size in sizes.values()):
            raise ValueError(
                f"map_tiles: {argument} is {value!r}. Give whole numbers, at least {least}, or None for a "
                "whole axis."
            )
        return {name: None if size is None else int(size) for name, size in sizes.items()}

    def _cuts(self, name: str, step: int | None, overlap: int | None) -> Cuts:
        length, unit = self.axes.lengths[name], self._scales.get(name, Fraction(1)).denominator
        if step is None or name not in self.axes.cut:
            cuts, sizes = Cuts(length, max(length, 1)), {}
        else:
            overlap = length + -length % unit if overlap is None else overlap
            cuts, sizes = Cuts(length, step, overlap, bool(self.pad)), {"tile": step, "overlap": overlap}
        if self.pad is None:
            sizes["the image"] = length
        for what, size in sizes.items():
            if size % unit:
                remedy = 'Crop it, or give pad="reflect"' if what == "the image" else "Give a multiple"
                raise ValueError(
                    f"map_tiles: scale is 1/{unit} on {self.axes.describe(name)}, where {what} is {size} "
                    f"long, which is no multiple of {unit}. {remedy}."
                )
        return cuts


def _ratio(number: Any, scale: Any) -> Fraction:
    """One axis's scale as an exact number. `scale` is the whole argument."""
    if number is None:
        return Fraction(1)
    if isinstance(number, numbers.Real) and not isinstance(number, bool) and 1e-9 < float(number) < 1e9:
        value = float(number)
        ratio = Fraction(round(value)) if value >= 1 else Fraction(1, round(1 / value))
        if math.isclose(ratio, value, rel_tol=1e-6):
            return ratio
    raise ValueError(
        f"map_tiles: scale is {scale!r}. Give a whole number such as 2, or one over a whole number such as "
        "1/2, for all axes or for each."
    )

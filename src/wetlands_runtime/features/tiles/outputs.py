"""Where the results of `map_tiles` go: whether an `out` will do, and who writes which part of it."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import images
from .axes import Names
from .boxes import UNKNOWN, Box, slices, split
from .grid import Tile, projected
from .orders import Border, ResultOrder, StoredBox
from .place import TilePlace
from .results import fitted
from .sources import reference_to
from .tiling import Tiling

_WRITABLE = "a NumPy array, a memmap, a zarr array, an HDF5 dataset or a TensorStore"


class ListOutput:
    """A result that is collected as it is, for `out=list`."""

    def __init__(self) -> None:
        self._collected: dict[int, tuple[TilePlace, Any]] = {}

    @property
    def value(self) -> list[tuple[TilePlace, Any]]:
        return [self._collected[number] for number in sorted(self._collected)]

    def take(self, tile: Tile, value: Any) -> None:
        self._collected[tile.number] = tile.place, value


class ArrayOutput:
    """A result that is put together as one array: the caller's `out`, or a new one if that is None.

    Attributes:
        array: What is written to. A new array is None until the first result has shown its dtype.
    """

    def __init__(self, out: Any, name: str, names: Names, tiling: Tiling) -> None:
        self.name = name
        self.is_new = out is None
        self.array: Any = None if out is None else _writable(out, name)
        self._out = out
        self._names = names
        self._tiling = tiling
        self._axes = tiling.result_axes(names)
        self._reference: dict[str, Any] | None = None
        if self.array is not None:
            self._take_shape(tuple(map(int, self.array.shape)))

    @property
    def value(self) -> Any:
        return self.array if self.is_new else self._out

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self._axes)

    @property
    def dtype(self) -> Any:
        return images.dtype_of(self.array)

    def offer_to_workers(self, *, remote: bool) -> None:
        reference = reference_to(self.array, remote=remote)
        self._reference = reference if reference and reference.get("writable", True) else None

    def keep_to_host(self) -> None:
        self._reference = None

    def core_of(self, tile: Tile) -> Box:
        return projected(tile.core, self._axes)

    def divide(self, tile: Tile) -> tuple[StoredBox | None, list[Box]]:
        """What a worker may write of a tile's core, and the rest.

        zarr rewrites a whole chunk or shard to change any of it. So a worker gets only those that lie
        inside its core, and the host's one thread gets all that two tiles share.
        """
        core = self.core_of(tile)
        if self._reference is None:
            return None, [core]
        unit = [1] * len(core)
        if "memmap" not in self._reference:
            unit = getattr(self.array, "shards", None) or self.array.chunks
        whole, rest = split(core, unit, self.shape)
        return None if whole is None else StoredBox(self._reference, whole), rest

    def order(self, tile: Tile, *, labels: bool) -> ResultOrder:
        grid = self._tiling.grid
        margins = tuple(
            0 if along is None else int(grid.cuts[along].padding[0] * scale) for _, along, scale in self._axes
        )
        borders = {
            number: Border(
                tuple(0 if axis.along is None else sides[axis.along] for axis in self._axes),
                projected(box, self._axes),
            )
            for number, sides, box in (grid.neighbours(tile) if labels else ())
            if self._tiling.is_kept(number)
        }
        seen, core = projected(tile.seen, self._axes), self.core_of(tile)
        return ResultOrder(seen, core, margins, *self.divide(tile), borders if labels else None)

    def prepare(self, parts: list[tuple[Box, Any]], dtype: Any = None) -> None:
        """Make a new array for the first tile's parts, and hold later ones to the lengths that it showed."""
        if not self.is_new:
            return
        box, pixels = parts[0]
        if self.array is None:
            lengths = [stop if length == UNKNOWN else length for length, (_, stop) in zip(self.shape, box)]
            self._take_shape(tuple(lengths))
            self.array = np.zeros(self.shape, dtype or pixels.dtype)
        for name, axis, (_, stop) in zip(self._names, self._axes, box):
            if axis.along is None and stop != axis.length:
                raise ValueError(
                    f"the function returned shape {pixels.shape} after trimming, and the first result was "
                    f"{axis.length} long on axis {name!r}. Return that length for every tile, or give "
                    "out=list to collect any value for each tile."
                )

    def fit(self, parts: list[tuple[Box, Any]]) -> list[tuple[Box, Any]]:
        return [(box, fitted(pixels, self.dtype, may_round=not self.is_new)) for box, pixels in parts]

    def write(self, box: Box, pixels: Any) -> None:
        self.array[slices(box)] = pixels

    def read(self, box: Box) -> Any:
        return np.asarray(images.read_box(self.array, box, self.name))

    def leave_empty(self, dtype: Any) -> None:
        """Make the new array for a call in which no tile runs."""
        if UNKNOWN in self.shape:
            raise ValueError(
                f"map_tiles: there is no tile to run, so the length of axis "
                f"{self._names[self.shape.index(UNKNOWN)]!r} is unknown. Give {self.name}."
            )
        if self.is_new:
            self.array = np.zeros(self.shape, dtype)

    def can_number(self, count: int) -> bool:
        """Whether it can hold so many labels. A new array is widened until it can."""
        if self.is_new and count > np.iinfo(self.dtype).max:
            self.array = self.array.astype(np.promote_types(self.dtype, np.min_scalar_type(count)))
        return bool(count <= np.iinfo(self.dtype).max)

    def _take_shape(self, shape: tuple[int, ...]) -> None:
        wanted = self.shape
        if len(shape) != len(wanted) or any(want not in (got, UNKNOWN) for got, want in zip(shape, wanted)):
            shown = str(wanted).replace(str(UNKNOWN), "any")
            raise ValueError(
                f"map_tiles: {self.name} has shape {shape}, and the result will have shape {shown}. Give an "
                "out of that shape, or say with axes and scale how the result differs from the image."
            )
        self._axes = [axis._replace(length=length) for axis, length in zip(self._axes, shape)]


def _writable(out: Any, name: str) -> Any:
    """The array to write to, if what is written will reach `out` and whatever `out` stands for."""
    kind = type(out).__name__
    if isinstance(out, type) or not hasattr(out, "shape") or not hasattr(out, "__setitem__"):
        remedy = "list itself, as in out=list, or several outputs as a tuple" if kind == "list" else _WRITABLE
        raise TypeError(
            f"map_tiles: {name} is a {kind}. Give {images.choice_of_arrays(out, name) or remedy}."
        )
    array = images.unwrapped(out)
    if images.dask_graph(array) is not None or images.xarray_variable(array) is not None:
        raise TypeError(
            f"map_tiles: {name} is a lazy {kind} of {images.library_of(out)}, which keeps what is written to "
            "it in memory and never changes its file. Give the stored array itself, such as "
            'zarr.open(path, mode="r+").'
        )
    if images.dtype_of(array) is None:
        raise TypeError(f"map_tiles: {name} is a {kind}, which has no dtype of NumPy's. Give {_WRITABLE}.")
    if _is_read_only(array):
        raise ValueError(f'map_tiles: {name} is read-only. Open it with mode "r+".')
    if (
        isinstance(array, np.ndarray)
        and array.size
        and any(n > 1 and not step for n, step in zip(array.shape, array.strides))
    ):
        raise ValueError(f"map_tiles: {name} is broadcast, so its pixels share memory. Give a copy of it.")
    return array


def _is_read_only(array: Any) -> bool:
    if isinstance(array, np.ndarray):
        return not array.flags.writeable
    if images.is_tensorstore(array):
        return not array.writable
    if images.library_of(array) == "h5py":
        return bool(array.file.mode == "r")
    is_in_read_only_store = images.library_of(array) == "zarr" and getattr(array.store, "mode", None) == "r"
    return is_in_read_only_store or bool(getattr(array, "read_only", False))

"""One tile, on the worker's side: read it, call the function, trim, and write what is this worker's to write.

A worker that cannot open a store, because it lacks the library or the disk, leaves that part to the host.
"""

from __future__ import annotations

import os
from typing import Any, Callable, NamedTuple, Tuple

import numpy as np

from wetlands_transfer import TransferError
from wetlands_transfer.engine import memmaps, zarr_arrays

Box = Tuple[Tuple[int, int], ...]  # a start and a stop for each axis

_last_tiff: dict[str, Any] = {}  # by run, since opening one reads its list of pages


class StoredBox(NamedTuple):
    """A box of a stored array. A memmap's reference is to that box alone."""

    reference: dict[str, Any]
    box: Box


class TileOrder(NamedTuple):
    """What to do with one tile. The boxes that are not stored ones count from the tile's corner.

    Attributes:
        source: Where to read it, unless it comes with the order.
        core: What is left after trimming.
        out: Where to write the part `written`, if anywhere.
        returned: The rest of the core.
        borders: For labels: the part that it shares with each neighbour, by axis and side.
    """

    run: str
    source: StoredBox | None
    core: Box
    out: StoredBox | None
    written: Box
    returned: list[Box]
    borders: dict[tuple[int, int], Box] | None


class TileLabels(NamedTuple):
    """A tile's objects, numbered from 1: first those that have a pixel in its core.

    Attributes:
        firsts: For each of those, its first pixel's place in the flattened core.
        borders: For each border, with its axis moved first: where its runs start, and their numbers.
        dtype: That of the function's result.
    """

    count_all: int
    firsts: Any
    borders: dict[tuple[int, int], tuple[Any, Any]]
    dtype: str


def slices(box: Box) -> tuple[Any, ...]:
    """The ellipsis keeps an array of no dimension an array."""
    return (*(slice(*ends) for ends in box), ...)


def run_tile(values: list[Any], function: Callable[[Any], Any]) -> Any:
    """Return the parts for the host to write, and any labels. None if the source is out of reach."""
    tile, order = values
    if order.source is not None:
        try:
            tile = _read(order.source, order.run)
        except Exception:  # if the data is at fault, the host will meet that too
            return None
    shape = tile.shape
    result = function(tile if tile.flags.writeable else tile.copy())
    if np.ma.is_masked(result):
        raise ValueError("the function returned a masked array, and the mask would be lost. Fill it first.")
    if not hasattr(result, "__array__") or np.shape(result) != shape:
        found = f"shape {tuple(result.shape)}" if hasattr(result, "shape") else f"a {type(result).__name__}"
        raise ValueError(
            f"the function returned {found} for a tile of shape {shape}. "
            "Return an array of the tile's shape, overlap included."
        )
    result, labels = np.asarray(result), None
    if order.borders is not None:
        result, labels = _number_labels(result, order.core, order.borders)
    target = order.out and _open_for_writing(order.out)
    if not target:
        return [(order.core, result[slices(order.core)])], labels
    array, where = target
    parts = [(box, fitted(result[slices(box)], array.dtype)) for box in (order.written, *order.returned)]
    array[where] = parts[0][1]
    return parts[1:], labels


def renumber(out: StoredBox, numbers: Any) -> bool:
    """Replace each stored label by the number at its position. False if the store is out of reach."""
    target = _open_for_writing(out)
    if target:
        array, where = target
        array[where] = numbers[array[where]]
    return bool(target)


def fitted(values: Any, dtype: Any, *, may_round: bool = True) -> Any:
    """The values in another dtype. A float may be rounded to another float, and nothing else may change."""
    if values.dtype == dtype:
        return values
    if values.dtype.kind in "biuf" or values.dtype.kind == dtype.kind:
        with np.errstate(all="ignore"):
            cast = values.astype(dtype)
            if dtype.kind in "fc" and may_round:
                is_kept = np.isfinite(cast) == np.isfinite(values)
            else:
                back = (cast.real if dtype.kind == "c" != values.dtype.kind else cast).astype(values.dtype)
                is_kept = ((back == values) & (cast == values)) | ((back != back) & (values != values))
        if np.all(is_kept):
            return cast
    raise ValueError(
        f"the result is {values.dtype}, with values that the output's {dtype} cannot hold. Convert it in "
        "the function, or give an `out` with a wider dtype."
    )


def _read(source: StoredBox, run: str) -> Any:
    if "memmap" in source.reference:
        return np.array(memmaps.follow(source.reference))
    array = _last_tiff.get(run)
    if array is None:
        array = zarr_arrays.follow(source.reference)
        if source.reference.get("tiff"):
            _last_tiff.clear()
            _last_tiff[run] = array
    return np.asarray(array[slices(source.box)])


def _open_for_writing(out: StoredBox) -> tuple[Any, Any] | None:
    """An array, and the index of the box in it."""
    reference = out.reference
    try:
        if "memmap" not in reference:
            return zarr_arrays.follow(reference), slices(out.box)
        view = memmaps.follow(reference)
        with open(reference["memmap"], "r+b") as file:
            if os.fstat(file.fileno()).st_ino != reference["inode"]:
                return None
            whole = np.memmap(file, np.uint8, "r+")
        return np.ndarray(view.shape, view.dtype, whole, reference["offset"], view.strides), ...
    except (TransferError, ImportError, OSError):
        return None


def _runs(array: Any) -> tuple[Any, Any]:
    """Where each stretch of equal values starts in the flattened array, and its value."""
    flat = array.reshape(-1)
    starts = np.flatnonzero(np.concatenate([[True], flat[1:] != flat[:-1]]))
    return starts, flat[starts]


def _number_labels(result: Any, core: Box, boxes: dict[tuple[int, int], Box]) -> tuple[Any, TileLabels]:
    """Only the core of the returned array is filled."""
    if result.dtype.kind not in "iu" or result.min() < 0:
        found = "negative numbers" if result.dtype.kind == "i" else str(result.dtype)
        raise ValueError(
            f"the function returned {found}, and labels=True needs whole numbers: 0 for the background, and "
            "another for each object. scipy.ndimage.label makes those of a mask."
        )
    inner, zero = result[slices(core)], np.zeros(1, result.dtype)
    starts, values = _runs(inner)
    borders = {key: _runs(np.moveaxis(result[slices(box)], key[0], 0)) for key, box in boxes.items()}
    inside, first_runs = np.unique(values, return_index=True)
    inside, first_runs = inside[inside != 0], first_runs[inside != 0]
    known = np.unique(np.concatenate([zero, inside, *(each for _, each in borders.values())]))
    order = np.concatenate([zero, inside, np.setdiff1d(known[1:], inside)])
    numbers = np.argsort(order).astype(np.min_scalar_type(len(order)))

    def renumbered(labels: Any) -> Any:
        return numbers[np.searchsorted(known, labels)]

    numbered = np.empty(result.shape, numbers.dtype)
    lengths = np.diff(starts, append=inner.size)
    numbered[slices(core)] = np.repeat(renumbered(values), lengths).reshape(inner.shape)
    borders = {key: (at, renumbered(labels)) for key, (at, labels) in borders.items()}
    return numbered, TileLabels(len(order) - 1, starts[first_runs], borders, result.dtype.str)

"""The arrays at both ends of `map_tiles`: whether they will do, and what of them workers can reach."""

from __future__ import annotations

import math
import os
import shutil
from typing import Any

import numpy as np

from wetlands_transfer import NoSpaceError
from wetlands_transfer.engine import memmaps, scratch, zarr_arrays

from .grid import Grid, split
from .worker import Box, StoredBox, slices

_SHARED_MODES = ("r", "r+", "w+")  # in which a memmap shows what its file holds


def checked_image(image: Any) -> Any:
    if type(image).__name__ == "ZarrTiffStore":
        import zarr

        image = zarr.open(image, mode="r")
    if not all(hasattr(image, name) for name in ("shape", "dtype", "__getitem__")):
        remedy = 'one of its arrays, such as image["0"]' if hasattr(image, "arrays") else "an array"
        raise TypeError(f"map_tiles: the image is a {type(image).__name__}. Give {remedy}.")
    return image


def check_out(out: Any, shape: tuple[int, ...], *, labels: bool) -> None:
    if not all(hasattr(out, name) for name in ("shape", "dtype", "__setitem__")):
        raise TypeError(f"map_tiles: out is a {type(out).__name__}. Give an array, a memmap or a zarr array.")
    if tuple(out.shape) != shape:
        raise ValueError(f"map_tiles: out has shape {tuple(out.shape)}. It must have the image's, {shape}.")
    if not out.flags.writeable if isinstance(out, np.ndarray) else getattr(out, "read_only", False):
        raise ValueError('map_tiles: out is read-only. Open it with mode "r+".')
    if labels and np.dtype(out.dtype).kind not in "iu":
        raise ValueError(f"map_tiles: out is {out.dtype}, and labels need an integer dtype, such as uint32.")


class Store:
    """An array, and the way for a worker to reach a box of it.

    Args:
        remote: Whether workers are on other machines, where writes to one page of a memmap would collide.
    """

    def __init__(self, array: Any, *, remote: bool) -> None:
        self.array = array
        self._zarr = zarr_arrays.refer(array)
        self._is_mapped = not remote and _file_of(array) is not None and self._zarr is None

    def keep_to_host(self) -> None:
        self._zarr, self._is_mapped = None, False

    def refer(self, box: Box) -> StoredBox | None:
        reference = memmaps.refer(self.array[slices(box)], _SHARED_MODES) if self._is_mapped else self._zarr
        return None if reference is None else StoredBox(reference, box)

    def divide(self, box: Box) -> tuple[StoredBox | None, list[Box]]:
        """What a worker may write of a box, and the rest.

        zarr rewrites a whole chunk or shard to change any of it. So a worker gets only those that lie
        inside its box, and the host's one thread gets all that two tiles share.
        """
        unit = [1] * len(box)
        if self._zarr is not None:
            unit = getattr(self.array, "shards", None) or self.array.chunks
        whole, rest = split(box, unit, self.array.shape)
        stored = None if whole is None else self.refer(whole)
        return (stored, rest) if stored and stored.reference.get("writable", True) else (None, [box])

    def read(self, box: Box) -> Any:
        """It is read-only or a copy, so that the function cannot write to a shared array through it."""
        part = self.array[slices(box)]
        if isinstance(part, np.memmap):
            return np.array(part)
        view = part.view() if isinstance(part, np.ma.MaskedArray) else np.asarray(part).view()
        view.flags.writeable = False
        return view


def may_overlap(image: Any, out: Any) -> bool:
    """Whether writing to one may change the other."""
    file, other = _file_of(image), _file_of(out)
    if file is not None and other is not None and os.path.samestat(*map(memmaps.status_of, (file, other))):
        return True
    if isinstance(image, np.ndarray) and isinstance(out, np.ndarray):
        return bool(np.may_share_memory(image, out))
    if hasattr(image, "store") and hasattr(image, "path") and type(out) is type(image):
        return image.path == out.path and (image.store is out.store or _is_same_store(image.store, out.store))
    return image is out or (hasattr(image, "id") and image.id == getattr(out, "id", None))  # as in h5py


def copy_aside(image: Any, grid: Grid, owner: object) -> Any:
    """A copy to read from. What is stored goes to a temporary file, until `scratch.remove_all(owner)`."""
    if isinstance(image, np.ndarray) and not isinstance(image, np.memmap):
        return image.copy()
    path, dtype = scratch.new_path(owner=owner), np.dtype(image.dtype)
    nbytes = math.prod(grid.shape) * dtype.itemsize
    if dtype.hasobject or nbytes > shutil.disk_usage(os.path.dirname(path)).free:
        raise NoSpaceError(
            f"map_tiles: out is the image, so that must first be copied, and its {nbytes:,} bytes do not fit "
            f"in {os.path.dirname(path)}. Give another out, or set {scratch.DIRECTORY_VARIABLE}."
        )
    with open(path, "wb") as file:
        file.truncate(nbytes)
    for tile in grid:  # with a mapping each, so that the pages do not add up
        np.memmap(path, dtype, "r+", shape=grid.shape)[slices(tile.core)] = image[slices(tile.core)]
    return np.memmap(path, dtype, "r", shape=grid.shape)


def _file_of(array: Any) -> str | None:
    if isinstance(array, np.ndarray):
        reference = memmaps.refer(array, (*_SHARED_MODES, "c"))
        return None if reference is None else str(reference["memmap"])
    reference = zarr_arrays.refer(array)
    if reference is None:
        return None
    path = reference["store"]
    path = path if os.path.isfile(path) else os.path.join(path, reference["key"])
    return path if os.path.exists(path) else None


def _is_same_store(one: Any, other: Any) -> bool:
    """A store in memory shares its entries with its read-only twin. One at a URL has that as its text."""
    names = ("_store_dict", "_mutable_mapping")
    shared = (getattr(one, name, one) is getattr(other, name, other) for name in names)
    return any(shared) or str(one) == str(other)

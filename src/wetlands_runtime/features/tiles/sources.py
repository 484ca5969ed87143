"""The images of `map_tiles`, and who reads their tiles: a worker, or the host."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import shutil
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, Callable

import numpy as np

from wetlands_transfer import NoSpaceError
from wetlands_transfer.engine import memmaps, scratch, zarr_arrays

from . import chunks, images
from .boxes import Box, slices
from .grid import ArrayAxis, Grid, Tile, projected
from .orders import StoredBox
from .padding import Padding, Read

_SHARED_MODES = ("r", "r+", "w+")  # in which a memmap shows what its file holds
# How often a pixel may be decoded before the host keeps chunks: those larger than a tile, and any others.
_MAX_READS_OF_LARGE, _MAX_READS = 1.25, 2


def reference_to(array: Any, *, remote: bool) -> dict[str, Any] | None:
    """How a worker opens an array, if it can. On other machines, writes to a memmap's pages would collide."""
    if isinstance(array, np.ndarray):
        return None if remote else memmaps.refer(array, _SHARED_MODES)
    return zarr_arrays.refer(array)


class ImageSource:
    """One image. Its tiles are read inside `cut_by`, in the order of the grid.

    Args:
        name: What the caller's code calls it.
    """

    _axes: list[ArrayAxis]
    _padding: Padding

    def __init__(self, image: Any, name: str) -> None:
        self.array = images.checked_image(image, name)
        self.name = name
        self.shape = tuple(map(int, self.array.shape))
        self._reference: dict[str, Any] | None = None
        self._has_large_chunks = False
        self._cache: chunks.BlockCache | None = None

    @contextlib.contextmanager
    def cut_by(self, grid: Grid, axes: list[ArrayAxis], pad: str | None = None) -> Iterator[None]:
        """Get ready to read tiles."""
        self._axes = axes
        widths = tuple((0, 0) if axis.along is None else grid.cuts[axis.along].padding for axis in axes)
        self._padding = Padding(pad, self.shape, widths)
        try:
            self._keep_chunks(grid)
            yield
        finally:
            self.array = self._reference = None  # Windows cannot remove a file that is mapped
            self._drop_chunks()
            scratch.remove_all(self)

    def offer_to_workers(self, *, remote: bool) -> None:
        """Let workers read the tiles, unless each of them would decode the same large chunks."""
        if not self._has_large_chunks:
            self._reference = reference_to(self.array, remote=remote)

    def keep_to_host(self) -> None:
        self._reference = None

    def stored(self, tile: Tile) -> tuple[StoredBox, Padding] | None:
        """Where a worker reads the tile. None if the host must read it."""
        if self._reference is None:
            return None
        return StoredBox(self._reference, projected(tile.seen, self._axes)), self._padding

    def read(self, tile: Tile) -> Any:
        """The tile is read-only or a copy, so that the function cannot write to a shared array through it."""
        part = self._seen_by(tile, self._read_box)
        if isinstance(part, np.memmap):
            return np.array(part)
        view = part.view()
        view.flags.writeable = False
        return view

    def _seen_by(self, tile: Tile, read: Read) -> Any:
        part = self._padding.read(read, projected(tile.seen, self._axes))
        if self._cache is not None:
            self._cache.forget_until(tile.number)
        return part

    def _read_box(self, box: Box) -> Any:
        return images.read_box(self.array, box, self.name) if self._cache is None else self._cache.read(box)

    def _keep_chunks(self, grid: Grid) -> None:
        edges = None if 0 in self.shape else images.chunk_edges(self.array, self.shape)
        if edges is None:
            return
        needs = [self._needs(grid, number) for number in range(len(self.shape))]
        reads = chunks.times_read(edges, needs)
        self._has_large_chunks = reads > _MAX_READS_OF_LARGE and chunks.exceed_tiles(edges, needs)
        if self._has_large_chunks or reads > _MAX_READS:
            read = functools.partial(images.read_box, self.array, name=self.name)
            itemsize = getattr(images.dtype_of(self.array), "itemsize", 8)
            may_split = images.may_read_part_of_a_chunk(self.array)
            self._cache = chunks.BlockCache(read, edges, needs, itemsize, may_split=may_split)

    def _drop_chunks(self) -> None:
        cache, self._cache = self._cache, None
        if cache is not None:
            cache.close()

    def _needs(self, grid: Grid, number: int) -> chunks.Needs:
        length, along, scale = self._axes[number]
        if along is None:
            return chunks.Needs([[(0, length)]], length, 0)
        cuts, axis = grid.cuts[along], [ArrayAxis(length, 0, scale)]
        spans = [
            self._padding.needed(number, *projected((cuts.seen(at),), axis)) for at in range(cuts.pieces)
        ]
        return chunks.Needs(spans, math.ceil(cuts.step * scale), grid.strides[along])

    def copy_aside(self, tiles: Iterable[Tile], is_canceled: Callable[[], bool]) -> None:
        """Read from a copy from now on: in memory if the image is there, and else in a temporary file.

        The file gets only the pixels that these tiles see.
        """
        is_mapped = isinstance(self.array, np.memmap) or reference_to(self.array, remote=False)
        if isinstance(self.array, np.ndarray) and not is_mapped:
            self.array = self.array.copy()
            return
        path = scratch.new_path(owner=self)
        dtype: Any = None

        def copy(box: Box) -> Any:
            nonlocal dtype
            part = self._read_box(box)
            if dtype is None:
                dtype = part.dtype
                self._reserve(path, dtype)
            if np.ma.is_masked(part):
                raise ValueError("map_tiles: out is the image, whose mask would be lost. Give another out.")
            # With a mapping for each box, so that the pages do not add up.
            np.memmap(path, dtype, "r+", shape=self.shape)[slices(box)] = part
            return part

        for tile in tiles:
            if is_canceled():
                raise CancelledError
            self._seen_by(tile, copy)
        self._drop_chunks()
        self._has_large_chunks = False
        self.array = np.memmap(path, dtype, "r", shape=self.shape)

    def _reserve(self, path: str, dtype: Any) -> None:
        nbytes, folder = math.prod(self.shape) * dtype.itemsize, os.path.dirname(path)
        if dtype.hasobject or nbytes > shutil.disk_usage(folder).free:
            raise NoSpaceError(
                f"map_tiles: out shares its pixels with {images.subject(self.name)}, which must therefore be "
                f"copied first, and its {nbytes:,} bytes do not fit in {folder}. Give another out, or set "
                f"{scratch.DIRECTORY_VARIABLE}."
            )
        with open(path, "wb") as file:
            file.truncate(nbytes)


Store = ImageSource  # its name in an earlier release

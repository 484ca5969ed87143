"""One `map_tiles`. The host reads and writes only what workers cannot, and only on its caller's thread.

Labels take two passes. In the first, each tile's own numbers go into `out`. In the second they are replaced.
"""

from __future__ import annotations

import contextlib
import functools
import os
from typing import Any

import numpy as np

from wetlands_transfer.engine import Packer, scratch

from ...calls import progress as bars
from ...calls.options import CallOptions, PoolSource
from ...pool.control import JobControl
from ...pool.job import Job
from . import stores
from . import worker as in_worker
from .grid import Grid, Tile
from .labels import LabelJoiner
from .stores import Store
from .window import TileWindow
from .worker import Box, TileOrder, fitted, slices


class TiledRun:
    """An image, its tiles and where the results go. Making one checks those, and starts nothing."""

    def __init__(self, image: Any, tile: Any, overlap: Any, out: Any, *, labels: bool) -> None:
        self._image = stores.checked_image(image)
        grid = self._grid = Grid(self._image.shape, tile, overlap)
        if out is not None:
            stores.check_out(out, grid.shape, labels=labels)
        for axis, count in enumerate(grid.counts if labels else ()):
            if count > 1 and grid.tile[axis] > 1 and not grid.overlap[axis]:
                raise ValueError(
                    f"map_tiles: labels=True joins objects where tiles overlap, and on axis {axis} they do "
                    "not. Give an overlap of at least 1."
                )
        self._out = out
        self._is_new = out is None
        self._joiner = LabelJoiner(grid) if labels else None
        self._name = os.urandom(8).hex()
        self._bar: Any = None

    def run(self, source: PoolSource, options: CallOptions, shared: Packer, *, progress: bool) -> Any:
        """`shared` is from `options.share`."""
        with contextlib.ExitStack() as stack:
            stack.callback(scratch.remove_all, self)
            stack.callback(shared.release)
            if not len(self._grid):
                dtype = self._image.dtype if self._joiner is None else np.uint32
                return np.empty(self._grid.shape, dtype) if self._is_new else self._out
            remote = options.pool.peer.remote
            if not self._is_new and stores.may_overlap(self._image, self._out):
                self._image = stores.copy_aside(self._image, self._grid, self)
            image, out = Store(self._image, remote=remote), Store(self._out, remote=remote)
            if progress:
                self._bar = stack.enter_context(bars.new_bar(options.call.function, len(self._grid)))
            make = functools.partial(self._tile_job, options, image, out)
            take = functools.partial(self._take_tile, image)
            error = TileWindow(options.pool, make, take, first_first=self._is_new).run(self._grid)
            self._image = image.array = None  # Windows cannot remove a file that is mapped
            try:
                if self._joiner is not None and not (error and self._is_new):
                    late = self._renumber(source, options, self._joiner)
                    error = error or late
                if error is not None:
                    raise error
                return self._out
            finally:
                error = late = None  # or its traceback would close a cycle around the arrays

    def _tile_job(self, options: CallOptions, image: Store, out: Store, tile: Tile) -> JobControl[Any]:
        source = image.refer(tile.seen)
        stored, rest = (None, []) if self._is_new else out.divide(tile.core)
        borders = None
        if self._joiner is not None:
            borders = {key: tile.inside(box) for key, box in self._grid.borders(tile).items()}
        written = tile.inside(stored.box) if stored else ()
        order = TileOrder(
            self._name, source, tile.inside(tile.core), stored, written, [*map(tile.inside, rest)], borders
        )
        values, names = [None if source else image.read(tile.seen), order], [*options.names_for([0]), None]
        return options.job_of(
            lambda packer: packer.pack(values, ("the tile", "its place"), names), Job, options.call
        )

    def _take_tile(self, image: Store, tile: Tile, result: Any) -> bool:
        if result is None:
            image.keep_to_host()
            return False
        parts, labels = result
        if self._out is None:
            self._out = np.empty(self._grid.shape, parts[0][1].dtype if labels is None else labels.dtype)
        if labels is not None:
            self._make_room(len(labels.firsts))
        dtype = np.dtype(self._out.dtype)
        for box, part in parts:
            self._out[slices(tile.outside(box))] = fitted(part, dtype, may_round=not self._is_new)
        if self._joiner is not None:
            self._joiner.add(tile, labels)
        if self._bar is not None:
            self._bar.update()
        return True

    def _make_room(self, count: int) -> bool:
        """Widen a new array until it can number so many objects. Say whether `out` can."""
        if self._is_new and count > np.iinfo(self._out.dtype).max:
            self._out = self._out.astype(np.promote_types(self._out.dtype, np.min_scalar_type(count)))
        return count <= np.iinfo(self._out.dtype).max

    def _renumber(self, source: PoolSource, first: CallOptions, joiner: LabelJoiner) -> BaseException | None:
        count = joiner.finish()
        if not self._make_room(count):
            return ValueError(
                f"map_tiles: there are {count:,} objects, which out's {self._out.dtype} cannot number. It "
                f"now holds each tile's own numbers. Run it again with an out of {np.min_scalar_type(count)}."
            )
        out = Store(self._out, remote=first.pool.peer.remote)
        if first.pool.closing.is_set:
            out.keep_to_host()  # rather than launch again

        def here(boxes: list[Box], tile: Tile) -> None:
            numbers = joiner.numbers_for(tile).astype(out.array.dtype)
            for box in boxes:
                out.array[slices(box)] = numbers[out.array[slices(box)]]

        def make(tile: Tile) -> JobControl[Any] | None:
            stored, rest = out.divide(tile.core)
            here(rest, tile)
            if stored is None:
                return None
            # Never retried, since the numbers may have been replaced already.
            options = CallOptions(source, "call", in_worker.__name__, in_worker.renumber.__name__)
            boxes[tile] = stored.box
            return options.job((stored, joiner.numbers_for(tile).astype(out.array.dtype)))

        def take(tile: Tile, is_done: bool) -> bool:
            box = boxes.pop(tile)
            if not is_done:
                here([box], tile)
            return True

        boxes: dict[Tile, Box] = {}
        return TileWindow(first.pool, make, take).run(filter(joiner.has_objects, self._grid))

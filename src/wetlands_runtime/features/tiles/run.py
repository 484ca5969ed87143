"""One `map_tiles`. The host reads and writes only what workers cannot, and only on the thread of `run`.

Labels take two passes. In the first, each tile's own numbers go into `out`. In the second they are replaced.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
from typing import Any, Callable

import numpy as np

from .. import progress as bars
from . import images
from .aliasing import Footprint, are_one
from .axes import Axes
from .boxes import Box
from .grid import Tile
from .jobs import TileJobs
from .labels import LabelJoiner
from .orders import TileAnswer, TileOrder
from .outputs import ArrayOutput, ListOutput
from .sources import ImageSource
from .tiling import Tiling


class TiledRun:
    """The images, their tiles and where the results go. Making one checks those, and starts nothing.

    Attributes:
        count: How many tiles are to run.
    """

    def __init__(
        self,
        image: Any,
        tile: Any,
        overlap: Any,
        out: Any,
        labels: bool,
        progress: bool,
        axes: Any,
        scale: Any,
        pad: Any,
        where: Any,
    ) -> None:
        self._sources = [ImageSource(each, name) for name, each in _named("image", image)]
        outs = _named("out", out)
        listed = None if out is None else [each is list for _, each in outs]
        named = Axes(axes, [source.shape for source in self._sources], listed)
        self._are_several = isinstance(out, tuple) or len(named.results) > 1
        if out is None and self._are_several:
            outs = _named("out", (None,) * len(named.results))
        tiling = self._tiling = Tiling(named, tile, overlap, scale, pad)
        self._outputs = [
            ListOutput() if names is None else ArrayOutput(each, name, names, tiling)
            for (name, each), names in zip(outs, named.results)
        ]
        self._arrays = [output for output in self._outputs if isinstance(output, ArrayOutput)]
        for one, other in itertools.combinations((each for each in self._arrays if not each.is_new), 2):
            if are_one(one.array, other.array):
                raise ValueError(f"map_tiles: {one.name} and {other.name} overlap. Give each result its own.")
        self._labels = self._labels_output() if labels else None
        if where is not None:
            tiling.keep(where)
        self.count = len(tiling)
        for output in () if self.count else self._arrays:
            output.leave_empty(
                np.uint32 if output is self._labels else images.dtype_of(self._sources[0].array)
            )
        self._joiner = LabelJoiner()
        self._has_bar = progress
        self._name = os.urandom(8).hex()

    @property
    def image_count(self) -> int:
        return len(self._sources)

    def run(self, jobs: TileJobs, on_tile: Callable[[], object] | None = None) -> Any:
        """Do all tiles, close `jobs`, and return the results. `on_tile` is called after each tile."""
        with contextlib.closing(jobs):
            error = self._do_tiles(jobs, on_tile) if self.count else None
            try:
                is_lost = error is not None or jobs.is_canceled
                if self.count and self._labels is not None and not (is_lost and self._labels.is_new):
                    late = self._renumber(jobs, self._labels)
                    error = error or late
                if error is not None:
                    raise error
            finally:
                error = late = None  # or its traceback would close a cycle around the arrays
        values = tuple(output.value for output in self._outputs)
        return values if self._are_several else values[0]

    def _labels_output(self) -> ArrayOutput:
        first = self._outputs[0]
        if not isinstance(first, ArrayOutput):
            raise ValueError(
                "map_tiles: labels=True joins the first result, and out puts that into a list. Give an array "
                "or None for it, as in out=(None, list)."
            )
        if not first.is_new and first.dtype.kind not in "iu":
            raise ValueError(
                f"map_tiles: {first.name} is {first.dtype}, and labels need an integer dtype, such as uint32."
            )
        self._tiling.require_overlap()
        return first

    def _do_tiles(self, jobs: TileJobs, on_tile: Callable[[], object] | None) -> BaseException | None:
        tiling, listeners = self._tiling, [on_tile] if on_tile else []
        written = [Footprint(output.array) for output in self._arrays if not output.is_new]
        with contextlib.ExitStack() as stack:
            for number, source in enumerate(self._sources):
                stack.enter_context(source.cut_by(tiling.grid, tiling.image_axes(number), tiling.pad))
                if any(out.may_change(Footprint(source.array)) for out in written):
                    source.copy_aside(tiling, lambda: jobs.is_canceled)
                source.offer_to_workers(remote=jobs.is_remote)
            for output in self._arrays:
                output.offer_to_workers(remote=jobs.is_remote)
            if self._has_bar:
                listeners.append(stack.enter_context(bars.new_bar(jobs.name, self.count)).update)
            make, take = functools.partial(self._values_for, jobs), functools.partial(self._take, listeners)
            # A new array takes its dtype from the first tile, whichever tile finishes first.
            return jobs.run_tiles(tiling, make, take, first_first=any(each.is_new for each in self._arrays))

    def _values_for(self, jobs: TileJobs, tile: Tile) -> list[Any]:
        """What `worker.run` gets."""
        stored = [source.stored(tile) for source in self._sources]
        pixels = [None if place else source.read(tile) for source, place in zip(self._sources, stored)]
        results = [
            output.order(tile, labels=output is self._labels) if isinstance(output, ArrayOutput) else None
            for output in self._outputs
        ]
        return [*pixels, TileOrder(self._name, tile.place, stored, results, self._are_several, jobs.passed)]

    def _take(self, listeners: list[Callable[[], object]], tile: Tile, answer: TileAnswer) -> bool:
        """Put a tile's results in their places. False if the tile must run again, read by the host."""
        if answer.unread is not None:
            self._sources[answer.unread].keep_to_host()
            return False
        labels, writes = answer.labels, []
        for output, result in zip(self._outputs, answer.results):
            if isinstance(output, ListOutput):
                output.take(tile, result)
                continue
            if labels is not None and output is self._labels:
                output.prepare(result, labels.dtype)
                output.can_number(len(labels.firsts))
            else:
                output.prepare(result)
            writes += [(output, *part) for part in output.fit(result)]
        for output, box, pixels in writes:
            output.write(box, pixels)
        if labels is not None and self._labels is not None:
            self._joiner.add(tile.number, self._labels.core_of(tile), self._labels.shape, labels)
        for listener in listeners:
            listener()
        return True

    def _renumber(self, jobs: TileJobs, out: ArrayOutput) -> BaseException | None:
        joiner = self._joiner
        count = joiner.finish()
        if not out.can_number(count):
            return ValueError(
                f"map_tiles: there are {count:,} objects, which out's {out.dtype} cannot number. It now "
                f"holds each tile's own numbers. Run it again with an out of {np.min_scalar_type(count)}."
            )
        for tile in jobs.lost_tiles():  # their own numbers would pass for those of other objects
            if (stored := out.divide(tile)[0]) is not None:
                out.write(stored.box, np.zeros([stop - start for start, stop in stored.box], out.dtype))
        if jobs.is_closing:
            out.keep_to_host()  # rather than launch again

        def here(boxes: list[Box], tile: Tile) -> Any:
            numbers = joiner.numbers_for(tile.number).astype(out.dtype)
            for box in boxes:
                out.write(box, numbers[out.read(box)])
            return numbers

        def make(tile: Tile) -> list[Any] | None:
            stored, rest = out.divide(tile)
            numbers = here(rest, tile)
            return None if stored is None else [stored, numbers]

        def take(tile: Tile, is_done: bool) -> bool:
            stored, _ = out.divide(tile)
            if stored is not None and not is_done:
                here([stored.box], tile)
            return True

        return jobs.renumber((tile for tile in self._tiling if joiner.has_objects(tile.number)), make, take)


def _named(name: str, value: Any) -> list[tuple[str, Any]]:
    """The entries of an argument that may be a tuple, each with what the caller's code calls it."""
    if not isinstance(value, tuple):
        return [(name, value)]
    if not value:
        raise ValueError(f"map_tiles: {name} is an empty tuple. Give at least one.")
    return [(f"{name}[{number}]", each) for number, each in enumerate(value)]

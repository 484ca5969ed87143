"""The methods of `Environment` that work on an image tile by tile."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Optional, Union

from ..calls.options import CallOptions, PoolSource, Transfer
from ..calls.target import ModulePath, target_of
from .advice import takes_names

if TYPE_CHECKING:
    from ..features.residents.resident import Resident
    from ..tasks.task import Task

Sizes = Union[int, Sequence[Optional[int]], Mapping[str, Optional[int]], None]
Scale = Union[float, Sequence[Optional[float]], Mapping[str, float]]


class TileMethods:
    """The base of `Environment` that calls one function on each tile of an image."""

    _launcher: PoolSource

    @takes_names
    def map_tiles(
        self,
        module_path: ModulePath | Resident,
        function: str,
        image: Any,
        tile: Sizes,
        overlap: Sizes = 0,
        out: Any = None,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        labels: bool = False,
        progress: bool = False,
        axes: str | None = None,
        scale: Scale = 1,
        pad: str | None = None,
        where: Any = None,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
    ) -> Any:
        """Call `function(piece, *args, **kwargs)` on each tile of an image, and put the results together.

        A function that has a parameter `place` with no default also gets the tile's `TilePlace`.

        Args:
            module_path: The path of a file, the name of a module, or a resident.
            function: The name of the function in it.
            image: An array, a memmap, a zarr array, or anything else that has a shape and can be sliced.
                With a tuple of images, the function takes a tile of each.
            tile: A tile's size without its overlap. Give one number for every axis that can be cut, a
                sequence for the first image's axes, or a dict by letter. None is the whole axis.
            overlap: How far the function sees past each side of a tile, in the same forms as `tile`. The
                overlap is trimmed from the result.
            out: The array to write to. By default it is a new array with the dtype of the first result.
                `list` collects `(place, result)` for each tile. A tuple has an entry for each of several
                results.
            args: The arguments that follow the tiles in each call. They are sent only once.
            kwargs: The keyword arguments of each call.
            labels: Whether the first result is a label image. Objects that cross tiles are then joined,
                and numbered from 1.
            progress: Whether to draw a bar that counts tiles.
            axes: The axes of each image and each result, written as for `np.einsum`: `"yxc->yx"` takes RGB
                and gives one plane. By default, all have the same axes.
            scale: How much larger the result is than the image, in the same forms as `tile`. It is a whole
                number, or one over a whole number.
            pad: A mode of `np.pad`, such as `"reflect"`. Every tile then has the same size, and its result
                may lack a margin of up to the overlap on both sides.
            where: A mask over the axes that can be cut, at any resolution. A tile is left out if the mask
                is false all over the tile, not counting its overlap.
            transfer: The name of a strategy for the arguments, or a dict of names by position or keyword.
            result_transfer: The name of a strategy for the results.
            retries: How often a tile runs again if its worker dies. `launch` sets the default.

        Returns:
            `out`, or the new array or list. With several results, a tuple of those.

        Raises:
            ExecutionException: A tile failed. The tiles that had finished are in `out`.
        """
        from ..features.tiles.jobs import TileJobs
        from ..features.tiles.run import TiledRun  # which imports NumPy

        run = TiledRun(image, tile, overlap, out, labels, progress, axes, scale, pad, where)
        options = CallOptions(
            self._launcher, target_of(module_path, function), transfer, result_transfer, retries
        )
        return run.run(TileJobs(options, run.image_count, args, kwargs))

    @takes_names
    def submit_tiles(
        self,
        module_path: ModulePath | Resident,
        function: str,
        image: Any,
        tile: Sizes,
        overlap: Sizes = 0,
        out: Any = None,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        labels: bool = False,
        progress: bool = False,
        axes: str | None = None,
        scale: Scale = 1,
        pad: str | None = None,
        where: Any = None,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
    ) -> Task[Any]:
        """Start a `map_tiles` with the same arguments, and return a task whose result is what it returns.

        The task's `current` counts the finished tiles, and its `maximum` is the number of tiles to run.
        Cancelling the task starts no more tiles, and leaves the finished tiles in `out`.

        Bad arguments raise at once, and `args`, `kwargs` and `where` have been read when this method
        returns. The images are read later, on another thread, so leave them and `out` as they are until the
        task has finished.
        """
        from ..features.tiles.jobs import TileJobs
        from ..features.tiles.run import TiledRun
        from ..features.tiles.task import submit

        run = TiledRun(image, tile, overlap, out, labels, progress, axes, scale, pad, where)
        options = CallOptions(
            self._launcher, target_of(module_path, function), transfer, result_transfer, retries
        )
        return submit(run, TileJobs(options, run.image_count, args, kwargs))

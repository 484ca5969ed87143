"""The methods of `Environment` that work on an image tile by tile."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..calls.options import CallOptions, PoolSource, Target, Transfer, target_of


class TileMethods:
    """The base of `Environment` that calls one function on each tile of an image."""

    _launcher: PoolSource

    def map_tiles(
        self,
        module_path: Target,
        function: str,
        image: Any,
        tile: int | Sequence[int | None] | None,
        overlap: int | Sequence[int | None] | None = 0,
        out: Any = None,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        labels: bool = False,
        progress: bool = False,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
    ) -> Any:
        """Call `function(piece, *args, **kwargs)` on each tile of an image, and return the results as one.

        Args:
            image: An array, a memmap, a zarr array, or anything else that has a shape and can be sliced.
            tile: A tile's size without its overlap: one number, or one for each axis. None is the whole axis.
            overlap: How far the function sees past each side. It returns that shape, and we trim it.
            out: Where to write. By default, a new array with the dtype of the first tile's result.
            labels: The results are label images. Objects that cross tiles are joined, and numbered from 1.

        Raises:
            ExecutionException: A tile failed. Those that had finished are in `out`.
        """
        from ..features.tiles.run import TiledRun  # which imports NumPy

        run = TiledRun(image, tile, overlap, out, labels=bool(labels))
        options = CallOptions(
            self._launcher, "tile", target_of(module_path), function, transfer, result_transfer, retries
        )
        return run.run(self._launcher, options, options.share(args, kwargs), progress=progress)

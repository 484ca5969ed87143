"""What a function is told about the tile that it works on. Importing this loads no NumPy."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class TilePlace:
    """Where a tile lies. A function of `map_tiles` gets it by having a parameter `place` with no default.

    Attributes:
        index: The tile's number, counted from 0 with the last axis fastest. Tiles that `where` leaves out
            are counted too.
        core: The part of the image that the tile gives the result for, as a slice for each axis of the
            first image.
        seen: The part that the function receives, which is the core with its overlap. With `pad` it can
            reach outside the image, and a negative start then lies before the image's first pixel.
    """

    index: int
    core: tuple[slice, ...] = field(hash=False)  # slices have no hash before Python 3.12
    seen: tuple[slice, ...] = field(hash=False)

"""What the host tells a worker about a tile, and what the worker answers.

The boxes of a result count in the pixels of the whole result. An axis whose length no result has shown yet
stops at `UNKNOWN`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from .boxes import Box
from .padding import Padding
from .place import TilePlace


class StoredBox(NamedTuple):
    """A box of a zarr array or of a memmap, which a worker opens by itself."""

    reference: dict[str, Any]
    box: Box


class Border(NamedTuple):
    """The pixels around the seam between a tile and a neighbour.

    Attributes:
        sides: For each axis, whether the neighbour lies before the tile (-1), beside it (0) or after it (1).
    """

    sides: tuple[int, ...]
    box: Box


class ResultOrder(NamedTuple):
    """What to do with one array that the function returns.

    Attributes:
        seen: Where it lies, with its overlap.
        core: What is left of it after trimming.
        margins: For each axis, how much it may lack on both sides.
        stored: The part of the core that the worker writes, if there is any.
        returned: The parts of the core that go back to the host.
        borders: For labels, the border with each neighbour, by the neighbour's number.
    """

    seen: Box
    core: Box
    margins: tuple[int, ...]
    stored: StoredBox | None
    returned: list[Box]
    borders: dict[int, Border] | None


class TileOrder(NamedTuple):
    """What to do with one tile.

    Attributes:
        run: A name for the call of `map_tiles`, under which a worker may keep a file open.
        sources: For each image, where to read its tile. None if the tile comes with the order.
        results: None stands for a result that goes into a list.
        are_several: Whether the function returns its results as a tuple.
        passed: How many arguments the function gets by position, and the keywords that it gets.
    """

    run: str
    place: TilePlace
    sources: list[tuple[StoredBox, Padding] | None]
    results: list[ResultOrder | None]
    are_several: bool
    passed: tuple[int, list[str]]


class BorderRuns(NamedTuple):
    """A tile's labels in a border, as runs of equal numbers. The axes that cross the seam come first."""

    border: Border
    starts: Any
    numbers: Any


class TileLabels(NamedTuple):
    """A tile's objects, numbered from 1. Those that have a pixel in its core come first.

    Attributes:
        firsts: For each object in the core, its first pixel's place in the flattened core.
        borders: By the neighbour's number.
        apart: The pairs of objects that touch in the core and both reach a border, as two rows.
        dtype: The dtype of the function's result.
    """

    firsts: Any
    borders: dict[int, BorderRuns]
    apart: Any
    dtype: str


class TileAnswer(NamedTuple):
    """What a worker returns for a tile.

    Attributes:
        results: For an array, the boxes that the host must write, each with its pixels. For a list, the
            function's value.
        unread: The number of an image that the worker could not read. The function has then not run.
    """

    results: list[Any]
    labels: TileLabels | None = None
    unread: int | None = None

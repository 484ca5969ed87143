"""One tile, on the worker's side: read it, call the function, trim, and write what is this worker's to write.

A worker that cannot open a store, because it lacks the library or the disk, leaves that part to the host.
"""

from __future__ import annotations

import functools
import inspect
import os
import sys
from collections.abc import Sequence
from typing import Any, Callable

import numpy as np

from wetlands_transfer import TransferError
from wetlands_transfer.engine import memmaps, zarr_arrays

from ...worker.running_task import RunningTask
from .boxes import UNKNOWN, Box, part_of, slices
from .numbering import numbered
from .orders import Border, ResultOrder, StoredBox, TileAnswer, TileOrder
from .padding import Padding
from .results import each_result, fitted, placed


class _OpenTiffs:
    """The TIFF images of the last call of `map_tiles`. They are kept because opening one lists its pages."""

    def __init__(self) -> None:
        self._run = ""
        self._arrays: dict[int, Any] = {}  # by the image's number

    def array(self, run: str, number: int, reference: dict[str, Any]) -> Any:
        if run != self._run:
            self.close()
            self._run = run
        if number not in self._arrays:
            self._arrays[number] = zarr_arrays.follow(reference)
        return self._arrays[number]

    def close(self) -> None:
        while self._arrays:
            zarr_arrays.innermost_store(self._arrays.popitem()[1]).close()


def run(task: RunningTask, blobs: Sequence[Any]) -> TileAnswer:
    """The kind of call that does one tile."""
    function, values = task.open(blobs)

    def call(*tiles: Any, **extra: Any) -> Any:
        result = task.invoke(function, [*tiles], extra)
        task.check_result(result)
        if task.is_canceled:  # what it has returned is half done, and must not be written
            raise RuntimeError(f"{task.call.name} was canceled.")
        return result

    return _run_tile(values, function, call, task.worker.kept(_OpenTiffs))


def _run_tile(
    values: list[Any], function: Callable[..., Any], call: Callable[..., Any], tiffs: _OpenTiffs
) -> TileAnswer:
    """Do one tile.

    Args:
        values: For each image its tile, or None if the order says where to read it; then the order.
        function: The user's function, which is only looked at.
        call: Calls the function with these arguments and keywords, and with the caller's own.
    """
    order: TileOrder = values[-1]
    tiles = values[:-1]
    for number, source in enumerate(order.sources):
        if source is not None:
            try:
                tiles[number] = _read(*source, functools.partial(tiffs.array, order.run, number))
            except Exception:  # if the data is at fault, the host will meet that too
                return TileAnswer([], unread=number)
    shape = tiles[0].shape
    tiles = [tile if tile.flags.writeable else tile.copy() for tile in tiles]
    by_position, by_keyword = _place_arguments(function, order)
    results = each_result(call(*tiles, *by_position, **by_keyword), order)
    del tiles
    labels, writes = None, []
    for number, wanted in enumerate(order.results):
        if wanted is not None:
            name = f" as result {number}" if order.are_several else ""
            array, place = placed(results[number], wanted, shape, name)
            core = _known(wanted.core, place)
            if wanted.borders is not None:
                borders = {
                    key: _within(border, core, place, wanted) for key, border in wanted.borders.items()
                }
                (array, labels), place = numbered(array, place, core, borders), core
            target = wanted.stored and _open_for_writing(wanted.stored)
            if wanted.stored and target:
                boxes, dtype = (wanted.stored.box, *wanted.returned), target[0].dtype
                parts = [(box, fitted(part_of(array, box, place), dtype)) for box in boxes]
                writes.append((*target, parts.pop(0)[1]))
            else:
                parts = [(core, part_of(array, core, place))]
            results[number] = parts
    for out, index, pixels in writes:  # only now, so that a tile that is refused has written nothing
        _spared_the_search(out, pixels)[index] = pixels
    return TileAnswer(results, labels)


def renumber(out: StoredBox, numbers: Any) -> bool:
    """Replace each stored label by the number at its position. False if the store is out of reach."""
    target = _open_for_writing(out)
    if target:
        array, where = target
        array[where] = numbers[array[where]]
    return bool(target)


def _place_arguments(function: Callable[..., Any], order: TileOrder) -> tuple[list[Any], dict[str, Any]]:
    """The tile's place, if the function has a `place` with no default, which the caller has not passed."""
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        import annotationlib

        options["annotation_format"] = annotationlib.Format.FORWARDREF  # they may name what is not imported
    try:
        parameters = inspect.signature(function, **options).parameters
    except (TypeError, ValueError):  # native functions may have no signature
        return [], {}
    place, (count, keywords) = parameters.get("place"), order.passed
    if place is None or place.default is not place.empty or "place" in keywords:
        return [], {}
    position = list(parameters).index("place")
    if place.kind is place.KEYWORD_ONLY or (place.kind is place.POSITIONAL_OR_KEYWORD and position >= count):
        return [], {"place": order.place}
    follows_tiles = place.kind is place.POSITIONAL_ONLY and position == count == len(order.sources)
    return [order.place] * follows_tiles, {}


def _known(box: Box, place: Box) -> Box:
    """The box, with the result's own length along the axes that only the result has."""
    return tuple(whole if span[1] == UNKNOWN else span for span, whole in zip(box, place))


def _within(border: Border, core: Box, place: Box, order: ResultOrder) -> Border:
    """The part of a border that both tiles have a result for, if the results lack a margin."""
    box = list(_known(border.box, place))
    for axis, side in enumerate(border.sides):
        lack = place[axis][0] - order.seen[axis][0]
        if side and lack:
            seam, reach = core[axis][side > 0], order.margins[axis] - lack
            if not reach:
                raise ValueError(
                    "the function's result lacks the whole overlap, and labels=True joins objects where "
                    "the results of tiles overlap. Give a larger overlap."
                )
            box[axis] = max(box[axis][0], seam - reach), min(box[axis][1], seam + reach)
    return Border(border.sides, tuple(box))


def _read(source: StoredBox, padding: Padding, open_tiff: Callable[[Any], Any]) -> Any:
    reference = source.reference
    if "memmap" in reference:
        return padding.read(lambda box: np.array(memmaps.follow(memmaps.part(reference, box))), source.box)
    array = open_tiff(reference) if reference.get("tiff") else zarr_arrays.follow(reference)
    return padding.read(lambda box: np.asarray(array[slices(box)]), source.box)


def _spared_the_search(out: Any, pixels: Any) -> Any:
    """The array to write whole chunks to. zarr 3 compares every pixel with the fill value, to leave out
    empty chunks. That is needless if the first pixel of each chunk differs.
    """
    if not hasattr(out, "with_config") or pixels.dtype.kind not in "iuf" or out.fill_value is None:
        return out
    firsts = pixels[tuple(slice(None, None, step) for step in out.chunks)]
    has_no_empty_chunk = np.all((firsts != out.fill_value) & (firsts == firsts))
    return out.with_config({"write_empty_chunks": True}) if has_no_empty_chunk else out


def _open_for_writing(out: StoredBox) -> tuple[Any, Any] | None:
    """An array, and the index of the box in it."""
    try:
        if "memmap" not in out.reference:
            return zarr_arrays.follow(out.reference), slices(out.box)
        reference = memmaps.part(out.reference, out.box)
        view = memmaps.follow(reference)
        with open(reference["memmap"], "r+b") as file:
            if os.fstat(file.fileno()).st_ino != reference["inode"]:
                return None
            whole = np.memmap(file, np.uint8, "r+")
        return np.ndarray(view.shape, view.dtype, whole, reference["offset"], view.strides), ...
    except (TransferError, ImportError, OSError):
        return None

"""A box of a padded image, read without padding the whole image.

`np.pad` extends one axis after the other, each time from what the earlier axes have given. So does this
module, and therefore the corners come out as they would there.
"""

from __future__ import annotations

from typing import Any, Callable, NamedTuple

import numpy as np

from .boxes import Box, Span, with_span

_REPEATING = ("reflect", "symmetric", "edge", "wrap")  # each added pixel is a copy of one in the image
_STATISTICS = ("maximum", "mean", "median", "minimum")  # of a whole line through the image
MODES = (*_REPEATING, "constant", "linear_ramp", *_STATISTICS, "empty")

Read = Callable[[Box], Any]


class Padding(NamedTuple):
    """The padding of one image.

    Attributes:
        mode: A mode of `np.pad`. None if no box reaches outside the image.
        widths: For each axis, how much is added before it and after it.
    """

    mode: str | None
    shape: tuple[int, ...]
    widths: tuple[Span, ...]

    def read(self, read: Read, box: Box) -> Any:
        """The pixels of a box that may reach outside the image. `read` is asked only for boxes inside."""
        return self._padded(read, box, len(box) - 1)

    def needed(self, axis: int, span: Span) -> list[Span]:
        """The stretches of an axis that are read for a span of it."""
        size = self.shape[axis]
        if span[0] >= 0 and span[1] <= size:
            return [span]
        if self.mode in _REPEATING:
            places = np.unique(self._origins(axis, span))
            stretches = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
            return [(int(each[0]), int(each[-1]) + 1) for each in stretches]
        return [(0, size) if self.mode in _STATISTICS else (max(span[0], 0), min(span[1], size))]

    def _padded(self, read: Read, box: Box, axis: int) -> Any:
        """A box that lies inside the image along every axis after this one."""
        if axis < 0:
            return read(box)
        (start, stop), size = box[axis], self.shape[axis]
        if start >= 0 and stop <= size:
            return self._padded(read, box, axis - 1)

        def along(span: Span) -> Any:
            part = self._padded(read, with_span(box, axis, span), axis - 1)
            if np.ma.is_masked(part):
                raise ValueError("the image is a masked array, and pad would lose its mask. Fill it first.")
            return np.asarray(part)

        if self.mode in _REPEATING:
            pixels = _joined([along(span) for span in self.needed(axis, box[axis])], axis)
            return pixels.take(np.unique(self._origins(axis, box[axis]), return_inverse=True)[1], axis)
        inside = along((max(start, 0), min(stop, size)))
        before, after = max(-start, 0), max(stop - size, 0)
        if self.mode in _STATISTICS:
            line = self._statistic(read, box, axis)
            return _joined([line.repeat(before, axis), inside, line.repeat(after, axis)], axis)
        if self.mode == "linear_ramp":  # its slope depends on the full width
            widths = self.widths[axis]
            ramped = _pad_axis(inside, axis, widths, self.mode)
            return ramped.take(np.arange(stop - start) + widths[0] - before, axis)
        return _pad_axis(inside, axis, (before, after), "constant")

    def _statistic(self, read: Read, box: Box, axis: int) -> Any:
        """The one plane that pads an axis, worked out from the whole length of that axis.

        In a corner the lines are statistics themselves. They are read a tile's length at a time, or else
        the whole image would be in memory at once.
        """
        size, step = self.shape[axis], box[axis][1] - box[axis][0]
        spans = [(start, min(start + step, size)) for start in range(0, size, step)]
        lines = _joined([self._padded(read, with_span(box, axis, span), axis - 1) for span in spans], axis)
        return _pad_axis(lines, axis, (1, 0), self.mode).take([0], axis)

    def _origins(self, axis: int, span: Span) -> Any:
        """For each pixel of a span, the pixel of the image that it is a copy of."""
        places, size = np.arange(*span), self.shape[axis]
        if self.mode == "edge" or size == 1:
            return places.clip(0, size - 1)
        if self.mode == "wrap":
            return places % size
        repeats_edge = self.mode == "symmetric"
        period = 2 * size if repeats_edge else 2 * size - 2
        places %= period
        return np.where(places < size, places, period - repeats_edge - places)


def _joined(parts: list[Any], axis: int) -> Any:
    """The conversion brings back a byte order that joining drops."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis).astype(parts[0].dtype, copy=False)


def _pad_axis(array: Any, axis: int, widths: Span, mode: Any) -> Any:
    return np.pad(array, [widths if each == axis else (0, 0) for each in range(array.ndim)], mode)

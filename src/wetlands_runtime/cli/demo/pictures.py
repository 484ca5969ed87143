"""The demo's pictures: the user's image as one grey plane, and the result beside it."""

from __future__ import annotations

import colorsys
from pathlib import Path
from typing import Any

import numpy as np

from . import tasks

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_GAP = 8


class BadImageError(OSError):
    """The error for a file that is not an image that the demo can segment."""


class MissingCodecError(BadImageError):
    """The error for a TIFF whose compression tifffile reads only with the imagecodecs package."""


def read_plane(path: Path) -> Any:
    """The image as a 2-D array. Colours are averaged, and a stack is projected by its maximum."""
    import imageio.v3 as iio

    with path.open("rb") as file:
        is_tiff = file.read(4) in _TIFF_MARKS
    try:
        if is_tiff:
            image, axes = tasks.read_tiff(str(path))
        else:
            image = iio.imread(path.read_bytes(), index=0, plugin="pillow")
            axes = "YXS"[: image.ndim]
    except Exception as error:  # each codec has errors of its own
        kind = MissingCodecError if is_tiff and "imagecodecs" in str(error) else BadImageError
        raise kind(f"cannot read {path}: {error}. Give a TIFF or a PNG.") from error
    return as_plane(path, image, axes)


def as_plane(path: Path, image: Any, axes: str) -> Any:
    """See `read_plane`. The axes are named as by tifffile."""
    if "S" in axes:
        samples = np.moveaxis(image, axes.index("S"), -1)
        image = samples[..., : 3 if samples.shape[-1] >= 3 else 1].mean(axis=-1, dtype=np.float32)  # no alpha
    if image.ndim < 2 or min(image.shape[-2:]) < 2 or image.dtype.kind not in "buif":
        raise BadImageError(
            f"{path} holds {image.dtype} of shape {image.shape}. Give a grey or colour image."
        )
    plane = np.fmax.reduce(image.reshape(-1, *image.shape[-2:]))
    return np.nan_to_num(plane, posinf=0, neginf=0)


def save_result(path: Path, image: Any, labels: Any, outlines: Any) -> None:
    """Save the image, and to its right the same with each object tinted and outlined."""
    import imageio.v3 as iio

    values = image.astype(np.float32)
    low, high = np.percentile(values, (0.1, 99.9))
    grey = np.clip((values - low) / ((high - low) or 1), 0, 1)[..., None].repeat(3, axis=-1)
    # Steps of the golden ratio keep the hues of neighbouring labels far apart.
    palette = np.array([colorsys.hsv_to_rgb(step * 0.618 % 1, 0.9, 1) for step in range(256)])
    marked = grey.copy()
    inside = labels > 0
    marked[inside] = 0.6 * grey[inside] + 0.4 * palette[labels[inside] % len(palette)]
    marked[outlines] = (1, 1, 0)
    picture = np.hstack([grey, np.ones((len(grey), _GAP, 3), np.float32), marked])
    path.write_bytes(iio.imwrite("<bytes>", (picture * 255).round().astype(np.uint8), extension=".png"))

"""Pixels as TIFF and PNG files.

Each format says what it `holds`, and gives those pixels back exactly, though perhaps in another byte
order and without their axes of length 1. `traits` is None unless the pixels are those of a PIL image.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, BinaryIO

from .files import reserve

if TYPE_CHECKING:
    from ...arrays import Array, Layout
    from ...values.pil_images import Traits

_CLASSIC_TIFF_BYTES = (1 << 32) - (1 << 25)  # offsets have 32 bits; the rest is left for metadata
_PAGE_BYTES = 512  # more than the directory of one page takes


class Tiff:
    """The TIFF format, through tifffile."""

    suffix = ".tif"
    library = "tifffile"
    # For each PIL mode that TIFF has a meaning for: the photometric interpretation, and the extra samples.
    modes: dict[str, tuple[str, tuple[str, ...]]] = {  # noqa: RUF012
        **dict.fromkeys(("1", "L", "I", "F", "I;16", "I;16L", "I;16B"), ("minisblack", ())),
        "LA": ("minisblack", ("unassalpha",)),
        "P": ("palette", ()),
        "RGB": ("rgb", ()),
        "RGBA": ("rgb", ("unassalpha",)),
        "RGBa": ("rgb", ("assocalpha",)),
        "RGBX": ("rgb", ("unspecified",)),
        "CMYK": ("separated", ()),
        "YCbCr": ("ycbcr", ()),
        "LAB": ("cielab", ()),
    }

    def holds(self, layout: Layout) -> bool:
        numeric = layout.dtype.kind in "biufc" and layout.dtype.char not in "gG"
        return numeric and layout.shape != () and all(0 < length < 1 << 32 for length in layout.shape)

    def write(self, file: BinaryIO, pixels: Array, traits: Traits | None) -> None:
        import numpy as np
        import tifffile

        pixels = np.atleast_2d(pixels)
        # Left to guess, tifffile would take any axis of length 3 or 4 for colours.
        samples = pixels.shape[-1] if pixels.ndim > 2 and pixels.shape[-1] <= 4 else 1
        samples = 1 if pixels.dtype.kind == "b" else samples
        options: dict[str, Any] = {"photometric": "minisblack"}
        if samples > 1:
            options["planarconfig"] = "contig"
        if traits is not None:
            options["photometric"], extra = self.modes[traits.mode]
            options["extrasamples"] = extra or None
            if traits.mode == "P":
                colours = np.frombuffer(traits.palette or b"", np.uint8)
                colours = colours.reshape(-1, len(traits.palette_mode) or 3)[:, :3]
                options["colormap"] = np.zeros((3, 256), np.uint16)
                options["colormap"][:, : len(colours)] = colours.T.astype(np.uint16) * 257
        elif samples > 2 and pixels.dtype.kind == "u" and pixels.itemsize <= 2:
            options["photometric"] = "rgb"
        pages = math.prod(pixels.shape[: -3 if samples > 1 or pixels.shape[-1] == 1 else -2])
        reserve(file, pixels.nbytes)
        tifffile.imwrite(
            file,
            pixels,
            byteorder=">" if pixels.dtype.str[0] == ">" else "<",
            bigtiff=pixels.nbytes + pages * _PAGE_BYTES > _CLASSIC_TIFF_BYTES,
            **options,
        )

    def read(self, file: BinaryIO, data: Array) -> Array:
        """Pixels that lie in one piece are a view of `data`, the file's contents."""
        import numpy as np
        import tifffile

        with tifffile.TiffFile(file) as tiff:
            series = tiff.series[0]
            dtype, offset = series.dtype.newbyteorder(tiff.byteorder), series.dataoffset
            is_as_stored = offset is not None and dtype.kind != "b" and offset % dtype.alignment == 0
            pixels: Array = np.ndarray(series.shape, dtype, data, offset) if is_as_stored else tiff.asarray()
        return pixels


class Png:
    """The PNG format, through Pillow, which is also what imageio reads and writes it with."""

    suffix = ".png"
    library = "PIL"
    modes = ("1", "L", "LA", "P", "RGB", "RGBA", "I;16")

    def holds(self, layout: Layout) -> bool:
        return self._picture_shape(layout.shape, layout.dtype.str[1:]) is not None

    def write(self, file: BinaryIO, pixels: Array, traits: Traits | None) -> None:
        import numpy as np
        from PIL import Image

        if traits is not None and traits.mode == "P":
            # For a short palette, Pillow would write fewer bits and so cut off the indices beyond it.
            mode = traits.palette_mode or "RGB"
            palette = (traits.palette or b"").ljust(256 * len(mode), b"\0")
            full = traits._replace(palette=palette, palette_mode=mode, info={})
            full.around(pixels.tobytes()).save(file, "PNG", compress_level=1)
            return
        shape = self._picture_shape(pixels.shape, pixels.dtype.str[1:])
        assert shape is not None
        pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("<")).reshape(shape)
        Image.fromarray(pixels).save(file, "PNG", compress_level=1)

    def read(self, file: BinaryIO, data: Array) -> Array:
        import numpy as np
        from PIL import PngImagePlugin

        # Image.open refuses large images as a guard against strangers' files. This one is ours.
        image = PngImagePlugin.PngImageFile(file)
        if image.mode == "1":
            return np.asarray(image).view(np.uint8).astype(bool)  # Pillow's True is the byte 255
        return np.array(image, np.uint16 if image.mode == "I" else None)  # before Pillow 10, 16 bits are I

    def _picture_shape(self, shape: tuple[int, ...], code: str) -> tuple[int, ...] | None:
        """Rows, columns and perhaps channels, once spare axes of length 1 are dropped."""
        if code not in ("b1", "u1", "u2") or not shape or not all(0 < n < 1 << 28 for n in shape):
            return None
        lengths = list(shape)
        coloured = code == "u1" and len(shape) > 2 and 2 <= shape[-1] <= 4
        while len(lengths) > 2 + coloured:
            if 1 not in lengths:
                return None
            lengths.pop(-1 if lengths[-1] == 1 else lengths.index(1))
        return (1, *lengths) if len(lengths) == 1 else tuple(lengths)


FORMATS: dict[str, Tiff | Png] = {"tiff": Tiff(), "png": Png()}

"""A PIL image as its pixels and its traits. Pillow's own pickles lose the alpha of a palette.

An image that was opened from a file arrives as a plain `PIL.Image.Image`.
"""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

from ..errors import TransferError


class Traits(NamedTuple):
    """A description of an image: all but its pixels."""

    mode: str
    size: tuple[int, int]
    palette: bytes | None
    palette_mode: str
    info: dict[Any, Any]

    @classmethod
    def of(cls, image: Any) -> Traits:
        image.load()
        palette_mode = image.palette.mode if image.mode in ("P", "PA") and image.palette else ""
        palette = bytes(image.getpalette(palette_mode)) if palette_mode else None
        return cls(image.mode, image.size, palette, palette_mode, dict(image.info))

    def around(self, pixels: Any) -> Any:
        """A new image, from what `tobytes` gave."""
        from PIL import Image

        # Older Pillow cannot decode an image that has no pixels.
        image = Image.frombytes(self.mode, self.size, pixels) if pixels else Image.new(self.mode, self.size)
        if self.palette is not None:
            image.putpalette(self.palette, self.palette_mode)
        image.info = dict(self.info)
        return image


def is_image(value: Any) -> bool:
    """Whether `value` is an image of one of Pillow's own classes. A user's subclass may hold more."""
    image_class = getattr(sys.modules.get("PIL.Image"), "Image", ())
    return isinstance(value, image_class) and type(value).__module__.startswith("PIL.")


def has_more_frames(image: Any) -> bool:
    return bool(getattr(image, "is_animated", False))


def reduce(value: Any) -> Any:
    if not is_image(value):
        return NotImplemented
    if has_more_frames(value):
        raise TransferError(
            "this image has several frames, and only the current one would arrive. "
            "Send image.copy() for that one, a list of such copies, or the file's path."
        )
    return _rebuild, (tuple(Traits.of(value)), value.tobytes())


def _rebuild(traits: tuple[Any, ...], pixels: bytes) -> Any:
    return Traits(*traits).around(pixels)

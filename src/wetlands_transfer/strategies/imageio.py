"""The "imageio" strategy.

A file reaches a decoder only after its size and checksum have matched, so a damaged one can neither
crash the decoder nor make it allocate what its header claims.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from ..arrays import Layout, check_payload, field, is_raw_array
from ..memory.room import check_room
from ..strategy import TransferHandle
from ..text import without_prefix
from ..values.pil_images import Traits, has_more_frames, is_image
from .disk import DiskStrategy, new_file, prepared
from .formats.checksums import checksum_on_threads
from .formats.files import contents, loading, open_ours
from .formats.image_files import FORMATS

if TYPE_CHECKING:
    from ..arrays import Array


class ImageIOTransfer(DiskStrategy):
    """The strategy that carries an array or a PIL image as a lossless file that other tools can open.

    Args:
        directory: Where to keep the files, in an owner-only folder. By default, the temporary folder.
        format: "tiff", which holds numeric arrays of any shape, or "png".
    """

    name = "imageio"

    def __init__(self, directory: str | os.PathLike[str] | None = None, format: str = "tiff") -> None:
        super().__init__(directory)
        spelled = without_prefix(str(format).lower(), ".")
        self.format = "tiff" if spelled == "tif" else spelled
        if self.format not in FORMATS:
            raise ValueError(
                f'ImageIOTransfer: format={format!r} is not one of its lossless formats, "tiff" and "png".'
            )

    def supports(self, value: Any) -> bool:
        if is_image(value):
            return value.mode in FORMATS[self.format].modes and all(value.size) and not has_more_frames(value)
        return is_raw_array(value) and FORMATS[self.format].holds(Layout.of(value))

    def receiver_needs(self, value: Any) -> tuple[str, ...]:
        return (FORMATS[self.format].library, "numpy", *(["PIL"] if is_image(value) else []))

    def prepare(self, value: Any) -> TransferHandle:
        return prepared(self, self._fill, value)

    def _fill(self, handle: TransferHandle, value: Any) -> None:
        import numpy as np

        traits = Traits.of(value) if is_image(value) else None
        pixels, image_format = np.asarray(value), FORMATS[self.format]
        if not pixels.flags.c_contiguous:
            check_room(pixels.nbytes)  # the encoder gathers them
        with new_file(self, handle, image_format.suffix, pixels.nbytes) as file:
            image_format.write(file, pixels, traits)
            file.flush()
            written = contents(file)
            checksum, size = checksum_on_threads(written), len(written)
        handle.resources["nbytes"] = pixels.nbytes
        handle.payload.update(
            format=self.format,
            size=size,
            checksum=checksum,
            layout=Layout.of(pixels).describe(),
            image=traits and tuple(traits),
        )

    def finalize(self, payload: dict[str, Any]) -> Any:
        check_payload(payload)
        path, layout = field(payload, "path", str), Layout.parse(payload.get("layout"))
        with loading(path):
            with open_ours(path, field(payload, "size", int)) as file:
                data = contents(file)
                if checksum_on_threads(data) != payload["checksum"]:
                    raise ValueError("it has changed since it was written")
                file.seek(0)
                check_room(layout.nbytes * (1 if layout.order == "C" else 2))  # files are in C order
                pixels = _as_laid_out(FORMATS[payload["format"]].read(file, data), layout)
            return pixels if payload["image"] is None else _as_image(pixels, Traits(*payload["image"]))


def _as_laid_out(pixels: Array, layout: Layout) -> Array:
    """Restore what an image file does not record: byte order, memory order and axes of length 1."""
    import numpy as np

    lengths = [[length for length in shape if length != 1] for shape in (pixels.shape, layout.shape)]
    if pixels.dtype.str[1:] != layout.dtype.str[1:] or lengths[0] != lengths[1]:
        raise ValueError("it holds another array than the payload describes")
    if pixels.dtype.str != layout.dtype.str:
        pixels.byteswap(inplace=True)
    return np.asarray(pixels.view(layout.dtype).reshape(layout.shape), order=layout.order)


def _as_image(pixels: Array, traits: Traits) -> Any:
    import numpy as np

    if traits.size != pixels.shape[1::-1]:
        raise ValueError("it holds another image than the payload describes")
    return traits.around((np.packbits(pixels, axis=1) if traits.mode == "1" else pixels).tobytes())

"""The zarr store that tifffile makes of an image in a TIFF, as a place in that file."""

from __future__ import annotations

import os
from typing import Any


def is_tiff_store(store: Any) -> bool:
    return type(store).__name__ == "ZarrTiffStore" and type(store).__module__.startswith("tifffile.")


def describe(store: Any) -> tuple[str, dict[str, Any]] | None:
    """The file's path, and what `reopen` needs. None if the store reads no file that has a name."""
    image = store._data[0]
    file = image.keyframe.parent
    path = file.filehandle.path
    if not os.path.isfile(path) or os.path.getsize(path) != file.filehandle.size:  # a part of another file
        return None
    first = _first_page(image)
    options = {"fillvalue": store._fillvalue, "chunkmode": int(store._chunkmode)}
    if getattr(store, "_squeeze", None) is not None:
        options["squeeze"] = store._squeeze
    return path, {
        "mark": _mark_of(image),
        "page": first.index if image.size == first.keyframe.size else None,
        "is_pyramid": len(store._data) > 1 or bool(getattr(store, "_multiscales", False)),
        "options": options,
    }


def _first_page(image: Any) -> Any:
    return next(page for page in image.pages if page is not None)


def _mark_of(image: Any) -> tuple[int, int]:
    """What tells an image from the others in its file, however a version of tifffile numbers them."""
    return int(_first_page(image).dataoffsets[0]), int(image.size)


def reopen(path: str, place: dict[str, Any]) -> Any:
    """The same store, for reading. It opens the file again whenever it needs it."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        for series in file.series:
            for number, level in enumerate(series.levels):
                if _mark_of(level) == place["mark"]:
                    if place["is_pyramid"]:
                        return level.aszarr(multiscales=True, **place["options"])
                    return series.aszarr(level=number, **place["options"])
        page = file.pages[place["page"]] if isinstance(place["page"], int) else None
        if page is None or page.dataoffsets[0] != place["mark"][0]:
            raise ValueError("the file no longer holds this image")
        return page.aszarr(**place["options"])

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
    found = {
        "offset": image.keyframe.offset,
        "pyramid": len(store._data) > 1 or bool(getattr(store, "_multiscales", False)),
        "options": {"fillvalue": store._fillvalue, "chunkmode": int(store._chunkmode)},
    }
    if getattr(store, "_squeeze", None) is not None:
        found["options"]["squeeze"] = store._squeeze
    for series_number, series in enumerate(file.series):
        for level_number, level in enumerate(series.levels):
            if level is image:
                return path, {**found, "series": series_number, "level": level_number}
    page = image.pages[0] if len(image.pages) == 1 else None
    return (path, {**found, "page": page.index}) if page and isinstance(page.index, int) else None


def reopen(path: str, place: dict[str, Any]) -> Any:
    """The same store, for reading. It opens the file again whenever it needs it."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        options = dict(place["options"])
        if "page" in place:
            image = source = file.pages[place["page"]]
        else:
            source = file.series[place["series"]]
            image = source.levels[place["level"]]
            options.update({"multiscales": True} if place["pyramid"] else {"level": place["level"]})
        if image.keyframe.offset != place["offset"]:
            raise ValueError("the file holds another image in its place")
        return source.aszarr(**options)

"""The zarr store that tifffile makes of an image in a TIFF, as a place in that file.

An image may lie in several files, and tifffile may find other images in a file than it did before, if it is
opened with other options or by another version. So an image is known by where all its pages lie, and the
sender refers to it only after finding it again in the way that the receiver will.
"""

from __future__ import annotations

import contextlib
import json
import os
from typing import Any

_FOUND = "_wetlands_place"  # the attribute in which a store remembers its place, since finding that is slow


def is_tiff_store(store: Any) -> bool:
    return type(store).__name__ == "ZarrTiffStore" and is_of_tifffile(store)


def is_of_tifffile(store: Any) -> bool:
    return type(store).__module__.partition(".")[0] == "tifffile"  # some versions name the package alone


def file_of(store: Any) -> str:
    """The file that the image's first page is in."""
    return str(store._data[0].keyframe.parent.filehandle.path)


def describe(store: Any) -> tuple[str, dict[str, Any]] | None:
    """A file's path, and what `reopen` needs. None if opening a file by its name gives no such image."""
    handle = store._data[0].keyframe.parent.filehandle
    try:
        status = os.stat(handle.path)
        if status.st_size != handle.size:  # it is a part of another file
            return None
        if not handle.closed:
            handle.flush()
            if not os.path.samestat(status, os.fstat(handle.fileno())):
                return None
    except (OSError, ValueError):
        return None
    if _FOUND not in vars(store):
        vars(store)[_FOUND] = _find(store)
    found: tuple[str, dict[str, Any]] | None = vars(store)[_FOUND]
    return found


def reopen(path: str, place: dict[str, Any]) -> Any:
    """The same store, for reading. It opens the files again whenever it needs them."""
    import tifffile

    options = place["options"]
    with tifffile.TiffFile(path) as file:
        for series in file.series if place["page"] is None else ():
            for number, level in enumerate(series.levels):
                if int(level.size) == place["size"] and _mark_of(level) == place["mark"]:
                    if place["is_pyramid"]:
                        return level.aszarr(multiscales=True, **options)
                    return series.aszarr(level=number, **options)
        if place["page"] is not None:
            store = file.pages[place["page"]].aszarr(**options)
            if _mark_of(store._data[0]) == place["mark"]:
                return store
    raise ValueError("the file no longer holds this image")


def _find(store: Any) -> tuple[str, dict[str, Any]] | None:
    image = store._data[0]
    file = image.keyframe.parent
    options = {"fillvalue": store._fillvalue, "chunkmode": int(store._chunkmode)}
    if getattr(store, "_squeeze", None) is not None:
        options["squeeze"] = store._squeeze
    is_pyramid = len(store._data) > 1 or bool(getattr(store, "_multiscales", False))
    if ".zattrs" in store._store and not is_pyramid:
        options["zattrs"] = json.loads(store._store[".zattrs"])
    # The file that was opened names the others. Older versions of tifffile call it the parent.
    opened = getattr(file, "root", None) or getattr(file, "parent", file)
    candidates = [(opened.filehandle.path, None)]
    if image.size == image.keyframe.size:
        candidates.append((file.filehandle.path, _first_page(image).index))
    for path, page in candidates:
        with contextlib.suppress(Exception):  # whatever the receiver would meet
            place = {"mark": _mark_of(image), "size": int(image.size), "page": page}
            place.update(is_pyramid=is_pyramid, options=options)
            with contextlib.closing(reopen(path, place)) as again:
                if _layout_of(again) == _layout_of(store):
                    return path, place
    return None


def _layout_of(store: Any) -> tuple[Any, ...]:
    """The shapes, chunks and dtypes of a store's levels, whether their values are converted, and which page
    comes first. Marks alone would confuse pages that share the bytes of a blank tile.
    """
    headers = {key: text for key, text in store._store.items() if key.endswith((".zarray", "zarr.json"))}
    return headers, getattr(store, "_transform", None) is None, _first_page(store._data[0]).offset


def _first_page(image: Any) -> Any:
    return next(page for page in image if page is not None)


def _mark_of(image: Any) -> str:
    """A digest of the file and the offset of each page. Of contiguous pages, the first will do."""
    import hashlib  # only here, since it takes milliseconds of a worker's start

    is_contiguous = getattr(image, "dataoffset", None) is not None
    with _opened(image.keyframe.parent.filehandle):
        pages = [_first_page(image)] if is_contiguous else list(image)
    places = [None if page is None else _place_of(page) for page in pages]
    path, start = places[0] or ("", 0)
    if places == [(path, start + number * image.keyframe.nbytes) for number in range(len(places))]:
        del places[1:]  # as another version of tifffile would have said
    return hashlib.sha256(json.dumps(places).encode()).hexdigest()


def _place_of(page: Any) -> tuple[str, int]:
    """Its file, and where its pixels start. A tile that was never written has the offset 0."""
    return page.parent.filehandle.path, int(next(filter(None, page.dataoffsets), 0))


@contextlib.contextmanager
def _opened(handle: Any) -> Any:
    was_closed = handle.closed
    if was_closed:
        handle.open()
    try:
        yield
    finally:
        if was_closed:
            handle.close()

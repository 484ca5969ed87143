"""A `zarr.Array` in a local folder or zip file, as a place that zarr 2 and zarr 3 can both open.

Their own pickles load only in the same major version. No chunk is read here.
"""

from __future__ import annotations

import os
import sys
from typing import Any

from ..arrays import field
from ..errors import TransferError


def refer(array: Any) -> dict[str, Any] | None:
    """What `follow` needs, or None if this is no zarr array or a path does not say all about it."""
    if type(array) is not getattr(sys.modules.get("zarr"), "Array", None):
        return None
    metadata = getattr(array, "metadata", None)
    if metadata is None:  # zarr 2
        store, zarr_format = array.chunk_store, array._version
        apart = array.store is not store and type(array.store).__name__ != "ConsolidatedMetadataStore"
        if apart or array.is_view or array.synchronizer is not None or zarr_format != 2:
            return None
    else:
        store, zarr_format = array.store, metadata.zarr_format
    root = _root_of(store)
    if root is None:
        return None
    zipped = type(store).__name__ == "ZipStore"
    return {
        "store": os.path.abspath(root),
        "zipped": zipped,
        "key": array.path,
        "format": zarr_format,
        "shape": tuple(map(int, array.shape)),
        "writable": not (array.read_only or zipped),
    }


def follow(payload: dict[str, Any]) -> Any:
    """Open the same array, writable if the sender's is."""
    import zarr

    root, key = field(payload, "store", str), field(payload, "key", str)
    zarr_format, shape = field(payload, "format", int), field(payload, "shape", tuple)
    mode = "r+" if field(payload, "writable", bool) else "r"
    zipped, is_zarr_2 = field(payload, "zipped", bool), zarr.__version__.startswith("2.")
    if is_zarr_2 and zarr_format != 2:
        raise TransferError(
            f"{root} is in zarr format {zarr_format}, which the receiver's zarr {zarr.__version__} cannot "
            "read. Create the array with zarr_format=2, install zarr 3 there, or send array[...]."
        )
    try:
        os.stat(root)  # zarr would create a folder that is missing
        store = zarr.storage.ZipStore(root, mode="r") if zipped else root
        options = {} if is_zarr_2 else {"zarr_format": zarr_format}
        array = zarr.open_array(store=store, path=key, mode=mode, **options)
        if array.shape != shape:
            raise ValueError(f"its shape there is {array.shape}, not {shape}")
    except Exception as error:
        raise TransferError(
            f"the zarr array {os.path.join(root, key)} cannot be opened ({type(error).__name__}: {error}). "
            "Keep it on a disk that both sides see, with codecs that both have, or send array[...]."
        ) from error
    return array


def _root_of(store: Any) -> str | None:
    """The local path of one of zarr's own stores. A subclass may lay its keys out in any way."""
    kind = type(store).__name__ if type(store).__module__.startswith("zarr.") else None
    if kind == "LocalStore":
        return os.fspath(store.root) or None
    if kind in ("DirectoryStore", "NestedDirectoryStore", "TempStore"):
        on_disk = not store.normalize_keys
    elif kind in ("FSStore", "FsspecStore"):
        on_disk = type(getattr(store.fs, "sync_fs", store.fs)).__name__ == "LocalFileSystem"
    else:
        on_disk = kind == "ZipStore" and getattr(store, "_zmode", getattr(store, "mode", None)) == "r"
    return os.fspath(store.path) if on_disk and store.path else None

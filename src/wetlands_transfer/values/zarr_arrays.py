"""A zarr array or group, in a form that zarr 2 and zarr 3 can both open.

Their own pickles load only in the same major version. What lies in a local folder, a zip file or a TIFF goes
as a place, and no chunk is read. What lies in memory or in a worker's temporary folder is copied.
"""

from __future__ import annotations

import os
import sys
from typing import Any

from ..arrays import field
from ..errors import TransferError
from ..peer import Peer
from . import temporary_folders, tiff_stores, zarr_copies


def refer(node: Any) -> dict[str, Any] | None:
    """What `follow` needs, or None if this is no array or group in a place with a path."""
    stored = _stored(node)
    if stored is None:
        return None
    store, zarr_format = stored
    root, tiff = (tiff_stores.is_tiff_store(store) and tiff_stores.describe(store)) or (_root_of(store), None)
    if root is None:
        return None
    zipped = type(store).__name__ == "ZipStore"
    return {
        "store": os.path.abspath(root),
        "zipped": zipped,
        "tiff": tiff,
        "key": node.path,
        "format": zarr_format,
        "shape": None if _is_group(node) else tuple(map(int, node.shape)),
        "writable": not (node.read_only or zipped or tiff),
    }


def follow(payload: dict[str, Any]) -> Any:
    """Open the same array or group, writable if the sender's is."""
    import zarr

    root, key, tiff = field(payload, "store", str), field(payload, "key", str), payload.get("tiff")
    zarr_format, writable = field(payload, "format", int), field(payload, "writable", bool)
    shape = None if payload.get("shape", ()) is None else field(payload, "shape", tuple)
    zipped = field(payload, "zipped", bool)
    if tiff is None:
        zarr_copies.check_format(root, zarr_format)
    try:
        os.stat(root)  # zarr would create a folder that is missing
        if tiff is not None:  # each version of tifffile has its own format
            node = zarr.open(tiff_stores.reopen(root, tiff), mode="r")
            node = node[key] if key else node
        else:
            store = zarr.storage.ZipStore(root, mode="r") if zipped else root
            node = zarr_copies.open_node(store, key, zarr_format, shape is None, writable)
        if getattr(node, "shape", None) != shape and shape is not None:
            raise ValueError(f"its shape there is {node.shape}, not {shape}")
    except Exception as error:
        raise TransferError(
            f"the zarr {'group' if shape is None else 'array'} {os.path.join(root, key)} cannot be opened "
            f"({type(error).__name__}: {error}). "
            "Keep it on a disk that both sides see, with codecs that both have, or send array[...]."
        ) from error
    return node


def is_short_lived(node: Any) -> bool:
    """Whether it lies in a temporary folder of this worker, which its host will outlive."""
    reference = refer(node) if temporary_folders.made else None
    return reference is not None and temporary_folders.is_temporary(reference["store"])


def reduce(node: Any, peer: Peer) -> Any:
    stored = _stored(node)
    if stored is None:
        return NotImplemented
    reference = refer(node)
    if reference is not None and not (peer.is_host and is_short_lived(node)):
        return follow, (reference,)
    (store, zarr_format), root = stored, _root_of(stored[0])
    if tiff_stores.is_tiff_store(store) or (root is not None and os.path.isfile(root)):
        return zarr_copies.from_contents, (zarr_copies.contents_of(node),)
    entries = (
        zarr_copies.entries_in_memory(store, node.path)
        if root is None
        else zarr_copies.entries_of_folder(root, node.path)
    )
    if entries is None:
        return NotImplemented
    return zarr_copies.from_entries, (entries, node.path, zarr_format, _is_group(node), not node.read_only)


def _is_group(node: Any) -> bool:
    return type(node).__name__ == "Group"


def _stored(node: Any) -> tuple[Any, int] | None:
    """The store and the format of an array or a group, if they say all about it."""
    zarr = getattr(sys.modules.get("zarr"), "__dict__", None)
    if zarr is None or type(node) not in (zarr.get("Array"), zarr.get("Group")):
        return None
    if not zarr_copies.is_zarr_2():
        return node.store, node.metadata.zarr_format
    store = node.chunk_store
    apart = node.store is not store and type(node.store).__name__ != "ConsolidatedMetadataStore"
    is_view = not _is_group(node) and node.is_view
    if apart or is_view or node.synchronizer is not None or getattr(node, "_version", 2) != 2:
        return None
    inner = getattr(store, "_mutable_mapping", None)
    return inner if tiff_stores.is_tiff_store(inner) else store, 2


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

"""A zarr array or group, in a form that zarr 2 and zarr 3 can both open.

Their own pickles load only in the same major version. What lies in a local folder, a zip file or a TIFF goes
as a place, and no chunk is read. What lies in memory or in a worker's temporary folder is copied, and so is
whatever the receiver might read differently from that place.
"""

from __future__ import annotations

import os
import pathlib
import sys
from typing import Any

from ..arrays import field
from ..errors import TransferError
from ..peer import Peer
from . import temporary_folders, tiff_stores, zarr_copies, zarr_settings


def refer(node: Any) -> dict[str, Any] | None:
    """What `follow` needs, or None if this is no array or group in a place with a path."""
    stored = _stored(node)
    if stored is None:
        return None
    store, zarr_format = stored
    root, tiff = (tiff_stores.is_tiff_store(store) and tiff_stores.describe(store)) or (_root_of(store), None)
    if root is None or (_is_group(node) and zarr_settings.hides_separators(node)):
        return None
    zipped = type(store).__name__ == "ZipStore"
    writable = not (node.read_only or zipped or tiff or getattr(store, "mode", None) == "r")
    if writable and _is_group(node):  # a receiver with zarr 3 leaves out the chunks that hold only zeros
        zarr_settings.read_missing_chunks_as_zeros()
    return {
        "store": os.path.abspath(root),
        "zipped": zipped,
        "tiff": tiff,
        "key": node.path,
        "format": zarr_format,
        "shape": None if _is_group(node) else tuple(map(int, node.shape)),
        "writable": writable,
        "settings": None if tiff or _is_group(node) else zarr_settings.of_array(node),
    }


def innermost_store(node: Any) -> Any:
    """What holds the chunks of an array or a group, under any caches and other wrappers."""
    store = node.chunk_store if zarr_copies.is_zarr_2() else node.store
    while not tiff_stores.is_of_tifffile(store):
        inner = (getattr(store, name, None) for name in ("_store", "_mutable_mapping", "_store_dict"))
        if (found := next((each for each in inner if each is not None), store)) is store:
            break
        store = found
    return store


def location_of(node: Any) -> str | None:
    """The folder or the file that holds an array or a group, even if it cannot go by reference."""
    if not _is_node(node):
        return None
    store = innermost_store(node)
    if tiff_stores.is_tiff_store(store):
        return tiff_stores.file_of(store)
    root = getattr(store, "root", None) or getattr(store, "path", None)
    is_local = not hasattr(store, "fs") or _file_system_of(store) == "LocalFileSystem"
    if not is_local or not isinstance(root, (str, os.PathLike)):
        return None
    return str(os.path.realpath(root if os.path.isfile(root) else os.path.join(root, node.path)))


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
            store = zarr.storage.ZipStore(root, mode="r") if zipped else _folder_store(root)
            node = zarr_copies.open_node(store, key, zarr_format, shape is None, writable)
        if getattr(node, "shape", None) != shape and shape is not None:
            raise ValueError(f"its shape there is {node.shape}, not {shape}")
        node = _as_sent(node, payload.get("settings"))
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
    if stored is None:  # a view of zarr 2 would come out of its own pickle as the array under it
        is_view = _is_node(node) and getattr(node, "is_view", False) is True
        return (
            (zarr_copies.from_contents, (zarr_copies.contents_of(node),))
            if is_view
            else _by_own_pickle(node, peer)
        )
    reference = refer(node)
    if reference is not None and not (peer.is_host and is_short_lived(node)):
        return follow, (reference,)
    (store, zarr_format), root = stored, _root_of(stored[0])
    is_file = root is not None and os.path.isfile(root)
    if (
        is_file
        or _is_only_here(innermost_store(node))
        or (_is_group(node) and zarr_settings.hides_separators(node))
    ):
        return zarr_copies.from_contents, (zarr_copies.contents_of(node),)
    entries = (
        zarr_copies.entries_in_memory(store, node.path)
        if root is None
        else zarr_copies.entries_of_folder(root, node.path)
    )
    if entries is None:
        return _by_own_pickle(node, peer)
    settings = None if _is_group(node) else zarr_settings.of_array(node)
    return _from_entries, (settings, entries, node.path, zarr_format, _is_group(node), not node.read_only)


def _by_own_pickle(node: Any, peer: Peer) -> Any:
    """For another major version of zarr it is copied. That copy is read-only, so that no write is lost."""
    major = (peer.zarr or "").partition(".")[0]
    if _is_node(node) and major.isdigit() and (major == "2") != zarr_copies.is_zarr_2():
        return _read_only_copy, (zarr_copies.contents_of(node),)
    return NotImplemented


def _read_only_copy(contents: tuple[Any, ...]) -> Any:
    node = zarr_copies.from_contents(contents)
    entries = zarr_copies.entries_in_memory(node.store, "")
    return _from_entries(None, entries, "", 2, _is_group(node), False)


def _from_entries(settings: dict[str, Any] | None, *stored: Any) -> Any:
    return _as_sent(zarr_copies.from_entries(*stored), settings)


def _as_sent(node: Any, settings: dict[str, Any] | None) -> Any:
    if _is_group(node) or node.fill_value is None:
        zarr_settings.read_missing_chunks_as_zeros()
    return node if settings is None else zarr_settings.apply(node, settings)


def _is_node(node: Any) -> bool:
    zarr = getattr(sys.modules.get("zarr"), "__dict__", None)
    return zarr is not None and type(node) in (zarr.get("Array"), zarr.get("Group"))


def _is_group(node: Any) -> bool:
    return type(node).__name__ == "Group"


def _stored(node: Any) -> tuple[Any, int] | None:
    """The store and the format of an array or a group, if they say all about it."""
    if not _is_node(node):
        return None
    if not zarr_copies.is_zarr_2():
        is_even = _is_group(node) or zarr_settings.has_even_chunks(node)
        return (node.store, node.metadata.zarr_format) if is_even else None
    store = node.chunk_store
    apart = node.store is not store and type(node.store).__name__ != "ConsolidatedMetadataStore"
    is_view = not _is_group(node) and node.is_view
    if apart or is_view or node.synchronizer is not None or getattr(node, "_version", 2) != 2:
        return None
    inner = getattr(store, "_mutable_mapping", None)
    return inner if tiff_stores.is_of_tifffile(inner) else store, 2


def _folder_store(root: str) -> Any:
    """Given a string, zarr would guess another kind of store from a name such as "a.n5" or "a::b"."""
    import zarr

    return zarr.storage.DirectoryStore(root) if zarr_copies.is_zarr_2() else pathlib.Path(root)


def _file_system_of(store: Any) -> str:
    """The class name of the fsspec file system under a store."""
    file_system = getattr(store, "fs", None)
    return type(getattr(file_system, "sync_fs", file_system)).__name__


def _is_only_here(store: Any) -> bool:
    """Whether the store's own pickle would not bring its chunks. That of a new zip file even empties it."""
    return (
        tiff_stores.is_of_tifffile(store)
        or (type(store).__name__ == "ZipStore" and _root_of(store) is None)
        or _file_system_of(store) == "MemoryFileSystem"
    )


def _root_of(store: Any) -> str | None:
    """The local path of one of zarr's own stores. A subclass may lay its keys out in any way."""
    kind = type(store).__name__ if type(store).__module__.startswith("zarr.") else None
    if kind == "LocalStore":
        return os.fspath(store.root) or None
    if kind in ("DirectoryStore", "NestedDirectoryStore", "TempStore"):
        on_disk = not store.normalize_keys
    elif kind in ("FSStore", "FsspecStore"):
        on_disk = _file_system_of(store) == "LocalFileSystem" and not getattr(store, "normalize_keys", False)
    else:
        on_disk = kind == "ZipStore" and getattr(store, "_zmode", getattr(store, "mode", None)) == "r"
    return os.fspath(store.path) if on_disk and store.path else None

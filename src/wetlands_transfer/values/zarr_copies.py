"""A zarr array or group whose store stays behind, as a copy that arrives in a store in memory."""

from __future__ import annotations

import os
from typing import Any

from ..errors import TransferError
from ..memory.room import check_room


def is_zarr_2() -> bool:
    import zarr

    return bool(zarr.__version__.startswith("2."))


def open_node(store: Any, key: str, zarr_format: int, is_group: bool, writable: bool) -> Any:
    """Open an array or a group with either major version of zarr."""
    import zarr

    options: dict[str, Any] = {"store": store, "path": key, "mode": "r+" if writable else "r"}
    if not is_zarr_2():
        options["zarr_format"] = zarr_format
        if is_group:
            options["use_consolidated"] = False  # that summary may be out of date
    return (zarr.open_group if is_group else zarr.open_array)(**options)


def check_format(what: str, zarr_format: int) -> None:
    import zarr

    if is_zarr_2() and zarr_format != 2:
        raise TransferError(
            f"{what} is in zarr format {zarr_format}, which the receiver's zarr {zarr.__version__} cannot "
            "read. Create it with zarr_format=2, install zarr 3 there, or send array[...]."
        )


def entries_of_folder(root: str, key: str) -> dict[str, bytes]:
    """All that a store on disk holds under a key, still compressed."""
    top = os.path.join(root, key)
    paths = [os.path.join(folder, name) for folder, _, names in os.walk(top) for name in names]
    if not paths:
        raise TransferError(
            f"its temporary folder, {root}, has been deleted. Return array[...] while the folder exists."
        )
    check_room(sum(map(os.path.getsize, paths)))
    entries = {}
    for path in paths:
        with open(path, "rb") as file:
            entries[os.path.relpath(path, root).replace(os.sep, "/")] = file.read()
    return entries


def entries_in_memory(store: Any, key: str) -> dict[str, bytes] | None:
    """The same for one of zarr's own stores in memory. None for any other store."""
    store = getattr(store, "_mutable_mapping", store)
    kind = type(store).__name__ if type(store).__module__.startswith("zarr.") else None
    if kind != "MemoryStore" and type(store) is not dict:
        return None
    prefix, held = f"{key}/" if key else "", getattr(store, "_store_dict", store)
    found = {name: held[name] for name in list(held) if name.startswith(prefix)}
    return {
        name: each.to_bytes() if hasattr(each, "to_bytes") else bytes(each) for name, each in found.items()
    }


def from_entries(
    entries: dict[str, bytes], key: str, zarr_format: int, is_group: bool, writable: bool
) -> Any:
    import zarr

    check_format("it", zarr_format)
    store: Any = entries
    if not is_zarr_2():
        from zarr.core.buffer.cpu import Buffer

        buffers = {name: Buffer.from_bytes(data) for name, data in entries.items()}
        store = zarr.storage.MemoryStore(buffers, read_only=not writable)
    return open_node(store, key, zarr_format, is_group, writable)


def contents_of(node: Any) -> tuple[Any, ...]:
    """For a store whose entries cannot be listed: the attributes, and the members or the decoded values."""
    if hasattr(node, "array_keys"):
        names = [*node.array_keys(), *node.group_keys()]
        return dict(node.attrs), {name: contents_of(node[name]) for name in names}
    check_room(node.nbytes)
    return dict(node.attrs), node[...], tuple(node.chunks), node.fill_value


def from_contents(contents: tuple[Any, ...], store: Any = None, key: str = "") -> Any:
    import zarr

    attributes, data, *layout = contents
    options = {"path": key} if is_zarr_2() else {"path": key, "zarr_format": 2}
    store = zarr.storage.MemoryStore() if store is None else store
    if isinstance(data, dict):
        node = zarr.open_group(store, mode="a", **options)
        for name, member in data.items():
            from_contents(member, store, f"{key}/{name}".lstrip("/"))
    else:
        chunks, fill = layout
        node = zarr.create(
            data.shape, chunks=chunks, dtype=data.dtype, fill_value=fill, store=store, **options
        )
        node[...] = data
    node.attrs.update(attributes)
    return node

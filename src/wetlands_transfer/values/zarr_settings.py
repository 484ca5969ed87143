"""What decides how a zarr array is read and written, but is not in its stored header.

- zarr 2 takes the separator in the names of chunks from the store, if the header has none.
- Whether chunks that hold only the fill value are written is a setting of the open array. So is whether a
  missing chunk is an error.
- Where a header has no fill value, zarr 3 reads a missing chunk as zeros, and zarr 2 as leftover memory.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

from .zarr_copies import is_zarr_2


def of_array(array: Any) -> dict[str, Any]:
    """What `apply` needs to make another opening of the array behave like this one."""
    if is_zarr_2():
        # With no fill value, zarr 2 takes no chunk for empty.
        writes_all = getattr(array, "write_empty_chunks", True) or array.fill_value is None
        config = {"write_empty_chunks": bool(writes_all)}
    else:
        config = dataclasses.asdict(_config_of(array))
    return {"config": config, "separator": _separator_of(array), "header": _header_of(array)}


def apply(array: Any, settings: dict[str, Any]) -> Any:
    """The array with the sender's settings. Raises ValueError if it cannot behave as the sender's does."""
    import zarr

    config, separator = settings["config"], settings["separator"]
    if _header_of(array) != settings["header"]:
        raise ValueError(f"its chunks, dtype and fill are {_header_of(array)}, not {settings['header']}")
    own = {} if is_zarr_2() else dataclasses.asdict(_config_of(array))
    if not config.get("read_missing_chunks", True) and "read_missing_chunks" not in own:
        raise ValueError(f"zarr {zarr.__version__} would ignore its read_missing_chunks=False")
    if is_zarr_2():
        array._write_empty_chunks = config["write_empty_chunks"]
        if separator != _separator_of(array):
            array._dimension_separator = separator
        return array
    metadata = array.metadata
    if separator != _separator_of(array):
        metadata = dataclasses.replace(metadata, dimension_separator=separator)
    known = {name: config.get(name, value) for name, value in own.items()}
    if metadata is array.metadata and known == own:
        return array
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path, type(_config_of(array))(**known)))


def has_even_chunks(array: Any) -> bool:
    """zarr opens an array with chunks of several sizes only in a process that has allowed those."""
    return array.metadata.zarr_format == 2 or "Rectilinear" not in type(array.metadata.chunk_grid).__name__


def hides_separators(group: Any) -> bool:
    """Whether a group has an array whose chunks only this opening of it would find."""
    store = group.chunk_store if is_zarr_2() else None
    if "/" not in (getattr(store, "key_separator", None), getattr(store, "_dimension_separator", None)):
        return False
    arrays = (array for _, array in group.arrays(recurse=True))
    return any(_separator_of(each) != (each._meta.get("dimension_separator") or ".") for each in arrays)


@functools.lru_cache(maxsize=None)
def read_missing_chunks_as_zeros() -> None:
    """Have zarr 2 read an array with no fill value as zarr 3 does, in this whole process.

    This defines only what zarr 2 leaves undefined. Giving the array a fill value would not do: it would miss
    the members of a group, and xarray would take the zeros for missing data.
    """
    import numpy as np
    import zarr

    if not is_zarr_2():
        return
    select = zarr.Array._get_selection

    def select_over_zeros(self: Any, indexer: Any, out: Any = None, fields: Any = None) -> Any:
        if out is None and self.fill_value is None:
            out = np.zeros(indexer.shape, zarr.indexing.check_fields(fields, self.dtype), self.order)
            if out.dtype.kind in "mM":
                out[...] = "NaT"
            elif out.dtype.kind == "O":
                codec = self.filters[0].codec_id if self.filters else None
                out[...] = {"vlen-utf8": "", "vlen-bytes": b""}.get(codec or "")
        return select(self, indexer, out, fields)

    zarr.Array._get_selection = select_over_zeros


def _config_of(array: Any) -> Any:
    return getattr(array, "config", None) or array._async_array._config


def _header_of(array: Any) -> tuple[Any, ...]:
    """The part of the header that both versions of zarr spell alike. Text has a dtype of its own in each.

    The byte order is left out, because format 3 forgets it when an array is opened again.
    """
    chunks, dtype = tuple(map(int, array.chunks)), array.dtype
    if dtype.kind not in "biufc":
        return (chunks,)
    return chunks, dtype.name, str(dtype.type(array.fill_value or 0).item())


def _separator_of(array: Any) -> str | None:
    """What stands between the numbers in a chunk's name. None for format 3, whose header always says."""
    if not is_zarr_2():
        return getattr(array.metadata, "dimension_separator", None)
    store = array.chunk_store
    is_nested = getattr(store, "key_separator", None) == "/"  # such a store rewrites every name
    return "/" if is_nested else getattr(array, "_dimension_separator", None) or "."

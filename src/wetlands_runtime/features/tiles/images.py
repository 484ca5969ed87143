"""What `map_tiles` knows of other libraries' arrays. It imports none of those libraries."""

from __future__ import annotations

import contextlib
import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...pool.options import is_count
from . import chunks
from .boxes import Box, shape_of, slices, text_of

_MAX_MEMBERS = 200  # of a group, that are looked at for an error message
_MAX_NAMED = 6


def library_of(value: Any) -> str:
    return str(type(value).__module__).partition(".")[0]


def is_tensorstore(value: Any) -> bool:
    return library_of(value) == "tensorstore" and hasattr(type(value), "kvstore")


def dask_graph(array: Any) -> Any:
    """The graph of a dask array, or of a wrapper around one. None for any other array."""
    return array.__dask_graph__() if hasattr(type(array), "__dask_graph__") else None


def xarray_variable(value: Any) -> Any:
    """The variable of a DataArray, or the value if it is a variable, or else None."""
    names = {cls.__name__ for cls in type(value).__mro__ if str(cls.__module__).startswith("xarray.")}
    return value.variable if "DataArray" in names else value if "Variable" in names else None


def unwrapped(array: Any) -> Any:
    """The same pixels, in the plainest object that holds them, with indexes that start at 0."""
    variable = xarray_variable(array)
    if variable is not None:
        return variable.data if variable._in_memory or variable.chunks is not None else variable
    return array.translate_to[0] if is_tensorstore(array) else array


def dtype_of(array: Any) -> Any:
    """The array's dtype as NumPy's, or None if it has none that NumPy knows."""
    dtype = getattr(array, "dtype", None)
    with contextlib.suppress(TypeError, ValueError):
        return None if dtype is None else np.dtype(getattr(dtype, "numpy_dtype", dtype))
    return None


def checked_image(image: Any, name: str) -> Any:
    """The array to read an image from. `name` is what the caller's code calls it."""
    given = type(image).__name__
    if given in ("ZarrTiffStore", "ZarrFileSequenceStore"):
        import zarr

        mode = "r" if getattr(image, "read_only", True) else "r+"  # zarr 3 opens it only in its own mode
        image, opened = zarr.open(image, mode=mode), f'zarr.open({name}, mode="{mode}")'
    else:
        opened = name
    if _is_list_of_levels(image):
        remedy = f"one level of a pyramid, such as {name}[0], or several images as a tuple"
    elif hasattr(image, "shape") and hasattr(image, "__getitem__"):
        if not all(is_count(length, 0) for length in image.shape):
            raise ValueError(
                f"map_tiles: {subject(name)} has shape {image.shape}. Give an array whose lengths are "
                "known: dask finds them with compute_chunk_sizes()."
            )
        return unwrapped(image)
    else:
        remedy = choice_of_arrays(image, opened) or "an array"
    raise TypeError(f"map_tiles: {subject(name)} is a {given}. Give {remedy}.")


def choice_of_arrays(group: Any, name: str) -> str:
    """For an error message: the arrays that a group has. Empty if it has none."""
    members = ", ".join(f'{name}["{path}"]' for path in _arrays_in(group))
    return members and f"one of its arrays: {members}"


def subject(name: str) -> str:
    return "the image" if name == "image" else name


def read_box(array: Any, box: Box, name: str) -> Any:
    """The pixels of a box. The array is asked for one slice an axis, which is all that some readers take."""
    part, shape = array[slices(box)], shape_of(box)
    part = part if isinstance(part, (np.ma.MaskedArray, np.memmap)) else np.asarray(part)
    if part.shape == shape:
        return part
    if part.ndim < len(shape) and [n for n in part.shape if n != 1] == [n for n in shape if n != 1]:
        return part.reshape(shape)  # some readers drop axes of length 1
    raise ValueError(
        f"{subject(name)} gave shape {part.shape} for {text_of(box)}, which has shape {shape}. Give an array "
        "whose slices agree with its own shape."
    )


def chunk_edges(array: Any, shape: tuple[int, ...]) -> list[list[int]] | None:
    """For each axis, where the chunks start that the array is read in, and its end. None if it won't say."""
    origins = [0] * len(shape)
    if is_tensorstore(array):
        grid = array.chunk_layout
        sizes, origins = grid.read_chunk.shape, grid.grid_origin or origins
    elif xarray_variable(array) is not None:
        preferred = array.encoding.get("preferred_chunks") or {}
        sizes = [preferred.get(dim) for dim in array.dims]
    elif dask_graph(array) is not None and hasattr(array, "chunksize"):
        sizes = _chunks_before_rechunking(array)
    elif hasattr(type(array), "read_chunk_sizes"):  # of zarr, whose `chunks` raises if they differ in size
        sizes = array.read_chunk_sizes
    else:
        sizes = getattr(array, "chunks", None)
    if not isinstance(sizes, (tuple, list)) or len(sizes) != len(shape):
        return None
    edges = []
    for size, origin, length in zip(sizes, origins, shape):
        if is_count(size, 1):
            edges.append(sorted({0, *range((origin or 0) % size, length, size), length}))
        elif isinstance(size, tuple) and all(is_count(each, 0) for each in size) and sum(size) == length:
            edges.append(sorted({0, *map(int, itertools.accumulate(size))}))
        else:
            return None
    return edges


def may_read_part_of_a_chunk(array: Any) -> bool:
    """Whether it is a dask array over another array, to which dask passes on a slice of a chunk."""
    layers = getattr(dask_graph(array), "layers", ())
    return any(str(name).startswith(("original-", "array-")) for name in layers)


def _is_list_of_levels(image: Any) -> bool:
    """Such a list may show the shape of its first level, as napari's does. A reader may be a sequence too."""
    shape = tuple(getattr(image, "shape", ()))
    if not isinstance(image, Sequence) or len(image) in (0, *shape[:1]):
        return False
    first = tuple(getattr(image[0], "shape", ()))
    return bool(first) and shape in ((), first)


def _chunks_before_rechunking(array: Any) -> Any:
    """To compute any part of a rechunked dask array, dask computes the whole chunks that it came from.

    Chunks beyond the budget do not count, since they may be memmaps, of which a part costs little.
    """
    notes = (
        layer.collection_annotations or {} for layer in getattr(dask_graph(array), "layers", {}).values()
    )
    sizes = [note["chunksize"] for note in notes if note.get("shape") == array.shape and "chunksize" in note]
    sizes = [each for each in sizes if math.prod(each) * array.itemsize <= chunks.MEMORY_BYTES]
    largest = max([array.chunksize, *sizes], key=math.prod)
    return array.chunks if largest == array.chunksize else largest


def _arrays_in(group: Any) -> list[str]:
    """The paths of the arrays nearest to the top of a group, the largest first.

    This serves zarr, HDF5 and xarray alike. OME-Zarr's list of levels helps if a store cannot be listed.
    """
    level, looked_at = [("", group)], 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # zarr warns of every other file in a group's folder
        while level and looked_at < _MAX_MEMBERS:
            members = []
            for prefix, parent in level:
                for key in _keys_of(parent)[: _MAX_MEMBERS - looked_at]:
                    looked_at += 1
                    with contextlib.suppress(Exception):
                        members.append((f"{prefix}{key}", parent[key]))
            arrays = [(path, each.shape) for path, each in members if getattr(each, "shape", None)]
            images = [each for each in arrays if not each[0].lower().startswith("thumbnail")]
            if images:
                return [path for path, _ in sorted(images, key=lambda each: -np.prod(each[1]))][:_MAX_NAMED]
            level = [(f"{path}/", each) for path, each in members]
    return []


def _keys_of(group: Any) -> list[str]:
    with contextlib.suppress(Exception):
        attributes = dict(group.attrs)
        levels = [each["path"] for each in attributes.get("ome", attributes)["multiscales"][0]["datasets"]]
        if any(level in group for level in levels):
            return levels
    with contextlib.suppress(Exception):
        return sorted(key for key in itertools.islice(group.keys(), _MAX_MEMBERS) if isinstance(key, str))
    return []

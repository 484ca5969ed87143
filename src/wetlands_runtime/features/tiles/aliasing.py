"""Whether writing to `out` may change an image, whatever objects wrap the two.

Each object is searched for the places that hold pixels: memory, files, stores and HDF5 datasets. The search
follows Python's references, so it needs no knowledge of a wrapper. It errs towards yes, which costs a copy.
"""

from __future__ import annotations

import collections
import contextlib
import gc
import math
import mmap
import os
import pathlib
import types
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np

from wetlands_transfer.engine import memmaps, zarr_arrays

from .images import dask_graph, is_tensorstore, library_of, xarray_variable

_MAX_OBJECTS = 200_000  # a reader may refer to a whole application; a dask graph is searched to its end
_MAX_PATH = 4096
_HEADERS = ("zarr.json", ".zarray", ".zgroup", "attributes.json")  # a folder with one of these is a store
_CODE = (types.ModuleType, type, types.CodeType, types.FrameType, types.BuiltinFunctionType)
_NUMBERS = (int, float, bool, complex, bytes, slice, type(None))


class Footprint:
    """The places where an object may keep its pixels."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self._memory: list[Any] = []
        self._paths: set[str] = set()  # of the files and stores that it has open, or may open by name
        self._hdf5_files: set[str] = set()  # two datasets in one file are still apart
        self._nodes: list[Any] = []  # zarr arrays and groups that have no path
        self._datasets: list[Any] = []  # h5py's ids and the like, which are equal however it was opened
        self._has_hidden_memory = False
        self._search(array)

    def may_change(self, image: Footprint) -> bool:
        """Whether writing to this object may change the other."""
        return (
            self._array is image._array
            or any(np.may_share_memory(one, other) for one in self._memory for other in image._memory)
            or _overlap(self._paths | self._hdf5_files, image._paths)
            or _overlap(self._paths, image._hdf5_files)
            or any(_is_same_node(one, other) for one in self._nodes for other in image._nodes)
            or any(one == other for one in self._datasets for other in image._datasets)
            or (self._has_hidden_memory and bool(image._memory or image._has_hidden_memory))
            or (image._has_hidden_memory and bool(self._memory))
        )

    def _search(self, array: Any) -> None:
        queue, seen = collections.deque([array]), {id(array): array}
        most = _MAX_OBJECTS if dask_graph(array) is None else math.inf
        while queue:
            # An object that fails when it is looked at, such as a closed file, holds no pixels of ours.
            with contextlib.suppress(Exception):
                for each in self._look_at(queue.popleft()):
                    if type(each) not in _NUMBERS and id(each) not in seen and len(seen) < most:
                        seen[id(each)] = each
                        queue.append(each)

    def _look_at(self, value: Any) -> Iterable[Any]:
        """Note the value if it holds pixels, and return the objects to look at next."""
        kind, library = type(value), library_of(value)
        if issubclass(kind, _CODE):
            return ()
        if issubclass(kind, (str, pathlib.PurePath)):
            self._note_name(str(value))
        elif issubclass(kind, np.ndarray):
            self._memory.append(value)
            reference = memmaps.refer(np.asarray(value), ("r", "r+", "w+", "c"))
            self._paths.update([reference["memmap"]] if reference else [])
            if reference is None and memmaps.is_mapped(value):
                self._note_mapping(value)
        elif kind in weakref.ProxyTypes:
            return [value.__repr__.__self__]
        elif kind is weakref.ref:
            return [value()]
        elif kind in (bytearray, memoryview, mmap.mmap):
            return [np.asarray(memoryview(value))]
        elif library == "torch" and hasattr(kind, "data_ptr"):
            return [value.detach().numpy()]
        elif library == "zarr" and kind.__name__ in ("Array", "Group"):
            path = zarr_arrays.location_of(value)
            self._nodes.append(value) if path is None else self._paths.add(path)
        elif library == "h5py" and kind.__name__ in ("Dataset", "Group", "File"):
            self._note_hdf5(value)
        elif is_tensorstore(value):
            self._note_tensorstore(value)
        elif xarray_variable(value) is not None:  # a DataArray also holds its whole file, to close it
            return [xarray_variable(value)._data]
        elif kind is types.FunctionType:
            named = (value.__globals__.get(name) for name in value.__code__.co_names)
            # Of the functions that it calls, only those of its own module: the others lead everywhere.
            own = [
                each
                for each in named
                if type(each) is not types.FunctionType or each.__globals__ is value.__globals__
            ]
            return [value.__closure__, value.__defaults__, value.__kwdefaults__, *own]
        else:
            is_reader = type(getattr(kind, "__getitem__", None)) is types.FunctionType and hasattr(
                value, "shape"
            )
            members = [each for base in kind.__mro__ for each in vars(base).values()] if is_reader else []
            return [*gc.get_referents(value), *(members if library not in ("dask", "xarray") else [])]
        return ()

    def _note_name(self, text: str) -> None:
        """A plain folder does not count, since an image and its results often lie in the same one."""
        path = text[len("file://") :] if text.startswith("file://") else text
        if len(path) > _MAX_PATH or not os.path.exists(path):
            return
        if os.path.isfile(path) or any(os.path.isfile(os.path.join(path, name)) for name in _HEADERS):
            self._paths.add(os.path.realpath(path))

    def _note_mapping(self, array: Any) -> None:
        """Memory that was mapped twice has two addresses. Only Linux says what lies behind an address."""
        address = array.__array_interface__["data"][0]
        try:
            with open("/proc/self/maps", "rb") as maps:
                rows = [line.rstrip(b"\n").split(None, 5) for line in maps]
        except OSError:
            return self._datasets.append("a mapping of which nothing is known")
        for span, _, _, device, inode, *path in rows:
            start, stop = (int(end, 16) for end in span.split(b"-"))
            if start <= address < stop and int(inode):
                self._datasets.append((device, inode))
                self._note_name(os.fsdecode(b"".join(path)))

    def _note_hdf5(self, node: Any) -> None:
        if hasattr(node, "visititems"):
            node.visititems(lambda _, member: self._datasets.append(member.id))
        else:
            self._datasets.append(node.id)
        path = os.path.realpath(node.file.filename)
        self._hdf5_files.add(path)
        for source in node.virtual_sources() if getattr(node, "is_virtual", False) else ():
            beside = os.path.join(os.path.dirname(path), source.file_name)
            self._note_name(path if source.file_name == "." else beside)

    def _note_tensorstore(self, array: Any) -> None:
        store = array.kvstore
        if store is not None and store.url.startswith("file://"):
            self._paths.add(os.path.realpath(store.path))
        elif store is None or store.url.startswith("memory://"):
            self._has_hidden_memory = True
        else:
            self._datasets.append(store.url)


def are_one(out: Any, other: Any) -> bool:
    """Whether two outputs certainly overlap. The channels of one array, for example, do not."""
    if isinstance(out, np.ndarray) and isinstance(other, np.ndarray):
        return bool(np.shares_memory(out, other))
    path = zarr_arrays.location_of(out)
    return out is other or (path is not None and path == zarr_arrays.location_of(other))


def _overlap(paths: set[str], others: set[str]) -> bool:
    """Whether two sets of real paths share a file, or a folder of one holds a path of the other."""
    return bool(paths & _parents(others) or others & _parents(paths) or _files(paths) & _files(others))


def _parents(paths: set[str]) -> set[str]:
    return {str(parent) for path in paths for parent in pathlib.PurePath(path).parents}


def _files(paths: set[str]) -> set[object]:
    """The paths, and the numbers of their files, which hard links share."""
    found: set[object] = {*paths}
    for path in paths:
        with contextlib.suppress(OSError):
            status = memmaps.status_of(path)
            found.add((status.st_dev, status.st_ino))
    return found


def _is_same_node(one: Any, other: Any) -> bool:
    """A store at a URL has that as its text."""
    paths = sorted(f"{node.path}/".lstrip("/") for node in (one, other))
    store, other_store = map(zarr_arrays.innermost_store, (one, other))
    is_same = store is other_store or (not isinstance(store, dict) and str(store) == str(other_store))
    return is_same and paths[1].startswith(paths[0])

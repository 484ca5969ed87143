"""Views of a read-only `np.memmap`, as a place in a file.

- A memmap remembers a name, and the name may since have passed to another file. The sender refers
  only to the very file that it maps, and the receiver maps only that same file.
- The receiver's mapping is copy-on-write, so the file never changes.
"""

from __future__ import annotations

import contextlib
import mmap
import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..arrays import Layout, address_of, damaged, field, is_raw_array, reach, strided_view
from ..errors import TransferError
from ..memory import backends
from ..memory.segment import MappedBytes

if TYPE_CHECKING:
    from ..arrays import Array

_MAX_VIEWS = 64


def refer(array: Any, modes: tuple[str, ...] = ("r",)) -> dict[str, Any] | None:
    """What `follow` needs, or None if the array has to be copied.

    Hold the array until it has been followed: its mapping keeps the file's number from being reused.
    """
    whole = _memmap_under(array) if is_raw_array(array) and array.size else None
    if whole is None or whole.mode not in modes or whole.filename is None or not array.itemsize:
        return None
    path = os.path.realpath(os.fsdecode(whole.filename))
    try:
        status = status_of(path)
    except OSError:
        return None
    if not _maps(whole, path, status):
        return None
    return {
        "memmap": path,
        "inode": status.st_ino,
        "device": status.st_dev,
        "layout": Layout.of(array).describe(),
        "offset": int(whole.offset) + address_of(array) - address_of(whole),
        "strides": array.strides,
    }


def follow(payload: dict[str, Any]) -> Array:
    """The same view of the same file. A `device` of None is not compared: machines number them apart."""
    layout = Layout.parse(payload.get("layout"))
    path, inode = field(payload, "memmap", str), field(payload, "inode", int)
    offset, strides = field(payload, "offset", int), field(payload, "strides", tuple)
    if len(strides) != len(layout.shape) or any(type(stride) is not int for stride in strides):
        raise damaged("its strides do not fit its shape")
    low, high = (offset + end for end in reach(layout.shape, strides, layout.dtype.itemsize))
    try:
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
            if status.st_ino != inode or payload.get("device") not in (None, status.st_dev):
                raise OSError("another file has taken its place")
            if not 0 <= low < high <= status.st_size:
                raise OSError(f"it has {status.st_size:,} bytes, and the array ends at {high:,}")
            start = low - low % mmap.ALLOCATIONGRANULARITY
            mapping = backends.map_file(file.fileno(), start, high - start)
    except (OSError, ValueError) as error:
        raise TransferError(
            f"it is a view of {path}, which cannot be mapped: {error}. Leave the file as it is until the "
            "call has started, on a disk that both sides see, or send np.array(view), which is a copy."
        ) from error
    return strided_view(layout, MappedBytes(mapping, high - start).as_bytes(), offset - start, strides)


def part(reference: dict[str, Any], box: Sequence[tuple[int, int]]) -> dict[str, Any]:
    """The reference to a part of the array, given as a start and a stop for each axis."""
    dtype, _, order = reference["layout"]
    skipped = sum(start * stride for (start, _), stride in zip(box, reference["strides"]))
    shape = tuple(stop - start for start, stop in box)
    return {**reference, "layout": (dtype, shape, order), "offset": reference["offset"] + skipped}


def status_of(path: str) -> os.stat_result:
    """`os.stat`, with the file's number. On Windows, that may give 0 for a file that is being written."""
    status = os.stat(path)
    if sys.platform == "win32" and not status.st_ino and os.path.isfile(path):
        with open(path, "rb") as file:
            return os.fstat(file.fileno())
    return status


def is_writable_memmap(array: Array) -> bool:
    """Whether the array would go by reference, had its file been opened for reading only."""
    whole = _memmap_under(array)
    return whole is not None and whole.mode != "r" and whole.filename is not None


def is_mapped(array: Array) -> bool:
    """Whether its memory is that of an `mmap`, as a memmap's or a `multiprocessing` block's is."""
    return _first_view_of_mapping(array) is not None


def _memmap_under(array: Array) -> Any:
    """The memmap that made the mapping. Its views copy its `offset`, which is true of it alone."""
    view = _first_view_of_mapping(array)
    return view if issubclass(type(view), sys.modules["numpy"].memmap) else None


def _first_view_of_mapping(array: Array) -> Any:
    """The object that lies directly on the `mmap` under an array, or None.

    Only NumPy's and Python's own views are followed: another library's `base` may be anything, even endless.
    """
    numpy = sys.modules["numpy"]
    view: Any = array
    for _ in range(_MAX_VIEWS):
        kind = type(view)
        if issubclass(kind, numpy.ndarray):
            base = numpy.ndarray.base.__get__(view)
        elif kind is memoryview:
            base = view.obj
        elif kind.__name__ == "DummyArray" and kind.__module__.startswith("numpy."):  # from as_strided
            base = view.base
        else:
            break
        if type(base) is mmap.mmap:
            return view
        view = base
    return None


def _maps(whole: Any, path: str, status: os.stat_result) -> bool:
    """Whether the file at `path` is certainly the one that the memmap maps."""
    if sys.platform == "win32":
        return True  # a mapped file can be neither deleted nor renamed there
    else:
        start = address_of(whole) - whole.offset % mmap.ALLOCATIONGRANULARITY
        stop = start + len(whole.base) + -len(whole.base) % mmap.PAGESIZE
        with contextlib.suppress(OSError):
            if os.readlink(f"/proc/self/map_files/{start:x}-{stop:x}") == path:
                return True
        return _is_only_open_file(whole.base, status)


def _is_only_open_file(mapping: mmap.mmap, status: os.stat_result) -> bool:
    """For systems without /proc. A mapping keeps a descriptor, and tells us only the size of its file.

    So if every open file of that size is the one in `status`, the mapping's is too.
    """
    try:
        size, descriptors = mapping.size(), os.listdir("/dev/fd")
    except (OSError, ValueError):
        return False
    candidates = []
    for descriptor in descriptors:
        with contextlib.suppress(OSError):
            candidates.append(os.fstat(int(descriptor)))
    return {os.path.samestat(each, status) for each in candidates if each.st_size == size} == {True}

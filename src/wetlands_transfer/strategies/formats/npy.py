"""Arrays as .npy files.

The header is a function of the layout alone, the same in every NumPy. So the receiver never parses one:
it checks that the file starts with the header that the payload implies.
"""

from __future__ import annotations

import ctypes
import struct
import sys
from typing import TYPE_CHECKING, Any, BinaryIO

from ...arrays import Layout, opaque
from ...memory import backends, copying
from ...memory.segment import MappedBytes
from .files import PIECE_BYTES, open_ours

if TYPE_CHECKING:
    from ...arrays import Array, DType

_MAP_BYTES = 1 << 16  # smaller arrays are read, so that keeping any number of them uses up no mappings
_KEEP_SIZE = 1  # FALLOC_FL_KEEP_SIZE
_ALIGNMENT = 64


def descr(dtype: DType) -> Any:
    """The dtype as the format spells it, or None: it has no way to overlap or reorder fields."""
    if dtype.names is None or dtype.fields is None:
        return dtype.str
    entries: list[Any] = []
    end = 0
    for name in dtype.names:
        item, offset, *title = dtype.fields[name]
        base = descr(item.base)
        if base is None or offset < end or item.base.shape or any(type(each) is not str for each in title):
            return None
        if offset > end:
            entries.append(("", f"|V{offset - end}"))
        label = (title[0], str(name)) if title else str(name)
        entries.append((label, base, item.shape) if item.shape else (label, base))
        end = offset + item.itemsize
    return entries + [("", f"|V{dtype.itemsize - end}")] * (end < dtype.itemsize)


def header(layout: Layout) -> bytes:
    facts = {"descr": descr(layout.dtype), "fortran_order": layout.order == "F", "shape": layout.shape}
    text = ascii(facts).encode()
    version, length = (1, "<H") if len(text) + _ALIGNMENT < 1 << 16 else (2, "<I")
    magic = b"\x93NUMPY" + bytes([version, 0])
    text += b" " * (-(len(magic) + struct.calcsize(length) + len(text) + 1) % _ALIGNMENT) + b"\n"
    return magic + struct.pack(length, len(text)) + text


def write(file: BinaryIO, array: Array, layout: Layout) -> None:
    """Write the array piece by piece, so that scattered data needs no copy of its whole."""
    import numpy as np

    file.write(header(layout))
    if sys.platform == "linux" and array.nbytes >= _MAP_BYTES:
        # Writing is faster into reserved blocks. Unlike posix_fallocate, this gives up where it is not cheap.
        span = map(ctypes.c_int64, (file.tell(), array.nbytes))
        ctypes.CDLL(None).fallocate(file.fileno(), _KEEP_SIZE, *span)
    if array.nbytes:
        items = opaque(array.T if layout.order == "F" else array)
        for piece, _ in copying.split(items, items, PIECE_BYTES):
            # Not `tofile`, which can swallow a Ctrl-C.
            file.write(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data)


def read(path: str, layout: Layout) -> Array:
    """A private array, which outlives the file."""
    expected = header(layout)
    with open_ours(path, len(expected) + layout.nbytes) as file:
        if file.read(len(expected)) != expected:
            raise ValueError("it holds another array than the payload describes")
        # Windows cannot delete a mapped file, and the sender is about to.
        if layout.nbytes < _MAP_BYTES or sys.platform == "win32":
            data = bytearray(layout.nbytes)
            file.readinto(data)  # type: ignore[attr-defined]
            return layout.view(data)
        mapping = backends.map_file(file.fileno(), 0, len(expected) + layout.nbytes)
    return layout.view(MappedBytes(mapping, mapping.size).as_bytes(), len(expected))

"""Arrays as .npy files.

The header is a function of the layout alone, the same in every NumPy. So the receiver never parses one:
it checks that the file starts with the header that the payload implies.
"""

from __future__ import annotations

import struct
from typing import TYPE_CHECKING, Any, BinaryIO

from ...arrays import Layout, opaque
from ...memory import copying
from .files import PIECE_BYTES, contents, open_ours, reserve

if TYPE_CHECKING:
    from ...arrays import Array, DType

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
    reserve(file, array.nbytes)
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
        return layout.view(contents(file), len(expected))

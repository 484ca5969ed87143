"""One array as a store in zarr's format 2, which zarr 2, zarr 3 and other readers all open.

The chunks go through zarr's codecs, but not through its `Array`, which does not suit a transfer: it
fills in for a missing chunk, its two major versions disagree on several dtypes, and zarr 3 goes on
writing in the background after an error or Ctrl-C.

- Every chunk is written, in C order, whatever the array's own order.
- A chunk reaches a decoder only after its checksum has matched: some decoders crash on damaged input.
"""

from __future__ import annotations

import functools
import itertools
import json
import math
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Callable, NamedTuple

from ...arrays import Layout, opaque
from ...memory.room import check_room
from ...system import threads
from . import npy
from .checksums import checksum
from .files import creating, loading, open_ours

if TYPE_CHECKING:
    from ...arrays import Array, DType

_METADATA = ".zarray"


class ZarrStore(NamedTuple):
    """A folder that holds one array's chunks, and how they are laid out."""

    path: str
    layout: Layout
    chunks: tuple[int, ...]
    compressor: dict[str, Any] | None

    def write(self, array: Array) -> list[int]:
        """Make the store, and return the checksum of each chunk."""
        import numpy as np

        codec, items, checksums = self._codec(), opaque(array), [0] * self._count()
        # Codecs that shuffle bytes take the width of an item from the array that they are given.
        word = np.dtype(f"u{array.itemsize}" if array.itemsize in (2, 4, 8) else "u1")

        def write_chunk(number: int, path: str, region: tuple[Any, ...]) -> None:
            part = chunk = items[region]
            if part.shape != self.chunks:
                chunk = np.zeros(self.chunks, items.dtype)
                chunk[_corner(part.shape)] = part
            words = np.ascontiguousarray(chunk).reshape(-1).view(word)
            data = words.data if codec is None else codec.encode(words)
            checksums[number] = checksum(data)
            with creating(path) as file:
                file.write(data)

        os.mkdir(self.path, 0o700)
        with creating(os.path.join(self.path, _METADATA)) as file:
            file.write(self._metadata())
        self._for_each_chunk(write_chunk)
        return checksums

    def read(self, checksums: list[int], checksum_of: Callable[[bytes], int]) -> Array:
        """Load it all into a new array. Nothing is allocated until the store agrees with its description."""
        import numpy as np

        metadata = self._metadata()
        with open_ours(os.path.join(self.path, _METADATA)) as file:
            if file.read(len(metadata) + 1) != metadata or len(checksums) != self._count():
                raise ValueError("it holds another array than the payload describes")
        check_room(self.layout.nbytes)
        array = self.layout.view(np.empty(self.layout.nbytes, np.uint8))
        codec, items = self._codec(), opaque(array)
        chunk_bytes = math.prod(self.chunks) * array.itemsize

        def read_chunk(number: int, path: str, region: tuple[Any, ...]) -> None:
            with loading(path), open_ours(path) as file:
                data = file.read(min(os.fstat(file.fileno()).st_size, 2 * chunk_bytes + 4096))
                if checksum_of(data) != checksums[number]:
                    raise ValueError("this chunk is truncated or damaged")
                part = items[region]
                if codec is not None and part.shape == self.chunks and part.flags.c_contiguous:
                    codec.decode(data, part.reshape(-1).view(np.uint8))
                    return
                chunk = np.frombuffer(data if codec is None else codec.decode(data), items.dtype)
                part[...] = chunk.reshape(self.chunks)[_corner(part.shape)]

        self._for_each_chunk(read_chunk)
        return array

    def _metadata(self) -> bytes:
        metadata = {
            "zarr_format": 2,
            "shape": self.layout.shape,
            "chunks": self.chunks,
            "dtype": _stored_dtype(self.layout.dtype),
            "compressor": self.compressor,
            "fill_value": None,
            "order": "C",
            "filters": None,
            "dimension_separator": ".",
        }
        return json.dumps(metadata, indent=2, sort_keys=True).encode()

    def _codec(self) -> Any:
        if self.compressor is None:
            return None
        import numcodecs

        return numcodecs.get_codec(dict(self.compressor))

    def _grid(self) -> list[int]:
        return [-(-length // step) for length, step in zip(self.layout.shape, self.chunks)]

    def _count(self) -> int:
        return math.prod(self._grid())

    def _for_each_chunk(self, work: Callable[[int, str, tuple[Any, ...]], None]) -> None:
        def jobs() -> Iterator[Callable[[], None]]:
            for number, index in enumerate(itertools.product(*map(range, self._grid()))):
                region = (*(slice(at * step, (at + 1) * step) for at, step in zip(index, self.chunks)), ...)
                key = ".".join(map(str, index)) or "0"
                yield functools.partial(work, number, os.path.join(self.path, key), region)

        if self._count():
            threads.share_out(jobs(), min(self._count(), threads.most_threads()))


def _corner(shape: tuple[int, ...]) -> Any:
    """The part of a chunk that lies inside the array. Chunks at the far edges are stored padded."""
    return (*map(slice, shape), ...)


def _stored_dtype(dtype: DType) -> Any:
    """The dtype if every zarr reads it, and else opaque items of its size."""
    if dtype.names is None:
        common = dtype.char not in "gG" and dtype.str[1:] not in ("M8", "m8")
        return dtype.str if common else f"|V{dtype.itemsize}"
    fields = npy.descr(dtype) or ()
    flat = [(name, _stored_dtype(dtype[name])) for name in dtype.names if not dtype[name].names]
    return fields if fields == flat else f"|V{dtype.itemsize}"

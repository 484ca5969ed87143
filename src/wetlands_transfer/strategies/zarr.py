"""The "zarr" strategy. Its options are kept as plain data, which means the same to zarr 2 and zarr 3."""

from __future__ import annotations

import json
import operator
import os
import zlib
from collections.abc import Sequence
from typing import Any

from ..arrays import Layout, check_payload, damaged, field, is_raw_array
from ..errors import TransferError
from ..strategy import TransferHandle
from ..text import without_prefix
from ..values import zarr_arrays
from .disk import DiskStrategy, new_path, prepared
from .formats.checksums import checksum
from .formats.files import loading
from .formats.zarr_store import ZarrStore

_CHUNK_BYTES = 4 << 20

# The lossless compressors, each with the settings that every numcodecs in use understands.
_SETTINGS = {
    "blosc": {"cname", "clevel", "shuffle", "blocksize"},
    "bz2": {"level"},
    "gzip": {"level"},
    "lz4": {"acceleration"},
    "lzma": {"format", "check", "preset", "filters"},
    "zlib": {"level"},
    "zstd": {"level"},
}
_IMPLIED = {"checksum", "typesize"}  # chunks always have a checksum, and the array gives the item size
_SHUFFLES = {"noshuffle": 0, "shuffle": 1, "bitshuffle": 2}


class ZarrTransfer(DiskStrategy):
    """The strategy that carries an array through a chunked store, written and read on several cores.

    A `zarr.Array` or `zarr.Group` that is on disk goes by reference, and arrives over the same store.

    Args:
        directory: Where to keep the stores, in an owner-only folder. By default, the temporary folder.
        chunks: A number is a chunk's length along every axis. A tuple has its lengths along the last axes,
            with -1 or None for a whole axis, and the length along the other axes is 1. By default, chunks
            are slabs of about 4 MiB.
        compressor: "zstd", "lz4", "blosc", "zlib", "gzip", "bz2" or "lzma"; a dict such as
            `{"id": "zstd", "level": 5}`; one of these codecs from `numcodecs` or `zarr.codecs`; or None.
    """

    name = "zarr"

    def __init__(
        self,
        directory: str | os.PathLike[str] | None = None,
        chunks: int | Sequence[int | None] | None = None,
        compressor: Any = "zstd",
    ) -> None:
        super().__init__(directory)
        self.chunks = _plain_chunks(chunks)
        self.compressor = _plain_compressor(compressor)

    def supports(self, value: Any) -> bool:
        return value.itemsize > 0 if is_raw_array(value) else zarr_arrays.refer(value) is not None

    def goes_by_reference(self, value: Any) -> bool:
        return zarr_arrays.refer(value) is not None

    def receiver_needs(self, value: Any) -> tuple[str, ...]:
        is_tiff = (zarr_arrays.refer(value) or {}).get("tiff") is not None
        return ("zarr", "numpy", "tifffile") if is_tiff else ("zarr", "numpy")

    def prepare(self, value: Any) -> TransferHandle:
        return prepared(self, self._fill, value)

    def _fill(self, handle: TransferHandle, value: Any) -> None:
        reference = zarr_arrays.refer(value)
        if reference is not None:
            handle.payload.update(reference)
            handle.resources["source"] = value
            return
        layout = Layout.of(value)
        chunks = self._chunks_for(layout)
        with new_path(self, handle, ".zarr", layout.nbytes) as path:
            try:
                checksums = ZarrStore(path, layout, chunks, self.compressor).write(value)
            except (OSError, ImportError, MemoryError):
                raise
            except Exception as error:  # each compressor has errors of its own
                raise TransferError(
                    f"the compressor {self.compressor} failed on chunks of shape {chunks} ({error}). "
                    "Check its settings, or give ZarrTransfer smaller chunks=."
                ) from error
        handle.payload.update(
            layout=layout.describe(), chunks=chunks, sums=checksums, compressor=self.compressor
        )

    def finalize(self, payload: dict[str, Any]) -> Any:
        check_payload(payload)
        if "store" in payload:
            return zarr_arrays.follow(payload)
        path, chunks = field(payload, "path", str), field(payload, "chunks", tuple)
        layout = Layout.parse(payload.get("layout"))
        if len(chunks) != len(layout.shape):
            raise damaged("its chunks do not fit its shape")
        with loading(path):
            store = ZarrStore(path, layout, chunks, _plain_compressor(payload["compressor"]))
            if "checksums" in payload:  # kept with its store, from a release that used CRC-32
                return store.read(field(payload, "checksums", list), zlib.crc32)
            return store.read(field(payload, "sums", list), checksum)

    def _chunks_for(self, layout: Layout) -> tuple[int, ...]:
        shape = [max(length, 1) for length in layout.shape]
        if self.chunks is None:
            # Whole runs of the source's memory, from its fastest axis outwards.
            room = _CHUNK_BYTES // layout.dtype.itemsize
            for axis in range(len(shape)) if layout.order == "F" else reversed(range(len(shape))):
                parts = -(-shape[axis] // max(room, 1))
                shape[axis] = -(-shape[axis] // parts)  # of equal length, as the last one is padded
                room = room // shape[axis] if parts == 1 else 1
            return tuple(shape)
        wanted = (self.chunks,) * len(shape) if isinstance(self.chunks, int) else self.chunks
        wanted = ((1,) * len(shape) + wanted)[len(wanted) :]
        return tuple(length if step == -1 else min(step, length) for step, length in zip(wanted, shape))


def _plain_chunks(chunks: Any) -> int | tuple[int, ...] | None:
    if chunks is None or chunks is True or (isinstance(chunks, str) and chunks == "auto"):
        return None
    single = not hasattr(chunks, "__iter__")
    try:
        steps = tuple(
            -1 if step is None else operator.index(step) for step in ([chunks] if single else chunks)
        )
    except TypeError:
        steps = ()
    if not steps or any(step < 1 and step != -1 for step in steps):
        raise ValueError(
            f"ZarrTransfer: chunks={chunks!r} is not a chunk shape. "
            "Give a positive length, or one for each of the last axes, with -1 for a whole axis."
        )
    return steps[0] if single else steps


def _plain_compressor(compressor: Any) -> dict[str, Any] | None:
    """A configuration that `numcodecs.get_codec` takes."""
    if compressor is None:
        return None
    config: Any = {"id": compressor} if isinstance(compressor, str) else compressor
    if hasattr(config, "to_dict"):  # a codec of zarr 3
        config = config.to_dict()
    elif hasattr(config, "get_config") and not isinstance(config, type):
        config = config.get_config()
    if isinstance(config, dict) and "name" in config:
        config = {**config.get("configuration", {}), "id": without_prefix(config["name"], "numcodecs.")}
    if not isinstance(config, dict) or config.get("id") not in _SETTINGS:
        raise ValueError(
            f"ZarrTransfer: compressor={compressor!r} is not known to be lossless and in every zarr. "
            f"Use None, or one of {', '.join(_SETTINGS)}."
        )
    unknown = config.keys() - {"id", *_IMPLIED, *_SETTINGS[config["id"]]}
    if unknown:
        raise ValueError(
            f"ZarrTransfer: the compressor {config['id']!r} has no setting {min(unknown)!r}. "
            f"Its settings are {', '.join(sorted(_SETTINGS[config['id']]))}."
        )
    plain = {key: value for key, value in config.items() if key not in _IMPLIED}
    if plain.get("shuffle") in _SHUFFLES:
        plain["shuffle"] = _SHUFFLES[plain["shuffle"]]
    if plain["id"] == "zstd":
        plain.setdefault("level", 1)  # the default differs between versions of numcodecs
    copy: dict[str, Any] = json.loads(json.dumps(plain, default=operator.index))
    return copy

"""Bytes, bytearrays, memoryviews, BytesIO objects and open binary files, as files of their contents.

The sender's object is left as it was, unless it is a stream that cannot seek.
"""

from __future__ import annotations

import contextlib
import io
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Generator
from typing import Any

from ...arrays import damaged, field
from ...errors import TransferError
from ...values import memoryviews
from .files import PIECE_BYTES, open_ours


def describe(value: Any) -> dict[str, Any] | None:
    """What `read` needs besides the contents, or None for a value of another kind."""
    if type(value) in (bytes, bytearray):
        return {"kind": type(value).__name__}
    if type(value) is memoryview:
        form = memoryviews.form_of(value)
        return None if form is None else {"kind": "memoryview", "form": form}
    if isinstance(value, io.BytesIO):
        plain = type(value) is io.BytesIO and not value.closed and not vars(value)
        return {"kind": "BytesIO", "position": value.tell()} if plain else None
    if isinstance(value, (tempfile._TemporaryFileWrapper, tempfile.SpooledTemporaryFile)):
        value = value.file if isinstance(value, tempfile._TemporaryFileWrapper) else value._file
    if isinstance(value, (io.RawIOBase, io.BufferedIOBase)) and not value.closed and value.readable():
        return {"kind": "stream"}
    return None


def known_size(value: Any) -> int:
    """The size of the contents, or 0 for a stream that does not tell."""
    if isinstance(value, (bytes, bytearray, memoryview)):
        return memoryview(value).nbytes
    if type(value) is io.BytesIO:
        return len(value.getvalue())
    with contextlib.suppress(OSError, AttributeError):
        if isinstance(getattr(value, "raw", value), io.FileIO):
            status = os.fstat(value.fileno())
            return max(status.st_size - int(value.tell()), 0) if stat.S_ISREG(status.st_mode) else 0
    return 0


def pieces(value: Any) -> Generator[Any, None, None]:
    """The contents. Close the iterator, which puts a stream back where it was."""
    if type(value) is io.BytesIO:
        value = value.getvalue()  # shares the buffer
    if isinstance(value, (bytes, bytearray, memoryview)):
        data = memoryviews.flat(memoryview(value))
        for start in range(0, len(data), PIECE_BYTES):
            yield data[start : start + PIECE_BYTES]
        return
    position = value.tell() if getattr(value, "seekable", lambda: True)() else None
    try:
        while piece := value.read(PIECE_BYTES):
            yield piece
        if piece is None:
            raise TransferError("this stream is non-blocking and has not ended. Read it, and send the bytes.")
    finally:
        if position is not None:
            with contextlib.suppress(OSError):  # gzip over a pipe claims that it can seek
                value.seek(position)


def read(path: str, payload: dict[str, Any]) -> Any:
    """The value that `describe` described. It outlives the file."""
    kind, size = field(payload, "kind", str), field(payload, "size", int)
    if kind == "stream" and sys.platform != "win32":
        return open_ours(path, size)
    with open_ours(path, size) as file:
        if kind == "stream":  # Windows cannot delete an open file, and the sender is about to
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            shutil.copyfileobj(file, copy)
            copy.seek(0)
            return copy
        if kind == "bytes":
            return file.read()
        if kind == "BytesIO":
            stream = io.BytesIO(file.read())
            stream.seek(field(payload, "position", int))
            return stream
        if kind not in ("bytearray", "memoryview"):
            raise damaged(f"it holds an unknown kind of value, {kind!r}")
        data = bytearray(size)
        file.readinto(data)  # type: ignore[attr-defined]
    return data if kind == "bytearray" else memoryviews.rebuild(data, *field(payload, "form", tuple))

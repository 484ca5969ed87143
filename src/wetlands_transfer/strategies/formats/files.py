"""Create and open the files of any format.

- Files are created for their owner alone, and loaded only if they are ours.
- A full disk is reported as such, even by way of a library that hides the error number.
- Whatever goes wrong while loading is a `TransferError` that names the file.
"""

from __future__ import annotations

import contextlib
import ctypes
import errno
import os
import shutil
import stat
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

from ...errors import TransferError
from ...memory import backends
from ...memory.room import check_room
from ...memory.segment import PeerBytes
from ...system import scratch

if TYPE_CHECKING:
    from ...arrays import Array

PIECE_BYTES = 32 << 20  # Ctrl-C is noticed between pieces, and scattered data is gathered one at a time
_PROBE_BYTES = 1 << 20
_MAP_BYTES = 1 << 16  # smaller files are read, so that keeping any number of arrays uses up no mappings
_KEEP_SIZE = 1  # FALLOC_FL_KEEP_SIZE


@contextlib.contextmanager
def creating(path: str, nbytes: int = 0) -> Iterator[BinaryIO]:
    """Open a new owner-only file. Give `nbytes`, the size to expect, if NumPy is to write to it."""
    with open(path, "x+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        try:
            yield file
        except OSError as error:
            if error.errno is None:  # NumPy drops the number, and may give up before the disk is full
                if shutil.disk_usage(os.path.dirname(path)).free < nbytes:
                    raise OSError(errno.ENOSPC, str(error)) from error
                # A quota or a limit on file size, perhaps: let the system say so again.
                file.seek(0, os.SEEK_END)
                file.write(bytes(_PROBE_BYTES))
                file.flush()
            raise


@contextlib.contextmanager
def loading(path: str) -> Iterator[None]:
    """Turn a failure to load what is at `path` into a `TransferError`."""
    try:
        yield
    except (TransferError, ImportError):
        raise
    except MemoryError as error:
        raise TransferError(f"there is not enough memory to load {path}. Send it in parts.") from error
    except Exception as error:
        raise TransferError(
            f"cannot load {path} ({type(error).__name__}: {error}). It must stay as it was written, on a "
            "disk that the receiver sees, and cleanup_transfer must come after finalize."
        ) from error


def open_ours(path: str, size: int | None = None) -> BinaryIO:
    """Open a file that `creating` made, which has `size` bytes if that is given."""
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):  # opening a pipe would wait for ever
        raise ValueError("it is not a file")
    with contextlib.ExitStack() as on_failure:
        file = on_failure.enter_context(open(path, "rb"))
        status = os.fstat(file.fileno())
        scratch.check_owner(path, status)
        if size is not None and status.st_size != size:
            raise ValueError(f"it has {status.st_size:,} bytes, not {size:,}")
        on_failure.pop_all()
    return file


def reserve(file: BinaryIO, nbytes: int) -> None:
    """Writing is faster into reserved blocks. Unlike posix_fallocate, this gives up where it is not cheap."""
    if sys.platform == "linux" and nbytes >= _MAP_BYTES:
        ctypes.CDLL(None).fallocate(file.fileno(), _KEEP_SIZE, *map(ctypes.c_int64, (file.tell(), nbytes)))


def contents(file: BinaryIO) -> Array:
    """All of a file as a private array of bytes, which outlives it."""
    import numpy as np

    size = os.fstat(file.fileno()).st_size
    # Windows cannot delete a mapped file, and the sender is about to.
    if size >= _MAP_BYTES and sys.platform != "win32":
        return PeerBytes(backends.map_file(file.fileno(), 0, size), size).as_bytes()
    check_room(size)
    data = np.empty(size, np.uint8)
    file.seek(0)
    if file.readinto(data.data) != size:  # type: ignore[attr-defined]
        raise ValueError("it was cut short as it was read")
    return data

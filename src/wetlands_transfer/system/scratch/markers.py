"""Marker files, each of which is one hold on a POSIX named segment. `memory.named` explains them."""

from __future__ import annotations

import _posixshmem  # type: ignore[import-not-found]
import contextlib
import os
import sys

from ..descriptors import Descriptor

assert sys.platform != "win32"


def segment_name(token: int) -> str:
    return f"/wetlands-{token:016x}"  # macOS allows 30 characters


def delete_marker(path: str) -> None:
    """Give up one hold."""
    with Descriptor([os.open(path, os.O_RDONLY | os.O_NOFOLLOW)]) as fd:
        name = segment_name(int(os.path.basename(path)[:16], 16))
        if os.fstat(fd).st_nlink == 1:
            unlink_segment(name)  # first, or a kill in between would leave a name that nothing tracks
        os.unlink(path)
        if os.fstat(fd).st_nlink == 0:  # the last two holders may have left together
            unlink_segment(name)


def unlink_segment(name: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        _posixshmem.shm_unlink(name)

"""Finding what a piece of work leaves behind, without taking other programs' files for its own."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from wetlands_transfer.engine import scratch, trim_idle


@contextlib.contextmanager
def watch() -> Iterator[list[str]]:
    """Yield a list that names, once the block has ended, each process, segment and file that it left."""
    left: list[str] = []
    before = _held()
    setting = os.environ.get(scratch.DIRECTORY_VARIABLE)
    folder = scratch.new_path()
    anchor = scratch.new_path(directory=folder)  # leads a sweep into the folder, should we be killed
    os.environ[scratch.DIRECTORY_VARIABLE] = folder  # for this process and its workers
    try:
        yield left
        trim_idle()  # segments that are kept for reuse would go a few seconds from now
        scratch.remove(anchor)
        left += sorted(_held() - before) + [f"file {path}" for path in Path(folder).rglob("*")]
    finally:
        del os.environ[scratch.DIRECTORY_VARIABLE]
        if setting is not None:
            os.environ[scratch.DIRECTORY_VARIABLE] = setting
        scratch.remove(anchor)
        scratch.remove(folder)


def _held() -> set[str]:
    """Our children, and on Linux our mapped or open segments. Elsewhere a segment shows as a file."""
    found = {f"process {child.pid}" for child in psutil.Process().children(recursive=True)}
    if sys.platform == "linux":
        names = [line.split(maxsplit=5)[-1] for line in Path("/proc/self/maps").read_text().splitlines()]
        for descriptor in Path("/proc/self/fd").iterdir():
            with contextlib.suppress(OSError):
                names.append(os.readlink(descriptor))
        prefixes = ("/memfd:wetlands-", "/dev/shm/wetlands-")
        found |= {f"shared memory {name}" for name in names if name.startswith(prefixes)}
    return found

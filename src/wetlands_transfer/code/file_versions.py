"""The one answer to "has this file changed?": compare its checksum with the one that it had.

A file's times only say when to read it again. Its content decides, so saving the same text is no edit.
"""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import os
import sys
import time
import zlib

_SECOND = 1_000_000_000
_TICK = _SECOND // 50  # a file system's clock may stand still for this long, or for two whole seconds


class SourceFile:
    """A file whose checksum is asked for again and again. Get one from `source_file`.

    Attributes:
        held: If this is set, it is the file's text for this process, whatever is on disk.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self.held: bytes | None = None
        self._known: tuple[tuple[int, ...], int] = (), 0  # a state of the file, and its checksum then

    def checksum(self) -> int:
        """Of its text now. This raises `OSError` if it cannot be read."""
        if self.held is not None:
            return zlib.crc32(self.held)
        status = os.stat(self.path)
        state = (status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino)
        known, checksum = self._known
        if state != known:
            now = time.time_ns()
            checksum = zlib.crc32(self.read())
            # A file that is so young may be written again without its times changing.
            is_young = any(abs(now - at) < (_TICK if at % _SECOND else 2 * _SECOND) for at in state[:2])
            self._known = () if is_young else state, checksum
        return checksum

    def read(self) -> bytes:
        if self.held is not None:
            return self.held
        with open(self.path, "rb") as file:
            return file.read()


source_file = functools.lru_cache(maxsize=None)(SourceFile)


def checksum_of(path: str) -> int:
    return source_file(path).checksum()


def checksum_if_there(path: str) -> int | None:
    try:
        return checksum_of(path)
    except OSError:
        return None


def drop_doubtful_cache(path: str) -> None:
    """Python trusts compiled code for any text that has the same size, and the same second as its time."""
    with contextlib.suppress(OSError, NotImplementedError):
        cache = importlib.util.cache_from_source(path)
        changed = max(os.stat(path).st_ctime_ns, os.lstat(path).st_ctime_ns)  # a link changes too
        # On Windows, st_ctime says when a file was made, and not when it last changed.
        if sys.platform == "win32" or os.stat(cache).st_mtime_ns <= changed:
            os.remove(cache)


def drop_all_caches(path: str) -> None:
    """Remove a file's compiled code for every version of Python, whatever its time."""
    import glob

    stem = os.path.basename(path)[: -len(".py")]
    beside = os.path.join(os.path.dirname(path), "__pycache__")
    for folder in {beside, os.path.dirname(importlib.util.cache_from_source(path))}:
        for cache in glob.glob(glob.escape(os.path.join(folder, stem)) + ".*.pyc"):
            with contextlib.suppress(OSError):
                os.remove(cache)

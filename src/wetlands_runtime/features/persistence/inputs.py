"""What some code has learnt from the disk, and whether it would learn the same now.

A relative path stays relative. So a program in another directory fits if it has the same file there.
"""

from __future__ import annotations

import importlib.machinery
import os
import stat
import zlib
from collections.abc import Iterable

FILE, LISTING, MODULE, DIRECTORY = "file", "listing", "module", "directory"
_MAX_READ_BYTES = 1 << 20  # a larger file is judged by its size and times
_ENDINGS = (f"{os.sep}__init__.py", *importlib.machinery.all_suffixes(), "")


class Inputs:
    """The first answer to each question about a path.

    Attributes:
        rows: A kind of question, a path and the answer, for each.
    """

    def __init__(self) -> None:
        self._states: dict[tuple[str, str], str] = {}
        self._written: set[str] = set()

    @property
    def rows(self) -> list[tuple[str, str, str]]:
        return [(*question, state) for question, state in self._states.copy().items()]

    def note(self, kind: str, path: str = os.curdir) -> None:
        if (kind, path) not in self._states and path not in self._written:
            self._states[kind, path] = _state_of(kind, path)

    def note_written(self, path: str) -> None:
        """What the code writes, such as a log or a cache, is no input. Where it lands does matter."""
        self._written.add(path)
        self._states.pop((FILE, path), None)
        if not os.path.isabs(path):
            self.note(DIRECTORY)


def change_in(rows: Iterable[Iterable[str]]) -> str | None:
    """What is different now, as seen from the working directory, if anything is."""
    for kind, path, state in rows:
        if _state_of(kind, path) != state:
            return (
                f"its code depends on the directory {state}" if kind == DIRECTORY else f"{path} has changed"
            )
    return None


def place_of(name: str, folders: Iterable[str]) -> str:
    """The real path of the first module with this name in the folders, or else nothing."""
    return next(filter(None, (_state_of(MODULE, os.path.join(folder, name)) for folder in folders)), "")


def _state_of(kind: str, path: str) -> str:
    try:
        if kind == DIRECTORY:
            return os.getcwd()
        if kind == MODULE:
            return next((os.path.realpath(path + end) for end in _ENDINGS if os.path.exists(path + end)), "")
        if kind == LISTING:
            return str(zlib.crc32(ascii(sorted({*os.listdir(path)} - {"__pycache__"})).encode()))
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            return str(stat.S_IFMT(status.st_mode))
        if status.st_size > _MAX_READ_BYTES:
            return str((status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino))
        with open(path, "rb") as file:
            return str((status.st_size, zlib.crc32(file.read())))
    except (OSError, ValueError):
        return ""

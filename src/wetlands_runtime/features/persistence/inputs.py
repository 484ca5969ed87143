"""What some code has learnt from the disk, and whether it would learn the same now.

A relative path stays relative. So a program in another directory fits if it has the same file there.
"""

from __future__ import annotations

import importlib.machinery
import os
import stat
import zlib
from collections.abc import Iterable

from wetlands_transfer.code.search_path import listing

FILE, LISTING, MODULE, DIRECTORY = "file", "listing", "module", "directory"
LINK, IDENTITY = "link", "identity"
_MAX_READ_BYTES = 1 << 20  # a larger file is judged by its size and times
_ENDINGS = (f"{os.sep}__init__.py", *importlib.machinery.all_suffixes(), "")


class Inputs:
    """The first answer to each question about a path.

    Attributes:
        rows: A kind of question, a path and the answer, for each.
    """

    def __init__(self) -> None:
        self._states: dict[tuple[str, str], str] = {}
        self._written: dict[str, bool] = {}  # since `settle`, and whether each path was new
        self._logs: set[str] = set()

    @property
    def rows(self) -> list[tuple[str, str, str]]:
        return [(*question, state) for question, state in self._states.copy().items()]

    def note(self, kind: str, path: str = os.curdir) -> None:
        if (kind, path) not in self._states and not (kind == FILE and path in self._logs):
            self._states[kind, path] = _state_of(kind, path)

    def note_written(self, path: str, *, appends: bool = False) -> None:
        """What a log holds is no input, since others append to it too. Where a write lands does matter."""
        self._written.setdefault(path, not os.path.lexists(path))
        if appends:
            self._logs.add(path)
            self._states.pop((FILE, path), None)
        if not os.path.isabs(path):
            self.note(DIRECTORY)

    def settle(self) -> None:
        """The code has run. What it wrote and also looked at, such as a cache, must stay as it is now.

        So must the place of each file that it still has open, or else later writes would be lost.
        """
        if not self._written:
            return
        written, self._written = self._written, {}
        new = tuple(
            os.path.join(path, "") for path in [*written] if written[path] and not os.path.isfile(path)
        )
        for kind, path in self._states.copy():
            if path in written or path.startswith(new):
                self._states[kind, path] = _state_of(kind, path)
        still_open = {_identity(int(number)) for number in listing("/dev/fd")} - {""}
        for path in [*written]:
            if _identity(path) in still_open:
                self.note(IDENTITY, path)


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


def _identity(file: str | int) -> str:
    try:
        status = os.stat(file)
    except (OSError, ValueError):
        return ""
    return str((status.st_dev, status.st_ino))


def _state_of(kind: str, path: str) -> str:
    try:
        if kind == DIRECTORY:
            return os.getcwd()
        if kind == MODULE:
            return next((os.path.realpath(path + end) for end in _ENDINGS if os.path.exists(path + end)), "")
        if kind == LISTING:
            return str(zlib.crc32(ascii(sorted({*os.listdir(path)} - {"__pycache__"})).encode()))
        if kind == LINK:
            return os.readlink(path)
        if kind == IDENTITY:
            return _identity(path)
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            return str(stat.S_IFMT(status.st_mode))
        if status.st_size > _MAX_READ_BYTES:
            return str((status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino))
        with open(path, "rb") as file:
            return str((status.st_size, zlib.crc32(file.read())))
    except (OSError, ValueError):
        return ""

"""Locked private folders, and the removal of those whose owner has died.

- Life is judged by a lock, never by a process id, which may be reused.
- Only real folders that belong to this user and were made on this machine are ever swept.
- Two kinds of entry stand for something outside the folder: a pointer names another directory that
  holds a folder of the same process, and a marker is one hold on a named segment.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import stat
import sys
import tempfile
import time
import zlib

from .. import machine
from ..descriptors import Descriptor, fill_standard_streams
from .owners import is_ours

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

    from .markers import delete_marker

DIRECTORY_VARIABLE = "WETLANDS_TMPDIR"
TAG_VARIABLE = "WETLANDS_SCRATCH_TAG"  # set by whoever will call `remove_tagged` for this process
POINTER_SUFFIX = ".elsewhere"
MARKER_SUFFIX = ".segment"

_LOCK_FILE = "lock"  # Windows cannot lock a folder itself
_ATTEMPTS = 20
_WINDOWS_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)

# A lock on a network folder binds one machine only, so each machine judges only its own folders. It knows
# them by either mark: the first outlasts a restart, and the second a change of host name.
_MACHINE, _KERNEL = (f"{zlib.crc32(os.fsencode(text)):08x}" for text in (machine.name(), machine.kernel()))


def default_directory() -> str:
    """Where private folders go unless a strategy is given a directory."""
    return os.path.abspath(os.environ.get(DIRECTORY_VARIABLE) or tempfile.gettempdir())


class Folder:
    """A private folder, and this process's lock on it.

    Whoever makes one calls `delete` or `abandon`, however `create` or `lock` ended. Both can be repeated.
    """

    def __init__(self, path: str = "") -> None:
        self.path = path
        self._lock = Descriptor()
        self._is_locked = False

    def create(self, directory: str) -> None:
        """Make a new folder in `directory`, and lock it."""
        os.makedirs(directory, exist_ok=True)
        for attempts_left in reversed(range(_ATTEMPTS)):
            name = f"wetlands-{_MACHINE}-{_KERNEL}-{os.urandom(4).hex()}{os.environ.get(TAG_VARIABLE, '')}"
            self.path = os.path.join(directory, name)
            os.mkdir(self.path, 0o700)
            try:
                return self.lock()
            except (BlockingIOError, FileNotFoundError, PermissionError):
                if not attempts_left:
                    raise
                self.delete()  # a sweep took it for debris before we could lock it

    def restore(self) -> None:
        """Make the folder again, if a cleaner of temporary files has taken it."""
        if not os.path.lexists(self.path):
            self.abandon()
            os.makedirs(self.path, 0o700)
            self.lock()

    def lock(self) -> None:
        """Raise OSError if the folder is locked, gone or not ours."""
        fill_standard_streams()
        if sys.platform == "win32":
            self._lock = Descriptor([os.open(os.path.join(self.path, _LOCK_FILE), os.O_RDWR | os.O_CREAT)])
            msvcrt.locking(self._lock.number, msvcrt.LK_NBLCK, 1)
        else:
            self._lock = Descriptor([os.open(self.path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)])
            fcntl.flock(self._lock.number, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not self.is_in_place():
            raise PermissionError(f"{self.path} was removed, or belongs to another user")
        self._is_locked = True

    def is_in_place(self) -> bool:
        """Whether the path still leads to our folder: in a shared directory, others can swap it."""
        try:
            status, locked = os.lstat(self.path), os.fstat(self._lock.number)
        except OSError:
            return False
        same = sys.platform == "win32" or os.path.samestat(status, locked)
        return same and stat.S_ISDIR(status.st_mode) and is_ours(self.path, status)

    def delete(self, *, patiently: bool = False) -> None:
        """Empty the folder if we hold it. Then remove it if it is empty, and nobody has taken it since.

        Windows deletes no file that is open, and a virus scanner, a dying process or another's sweep may
        have one open for a moment. So there, `patiently` tries a few times.
        """
        pauses = [*_WINDOWS_PAUSES] if patiently and sys.platform == "win32" else []
        while self._is_locked and self.is_in_place():
            shutil.rmtree(self.path, ignore_errors=True)  # on Windows all but the lock file, which is open
            if not pauses or _entries(self.path) <= {_LOCK_FILE}:
                break
            time.sleep(pauses.pop(0))
        self.abandon()
        while True:
            with contextlib.suppress(OSError):
                if sys.platform == "win32":
                    os.unlink(os.path.join(self.path, _LOCK_FILE))
            with contextlib.suppress(OSError):
                os.rmdir(self.path)
            if not pauses or not os.path.lexists(self.path):
                break
            time.sleep(pauses.pop(0))

    def abandon(self) -> None:
        """Give up the lock, and leave the folder as it is."""
        self._is_locked = False
        self._lock.close()


def delete_entry(path: str) -> None:
    """Delete a file or a tree, if it is there. The last marker of a named segment takes it along."""
    with contextlib.suppress(OSError):  # what stays goes with its folder
        if path.endswith(MARKER_SUFFIX) and sys.platform != "win32":
            delete_marker(path)
        elif stat.S_ISDIR(os.lstat(path).st_mode):
            shutil.rmtree(path)
        else:
            os.unlink(path)


def sweep(directory: str | None = None) -> list[str]:
    """Remove the folders and named segments that dead programs left, and return the folders' paths."""
    directory = directory or default_directory()
    removed = []
    for name in filter(_is_from_this_machine, _entries(directory)):
        folder = Folder(os.path.join(directory, name))
        try:
            folder.lock()
            removed += _follow_entries(folder.path)
            folder.delete()
            removed.append(folder.path)
        except OSError:
            continue  # alive, or not ours
        finally:
            folder.abandon()
    return removed


def remove_tagged(directory: str, tag: str) -> None:
    """Remove the folders of a process on any machine, which the caller knows to be dead or given up."""
    with contextlib.suppress(OSError), os.scandir(directory) as entries:
        for entry in entries:
            if entry.name.startswith("wetlands-") and entry.name.endswith(tag):
                shutil.rmtree(entry.path, ignore_errors=True)


def _entries(directory: str) -> set[str]:
    try:
        return set(os.listdir(directory))
    except OSError:
        return set()


def _is_from_this_machine(name: str) -> bool:
    parts = name.split("-")
    return parts[0] == "wetlands" and (parts[1:2] == [_MACHINE] or parts[2:3] == [_KERNEL])


def _follow_entries(folder: str) -> list[str]:
    removed = []
    for name in os.listdir(folder):
        path = os.path.join(folder, name)
        if name.endswith(MARKER_SUFFIX):
            delete_entry(path)
        elif name.endswith(POINTER_SUFFIX):
            with contextlib.suppress(OSError, ValueError), open(path, "rb") as pointer:
                removed += sweep(os.fsdecode(pointer.read(65536)))
    return removed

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
import socket
import stat
import sys
import tempfile
import zlib

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

    from .markers import delete_marker

DIRECTORY_VARIABLE = "WETLANDS_TMPDIR"
TAG_VARIABLE = "WETLANDS_SCRATCH_TAG"  # set by whoever will call `remove_tagged` for this process
POINTER_SUFFIX = ".elsewhere"
MARKER_SUFFIX = ".segment"

# A lock on a network folder binds one machine only, so each machine judges only its own folders.
_PREFIX = f"wetlands-{zlib.crc32(os.fsencode(socket.gethostname())):08x}-"


def default_directory() -> str:
    """Where private folders go unless a strategy is given a directory."""
    return os.path.abspath(os.environ.get(DIRECTORY_VARIABLE) or tempfile.gettempdir())


def is_ours(status: os.stat_result) -> bool:
    """Whether the file belongs to this user. Windows keeps a temporary folder for each user instead."""
    return sys.platform == "win32" or status.st_uid == os.geteuid()


class Folder:
    """A folder that this process holds the lock on."""

    def __init__(self, path: str) -> None:
        """Lock `path`, or raise OSError if it is locked, gone or not a folder."""
        self.path = path
        if sys.platform == "win32":
            self._lock = os.open(os.path.join(path, "lock"), os.O_RDWR | os.O_CREAT)
        else:
            self._lock = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            if sys.platform == "win32":
                msvcrt.locking(self._lock, msvcrt.LK_NBLCK, 1)
            else:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not self.is_in_place():
                raise FileNotFoundError(path)
        except BaseException:
            os.close(self._lock)
            raise

    @classmethod
    def create(cls, directory: str) -> Folder:
        os.makedirs(directory, exist_ok=True)
        while True:
            path = tempfile.mkdtemp(os.environ.get(TAG_VARIABLE, ""), _PREFIX, directory)
            try:
                return cls(path)
            except (BlockingIOError, FileNotFoundError):
                continue  # a sweep took it for debris before we could lock it
            except BaseException:
                os.rmdir(path)
                raise

    def is_in_place(self) -> bool:
        """Whether the path still leads to our folder: in a shared directory, others can swap it."""
        try:
            status = os.lstat(self.path)
        except OSError:
            return False
        same = sys.platform == "win32" or os.path.samestat(status, os.fstat(self._lock))
        return same and stat.S_ISDIR(status.st_mode) and is_ours(status)

    def delete(self) -> None:
        in_place = self.is_in_place()
        if sys.platform == "win32":
            self.abandon()  # an open file cannot be deleted there
        if in_place:
            shutil.rmtree(self.path, ignore_errors=True)
        if sys.platform != "win32":
            self.abandon()

    def abandon(self) -> None:
        """Close our descriptor and leave the folder as it is."""
        os.close(self._lock)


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
    try:
        names = [name for name in os.listdir(directory) if name.startswith(_PREFIX)]
    except OSError:
        return []
    removed = []
    for name in names:
        try:
            folder = Folder(os.path.join(directory, name))
        except OSError:
            continue  # alive, or not ours
        try:
            removed += _follow_entries(folder.path)
        finally:
            folder.delete()
        removed.append(folder.path)
    return removed


def remove_tagged(directory: str, tag: str) -> None:
    """Remove the folders of a process on any machine, which the caller knows to be dead or given up."""
    with contextlib.suppress(OSError), os.scandir(directory) as entries:
        for entry in entries:
            if entry.name.startswith("wetlands-") and entry.name.endswith(tag):
                shutil.rmtree(entry.path, ignore_errors=True)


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

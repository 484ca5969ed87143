"""This process's temporary paths. A private folder exists only while it has one.

`remove` can be reached from a finalizer in the middle of any other function here, hence the
reentrant lock and the second look in `_claim`. A forked child owns none of its parent's paths.
"""

from __future__ import annotations

import atexit
import contextlib
import errno
import os
import shutil
import threading
from collections.abc import Callable, Iterator

from ...errors import NoSpaceError, TransferError
from ..forks import at_fork
from .folders import (
    DIRECTORY_VARIABLE,
    POINTER_SUFFIX,
    Folder,
    default_directory,
    delete_entry,
    is_ours,
    sweep,
)

_REMEDY = f"Free some space, give the strategy another directory=, or set {DIRECTORY_VARIABLE}."


class _Place:
    """Our folder in one directory, and who asked for each path in it."""

    def __init__(self, directory: str) -> None:
        self.directory = directory
        self.owners: dict[str, object] = {}
        self.pointer = _point_to(directory) if directory != default_directory() else None
        try:
            self.folder = Folder.create(directory)
        except BaseException:
            self._drop_pointer()
            raise

    def delete(self) -> None:
        self.folder.delete()
        self._drop_pointer()

    def _drop_pointer(self) -> None:
        if self.pointer is not None:
            remove(self.pointer)


_lock = threading.RLock()
_places: dict[str, _Place] = {}
_swept: set[str] = set()


def new_path(
    suffix: str = "", directory: str | None = None, *, owner: object = None, stem: str | None = None
) -> str:
    """Reserve an unused path in an owner-only folder under `directory`. Give it back with `remove`."""
    directory = os.path.abspath(directory) if directory else default_directory()
    try:
        return _claim(directory, (stem or os.urandom(8).hex()) + suffix, owner)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise _no_space(directory, 4096) from error
        raise TransferError(
            f"cannot make a private folder in {directory}: {error}. "
            f"Give the strategy a directory= that you can write to, or set {DIRECTORY_VARIABLE}."
        ) from error


def owns(path: str) -> bool:
    """Whether the path is from `new_path`, and has not been removed."""
    place = _places.get(os.path.dirname(os.path.dirname(path)))
    return place is not None and path in place.owners


def remove(path: str) -> None:
    """Delete whatever is at a path from `new_path`. Any other path, or a second call, does nothing."""
    place = _places.get(os.path.dirname(os.path.dirname(path)))
    if place is None or path not in place.owners:
        return
    with _lock:
        in_place = path in place.owners and place.folder.is_in_place()
    if in_place:
        delete_entry(path)  # may be slow, so outside the lock
    with _lock:
        place.owners.pop(path, None)
        if not place.owners and _places.get(place.directory) is place:
            del _places[place.directory]
            place.delete()


def remove_all(owner: object = None) -> None:
    """Remove the paths of one owner, or all of them."""
    for place in list(_places.values()):
        for path, its_owner in place.owners.copy().items():
            if owner is None or its_owner is owner:
                remove(path)


@contextlib.contextmanager
def writing(
    suffix: str, directory: str | None, *, owner: object, nbytes: int | Callable[[], int]
) -> Iterator[str]:
    """Give a new path to write about `nbytes` to. If the block fails, the path goes.

    A size that only the writing reveals is given as a function.
    """
    path = new_path(suffix, directory, owner=owner)
    try:
        yield path
    except BaseException as error:
        remove(path)
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            needed = nbytes() if callable(nbytes) else nbytes
            raise _no_space(os.path.dirname(os.path.dirname(path)), needed) from error
        raise


def check_owner(path: str, status: os.stat_result) -> None:
    """Refuse to load a temporary file that another user put in the place of ours."""
    if not is_ours(status):
        raise TransferError(
            f"{path} belongs to another user, so it was not loaded. "
            "Use a directory that other users cannot rename things in."
        )


def _claim(directory: str, name: str, owner: object) -> str:
    with _lock:
        if directory not in _swept:
            _swept.add(directory)
            sweep(directory)
        while True:
            place = _places.get(directory)
            if place is None:
                place = _places[directory] = _Place(directory)
            path = os.path.join(place.folder.path, name)
            place.owners[path] = owner
            if _places.get(directory) is place:
                return path


def _point_to(directory: str) -> str | None:
    """Leave word in the default directory, so that a sweep finds this one. It is worth no error."""
    try:
        with writing(POINTER_SUFFIX, None, owner=None, nbytes=0) as path, open(path, "wb") as pointer:
            pointer.write(os.fsencode(directory))
    except (OSError, TransferError):
        return None
    return path


def _no_space(directory: str, needed: int) -> NoSpaceError:
    return NoSpaceError.of(directory, needed, shutil.disk_usage(directory).free, _REMEDY)


def _forget_parents_paths() -> None:
    global _lock
    _lock = threading.RLock()
    for place in _places.values():
        place.folder.abandon()
    _places.clear()


atexit.register(remove_all)
at_fork(after_in_child=_forget_parents_paths)

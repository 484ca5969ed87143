"""This process's temporary paths. A private folder exists only while it has one.

- `remove` can be reached from a finalizer in the middle of any other function here, hence the
  reentrant lock and the second look in `_claim`.
- Ctrl-C may come at any line. So everything is on record before it exists, stays there until it has
  gone, and is removed by steps that can be repeated.
- A forked child owns none of its parent's paths.
"""

from __future__ import annotations

import atexit
import contextlib
import errno
import os
import shutil
from collections.abc import Callable, Iterator

from ...errors import NoSpaceError, TransferError
from .. import locks
from ..forks import at_fork
from .folders import (
    DIRECTORY_VARIABLE,
    POINTER_SUFFIX,
    Folder,
    default_directory,
    delete_entry,
    sweep,
)

_REMEDY = f"Free some space, give the strategy another directory=, or set {DIRECTORY_VARIABLE}."
_WORTH_CHECKING = 1 << 20  # asking a network disk for its free room takes longer than writing less


class _Place:
    """Our folder in one directory, and who asked for each path in it."""

    def __init__(self, directory: str) -> None:
        self.directory = directory
        self.owners: dict[str, object] = {}
        self.folder = Folder()
        self.is_open = False

    def open(self) -> None:
        if self.directory != default_directory():
            self._leave_pointer()
        self.folder.create(self.directory)
        self.is_open = True

    def close_if_unused(self) -> None:
        if not self.owners:
            self.is_open = False
            self.folder.delete(patiently=True)
            remove_all(self)
            if _places.get(self.directory) is self:
                del _places[self.directory]

    def _leave_pointer(self) -> None:
        """Leave word in the default directory, so that a sweep finds this one. It is worth no error."""
        with contextlib.suppress(OSError, TransferError):  # noqa: SIM117
            with writing(POINTER_SUFFIX, None, owner=self, nbytes=0) as path, open(path, "wb") as pointer:
                pointer.write(os.fsencode(self.directory))


_lock = locks.RLock()
_places: dict[str, _Place] = {}
_swept: set[str] = set()


def new_path(
    suffix: str = "", directory: str | None = None, *, owner: object = None, stem: str | None = None
) -> str:
    """Reserve an unused path in an owner-only folder under `directory`. Give it back with `remove`."""
    directory = os.path.abspath(directory) if directory else default_directory()
    name = (stem or os.urandom(8).hex()) + suffix
    try:
        return _claim(directory, name, owner)
    except BaseException as error:
        _release(directory, name)
        if not isinstance(error, OSError):
            raise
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
    try:
        _remove(path)
    except BaseException:
        _remove(path)
        raise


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

    A size that only the writing reveals is given as a function, which says what is known so far.
    NoSpaceError comes before anything is written, if the disk has less room than that.
    """
    size = nbytes if callable(nbytes) else lambda: nbytes
    path = ""
    try:
        path = new_path(suffix, directory, owner=owner)
        _check_room(os.path.dirname(os.path.dirname(path)), size())
        yield path
    except BaseException as error:
        remove(path)
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise _no_space(os.path.dirname(os.path.dirname(path)), size()) from error
        raise


def _claim(directory: str, name: str, owner: object) -> str:
    with _lock:
        if directory not in _swept:
            _swept.add(directory)
            sweep(directory)
        while True:
            place = _places.get(directory)
            if place is None or not place.is_open:
                place = _places[directory] = _Place(directory)
                place.open()
            else:
                place.folder.restore()
            path = os.path.join(place.folder.path, name)
            place.owners[path] = owner
            if place.is_open:
                return path


def _release(directory: str, name: str) -> None:
    """Undo `_claim`, however far it came."""
    with _lock:
        place = _places.get(directory)
        if place is not None:
            place.owners.pop(os.path.join(place.folder.path, name), None)
            place.close_if_unused()


def _remove(path: str) -> None:
    folder, name = os.path.split(path)
    place = _places.get(os.path.dirname(folder))
    if place is None or place.folder.path != folder:
        return
    with _lock:
        in_place = path in place.owners and place.folder.is_in_place()
    if in_place:
        delete_entry(path)  # may be slow, so outside the lock
    _release(place.directory, name)


def _check_room(directory: str, needed: int) -> None:
    if needed >= _WORTH_CHECKING:
        with contextlib.suppress(OSError):
            usage = shutil.disk_usage(directory)
            if usage.total and usage.free < needed:  # some file systems give no figures
                raise _no_space(directory, needed)


def _no_space(directory: str, needed: int) -> NoSpaceError:
    return NoSpaceError.of(directory, needed, shutil.disk_usage(directory).free, _REMEDY)


def _forget_parents_paths() -> None:
    global _lock
    _lock = locks.RLock()
    for place in _places.values():
        place.folder.abandon()
    _places.clear()


atexit.register(remove_all)
at_fork(after_in_child=_forget_parents_paths)

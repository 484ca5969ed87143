"""Where workers wait: a folder of this user and machine under the root, with a socket and a record for each.

- A worker waits for as long as its keeper listens on that socket. The record only describes it.
- A keeper takes a new name each time, so the files of a socket that refuses can be removed with no lock.
- A folder or a file that belongs to another user is neither read nor removed.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
import socket
import stat
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from wetlands_transfer.system import machine
from wetlands_transfer.system.descriptors import Descriptor
from wetlands_transfer.system.scratch.owners import is_ours

from . import link

assert sys.platform != "win32"

FORMAT = 1
_NAME = re.compile(r"([0-9a-f]{12})\.(socket|json)")
_MAX_ADDRESS_BYTES = 100  # of a socket's path: macOS allows 103
_PUBLISHING_SECONDS = 60  # a keeper may be between binding its socket and listening on it
_ATTEMPTS = 5


class WaitingWorker(NamedTuple):
    """The record of a worker that waits.

    Attributes:
        key: A digest of all that a host must have in common with it. See `fitting`.
        code: A digest of the state of our own files.
        pid, keeper: Its process and its keeper's, which began at `started` and `keeper_started`.
        mark: The name of a variable that all its descendants have.
        until: When it ends, in seconds since the epoch.
        path: Of its two files, without their suffixes.
    """

    environment: str
    prefix: str
    key: str
    code: str
    pid: int
    started: float
    keeper: int
    keeper_started: float
    mark: str
    since: float
    until: float
    path: str = ""


def folder_in(root: str | os.PathLike[str]) -> str:
    return os.path.join(root, f"workers-{os.geteuid()}-{zlib.crc32(os.fsencode(machine.name())):08x}")


def obstacle(folder: str) -> str | None:
    """Why no worker can wait there, if none can."""
    root = os.path.dirname(folder)
    try:
        _open(folder).close()
    except FileNotFoundError:  # it is there only while a worker waits
        pass
    except OSError as error:
        return f"{error.filename} cannot be used ({error.strerror}). Choose another root"
    nearest = next(path for path in (Path(folder), *Path(folder).parents) if os.path.exists(path))
    is_writable = os.path.isdir(nearest) and os.access(nearest, os.W_OK)
    return None if is_writable else f"you cannot write in {root}. Choose another root"


def find(folder: str) -> list[WaitingWorker]:
    """The records in the folder, the newest first. Some may be of workers that were killed."""
    found = []
    for path in _files(folder):
        if path.endswith(".json"):
            with contextlib.suppress(OSError, ValueError, TypeError, AttributeError), open(
                path, "rb"
            ) as file:
                fields = json.load(file)
                if fields.pop("format", None) == FORMAT:
                    found.append(WaitingWorker(**fields)._replace(path=os.path.splitext(path)[0]))
    return sorted(found, key=lambda worker: -worker.since)


def connect(path: str, seconds: float) -> socket.socket:
    """A link to the keeper whose files are at `path`. Raise OSError if there is none of this user's."""
    if not _is_own(f"{path}.socket"):
        raise FileNotFoundError(f"{path}.socket is gone, or belongs to another user")
    connection = link.new_socket(seconds)
    try:
        with _short(f"{path}.socket") as address:
            connection.connect(address)
        if not link.is_same_user(connection):
            raise PermissionError(f"another user listens on {path}.socket")
    except BaseException:
        connection.close()
        raise
    return connection


def sweep(folder: str) -> list[str]:
    """Remove the files of keepers that were killed, and return their paths."""
    removed, files = [], _files(folder)
    for path in dict.fromkeys(os.path.splitext(file)[0] for file in files):
        try:
            connect(path, 1).close()
        except (ConnectionRefusedError, FileNotFoundError):
            with contextlib.suppress(OSError):
                if (
                    f"{path}.json" in files
                    or time.time() - os.lstat(f"{path}.socket").st_mtime > _PUBLISHING_SECONDS
                ):
                    removed += remove(path)
        except OSError:  # it is alive, though it may be frozen
            continue
    return removed


def remove(path: str) -> list[str]:
    """Remove a worker's files, and the folder if they were its last."""
    removed = []
    for file in filter(_is_own, (f"{path}.json", f"{path}.socket")):
        with contextlib.suppress(OSError):
            os.unlink(file)
            removed.append(file)
    if _is_own(os.path.dirname(path)):
        with contextlib.suppress(OSError):
            os.rmdir(os.path.dirname(path))
    return removed


def publish(folder: str, worker: WaitingWorker) -> tuple[socket.socket, str]:
    """For a keeper: listen, and write the record. Return the listener, and the path to `remove`."""
    attempts_left = _ATTEMPTS
    while True:
        path, listener = os.path.join(folder, os.urandom(6).hex()), link.new_socket(0)
        try:
            with contextlib.suppress(FileExistsError):
                os.mkdir(folder, 0o700)
            with _open(folder) as inside:
                os.fchmod(inside, 0o700)
                os.fchdir(inside)  # so that the path is short, and nobody can swap the folder
            listener.bind(f"{os.path.basename(path)}.socket")
            listener.listen(128)
            fields: dict[str, Any] = {"format": FORMAT, **worker._asdict()}
            with open(f"{os.path.basename(path)}.json", "x", encoding="utf-8") as file:
                json.dump(fields, file)
            return listener, path
        except OSError as error:
            listener.close()
            remove(path)
            attempts_left -= 1
            if not attempts_left or not isinstance(error, FileNotFoundError):  # another has just emptied it
                raise
        finally:
            os.chdir(os.sep)


def _open(folder: str) -> Descriptor:
    descriptor = Descriptor([os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)])
    if not is_ours(folder, os.fstat(descriptor.number)):
        descriptor.close()
        raise PermissionError(1, "it belongs to another user", folder)
    return descriptor


def _files(folder: str) -> list[str]:
    try:
        with _open(folder) as inside:
            paths = [os.path.join(folder, name) for name in os.listdir(inside) if _NAME.fullmatch(name)]
    except OSError:
        return []
    return [*filter(_is_own, paths)]


def _is_own(path: str) -> bool:
    try:
        status = os.lstat(path)
    except OSError:
        return False
    return not stat.S_ISLNK(status.st_mode) and is_ours(path, status)


@contextlib.contextmanager
def _short(path: str) -> Iterator[str]:
    """Another path to the same socket, if that one is too long for an address."""
    folder, name = os.path.split(path)
    if len(os.fsencode(path)) <= _MAX_ADDRESS_BYTES:
        yield path
    elif os.path.isdir("/proc/self/fd"):
        with _open(folder) as inside:
            yield f"/proc/self/fd/{inside}/{name}"
    else:
        with tempfile.TemporaryDirectory(dir="/tmp") as near:
            os.symlink(folder, os.path.join(near, "to"))
            yield os.path.join(near, "to", name)

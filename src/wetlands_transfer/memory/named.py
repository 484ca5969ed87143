"""The backend of macOS, and of Linux on request: POSIX named segments.

A name must last while any process may pass the segment on, and no longer. So each hold is a hard link
to one marker file, kept in the holder's scratch folder: the file system counts the holds, whoever
removes the last link removes the name, and a sweep does that for the dead. A hold needs no descriptor.
"""

from __future__ import annotations

# What multiprocessing.shared_memory calls, without its tracker, which unlinks other people's segments.
import _posixshmem  # type: ignore[import-not-found]
import contextlib
import errno
import os
import sys
from typing import Any

assert sys.platform != "win32"

from ..errors import NoSpaceError
from ..system import scratch
from ..system.descriptors import Descriptor
from ..system.scratch.folders import MARKER_SUFFIX
from ..system.scratch.markers import segment_name, unlink_segment
from .posix import PosixSegment
from .segment import gone

FOLDER = "/dev/shm"  # where Linux keeps the names


def _new_marker(token: int) -> str:
    return scratch.new_path(MARKER_SUFFIX, stem=f"{token:016x}-{os.urandom(4).hex()}")


class NamedSegment(PosixSegment):
    """A segment with a name, held by a marker file."""

    _marker = ""  # ours
    _senders_marker = ""

    @classmethod
    def create(cls, token: int, capacity: int) -> NamedSegment:
        segment = cls(token, capacity)
        segment._marker = _new_marker(token)
        os.close(os.open(segment._marker, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
        flags = os.O_RDWR | os.O_CREAT | os.O_EXCL
        with Descriptor([_posixshmem.shm_open(segment_name(token), flags, 0o600)]) as fd:
            os.ftruncate(fd, segment.size)
        return segment

    @classmethod
    def open(cls, token: int, capacity: int, where: Any) -> NamedSegment:
        segment = cls(token, capacity)
        segment._senders_marker = os.fspath(where)
        return segment

    def descriptor(self) -> contextlib.AbstractContextManager[int]:
        try:
            return Descriptor([_posixshmem.shm_open(segment_name(self.token), os.O_RDWR, 0o600)])
        except (FileNotFoundError, PermissionError) as error:
            raise gone(error.strerror) from error

    def check(self, status: os.stat_result) -> None:
        scratch.check_owner(FOLDER + segment_name(self.token), status)  # anyone can take a name that is free

    def keep(self) -> None:
        self._marker = _new_marker(self.token)
        try:
            os.link(self._senders_marker, self._marker)
        except OSError:  # another file system: the name then lasts as long as the sender's hold
            scratch.remove(self._marker)
            self._marker = ""

    def reserve(self, start: int, stop: int) -> None:
        if sys.platform == "linux":  # macOS has no size limit of the kind
            with self.descriptor() as fd:
                status = os.fstatvfs(fd)
                free = status.f_bavail * status.f_frsize
                try:
                    if status.f_blocks and stop - start > free:  # spare the kernel from trying
                        raise OSError(errno.ENOSPC, "full")
                    os.posix_fallocate(fd, start, stop - start)
                except OSError as error:
                    remedy = 'Enlarge it (in Docker, --shm-size), or use transfer="file".'
                    raise NoSpaceError.of(FOLDER, stop - start, free, remedy) from error

    def locate(self) -> tuple[str, Any]:
        return "named", self._marker or self._senders_marker

    def close(self, getpid: Any = os.getpid) -> None:  # bound early, for interpreter exit
        if self._marker and self.pid == getpid() and scratch.owns(self._marker):
            if not os.path.exists(self._marker):  # the folder was wiped, so nobody else will remove the name
                unlink_segment(segment_name(self.token))
            scratch.remove(self._marker)
        self._marker = ""

    __del__ = close

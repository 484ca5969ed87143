"""The Linux backend: segments with no name to leak and no /dev/shm to fill.

A hold is a descriptor, which other processes of this user open through /proc.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import sys
from typing import Any

assert sys.platform == "linux"

from ..errors import TransferError
from ..system.limits import descriptor_budget
from .posix import PosixSegment
from .segment import gone

_F_ADD_SEALS, _SEAL_SHRINK = 1033, 2
_open: set[int] = set()


def is_usable() -> bool:
    """Whether we can spare a descriptor, and others could open it: /proc is closed after a setuid."""
    try:
        reachable = os.stat(f"/proc/{os.getpid()}/fd").st_uid == os.geteuid()
    except OSError:
        return False
    return reachable and hasattr(os, "memfd_create") and len(_open) < descriptor_budget()


def _name(token: int) -> str:
    return f"wetlands-{token:016x}"


class MemfdSegment(PosixSegment):
    _fd = -1

    @classmethod
    def create(cls, token: int, capacity: int) -> MemfdSegment:
        segment = cls(token, capacity)
        fd = segment._own(os.memfd_create(_name(token), os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING))
        os.fchmod(fd, 0o600)
        os.ftruncate(fd, segment.size)
        fcntl.fcntl(fd, _F_ADD_SEALS, _SEAL_SHRINK)
        return segment

    @classmethod
    def open(cls, token: int, capacity: int, where: Any) -> MemfdSegment:
        segment = cls(token, capacity)
        pid, number = where
        path, expected = f"/proc/{pid:d}/fd/{number:d}", f"/memfd:{_name(token)} (deleted)"
        try:
            # Before, so as to open nothing but a segment; after, because the number may change hands.
            if os.readlink(path) == expected:
                fd = segment._own(os.open(path, os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY))
                if os.readlink(f"/proc/self/fd/{fd}") == expected:
                    return segment
        except (FileNotFoundError, ProcessLookupError, PermissionError) as error:
            raise gone(error.strerror) from error
        raise gone("its descriptor was closed")

    def _own(self, fd: int) -> int:
        self._fd = fd
        _open.add(fd)
        return fd

    def descriptor(self) -> contextlib.AbstractContextManager[int]:
        return contextlib.nullcontext(self._fd)

    def keep(self) -> None:
        if len(_open) > descriptor_budget():
            self.close()  # the array stays valid, and the program keeps descriptors for its own needs

    def locate(self) -> tuple[str, Any]:
        if self._fd < 0:
            raise TransferError(
                "this shared array cannot be passed on: it arrived when descriptors were short. "
                "Send shared_copy(array), raise `ulimit -n`, or set WETLANDS_SHM_BACKEND=named."
            )
        return "memfd", (os.getpid(), self._fd)

    def close(self, close: Any = os.close, numbers: set[int] = _open) -> None:  # bound early, for exit
        fd, self._fd = self._fd, -1
        if fd >= 0:
            numbers.discard(fd)
            close(fd)

    __del__ = close

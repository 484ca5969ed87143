"""The Linux backend: segments with no name to leak and no /dev/shm to fill.

A hold is a descriptor, which other processes of this user open through /proc.
"""

from __future__ import annotations

import contextlib
import ctypes
import errno
import fcntl
import functools
import os
import sys
from typing import Any

assert sys.platform == "linux"

from ..errors import NoSpaceError, TransferError
from ..system import forks
from ..system.limits import available_memory, descriptor_budget, has_strict_overcommit
from .posix import PosixSegment
from .segment import gone

_F_ADD_SEALS, _SEAL_SHRINK = 1033, 2
_FLAGS = 3  # MFD_CLOEXEC | MFD_ALLOW_SEALING
_SYSTEM_CALLS = {"x86_64": 319, "aarch64": 279, "ppc64le": 360}
_libc = ctypes.CDLL(None, use_errno=True)
_open: set[int] = set()


def is_usable() -> bool:
    """Whether we can spare a descriptor, and others could open it: /proc is closed after a setuid."""
    try:
        reachable = os.stat("/proc/self/fd").st_uid == os.geteuid()
        return reachable and len(_open) < descriptor_budget() and _is_offered()
    except OSError:
        return False


def path_of(fd: int) -> str:
    """Where other processes find a descriptor of ours."""
    return f"/proc/{_number_of(forks.pid)}/fd/{fd}"


@functools.lru_cache(maxsize=1)
def _number_of(own_pid: int) -> int:
    """This process's number in /proc, which is not its id if /proc is that of an outer PID namespace."""
    return int(os.readlink("/proc/self"))


@functools.lru_cache(maxsize=None)
def _is_offered() -> bool:
    """An old kernel or a sandbox may refuse the call."""
    try:
        os.close(_memfd_create("wetlands"))
    except OSError as error:
        if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):
            raise  # no lasting answer
        return False
    return True


def _memfd_create(name: str) -> int:
    """Conda's Pythons are built for a C library older than the call, and so lack `os.memfd_create`."""
    if hasattr(_libc, "memfd_create"):
        fd: int = _libc.memfd_create(name.encode(), _FLAGS)
    elif os.uname().machine in _SYSTEM_CALLS and sys.maxsize > 1 << 32:  # glibc before 2.27
        fd = _libc.syscall(ctypes.c_long(_SYSTEM_CALLS[os.uname().machine]), name.encode(), _FLAGS)
    else:
        raise OSError(errno.ENOSYS, "there is no memfd_create")
    if fd < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return fd


def _name(token: int) -> str:
    return f"wetlands-{token:016x}"


class MemfdSegment(PosixSegment):
    """A segment that is an anonymous file, held by a descriptor."""

    _fd = -1

    @classmethod
    def create(cls, token: int, capacity: int) -> MemfdSegment:
        segment = cls(token, capacity)
        fd = segment._own(_memfd_create(_name(token)))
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

    def reserve(self, start: int, stop: int) -> None:
        if has_strict_overcommit():  # otherwise no page is ever refused, and this would only cost time
            try:
                os.posix_fallocate(self._fd, start, stop - start)
            except OSError as error:
                remedy = 'Free some, raise vm.overcommit_ratio, or use transfer="file".'
                raise NoSpaceError.of("memory", stop - start, available_memory() or 0, remedy) from error

    def locate(self) -> tuple[str, Any]:
        if self._fd < 0:
            raise TransferError(
                "this shared array cannot be passed on: it arrived when descriptors were short. "
                "Send shared_copy(array), raise `ulimit -n`, or set WETLANDS_SHM_BACKEND=named."
            )
        return "memfd", (_number_of(forks.pid), self._fd)

    def close(self, close: Any = os.close, numbers: set[int] = _open) -> None:  # bound early, for exit
        fd, self._fd = self._fd, -1
        if fd >= 0:
            numbers.discard(fd)
            close(fd)

    __del__ = close

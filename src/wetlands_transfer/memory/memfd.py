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
import weakref
from typing import Any

assert sys.platform == "linux"

from ..errors import NoSpaceError, TransferError
from ..system import forks
from ..system.descriptors import Descriptor
from ..system.limits import available_memory, descriptor_budget, has_strict_overcommit
from .posix import PosixSegment
from .segment import gone

_F_ADD_SEALS, _SEAL_SHRINK = 1033, 2
_FLAGS = 3  # MFD_CLOEXEC | MFD_ALLOW_SEALING
_SYSTEM_CALLS = {"x86_64": 319, "aarch64": 279, "ppc64le": 360}
_libc = ctypes.CDLL(None, use_errno=True)
_open: weakref.WeakSet[MemfdSegment] = weakref.WeakSet()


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
        _memfd_create("wetlands").close()
    except OSError as error:
        if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):
            raise  # no lasting answer
        return False
    return True


def _memfd_create(name: str) -> Descriptor:
    """Conda's Pythons are built for a C library older than the call, and so lack `os.memfd_create`."""
    if hasattr(_libc, "memfd_create"):
        create: Any = _libc.memfd_create
    elif os.uname().machine in _SYSTEM_CALLS and sys.maxsize > 1 << 32:  # glibc before 2.27
        create = functools.partial(_libc.syscall, ctypes.c_long(_SYSTEM_CALLS[os.uname().machine]))
    else:
        raise OSError(errno.ENOSYS, "there is no memfd_create")
    descriptor = Descriptor([create(name.encode(), _FLAGS)])
    if descriptor.number < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor


def _name(token: int) -> str:
    return f"wetlands-{token:016x}"


class MemfdSegment(PosixSegment):
    """A segment that is an anonymous file, held by a descriptor."""

    _held = Descriptor()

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
                fd = segment._own(Descriptor([os.open(path, os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY)]))
                if os.readlink(f"/proc/self/fd/{fd}") == expected:
                    return segment
        except (FileNotFoundError, ProcessLookupError, PermissionError) as error:
            raise gone(error.strerror) from error
        raise gone("its descriptor was closed")

    def _own(self, descriptor: Descriptor) -> int:
        self._held = descriptor
        _open.add(self)
        return descriptor.number

    def descriptor(self) -> contextlib.AbstractContextManager[int]:
        return contextlib.nullcontext(self._held.number)

    def keep(self) -> None:
        if len(_open) > descriptor_budget():
            self.close()  # the array stays valid, and the program keeps descriptors for its own needs

    def reserve(self, start: int, stop: int) -> None:
        if has_strict_overcommit():  # otherwise no page is ever refused, and this would only cost time
            try:
                os.posix_fallocate(self._held.number, start, stop - start)
            except OSError as error:
                remedy = 'Free some, raise vm.overcommit_ratio, or use transfer="file".'
                raise NoSpaceError.of("memory", stop - start, available_memory() or 0, remedy) from error

    def locate(self) -> tuple[str, Any]:
        if self._held.number < 0:
            raise TransferError(
                "this shared array cannot be passed on: it arrived when descriptors were short. "
                "Send shared_copy(array), raise `ulimit -n`, or set WETLANDS_SHM_BACKEND=named."
            )
        return "memfd", (_number_of(forks.pid), self._held.number)

    def close(self) -> None:
        _open.discard(self)
        self._held.close()

"""Mappings on Linux and macOS.

We call the C library because Python's `mmap` keeps a descriptor open for each mapping, and cannot
align one for huge pages.
"""

from __future__ import annotations

import contextlib
import ctypes
import fcntl
import mmap
import os
import sys
from typing import Any

from ..errors import NoSpaceError
from ..system.scratch import check_owner
from .segment import HUGE_PAGE, Mapping, Segment, gone

assert sys.platform != "win32"

_libc = ctypes.CDLL(None, use_errno=True)
_pointer, _size, _int = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int


def _declare(name: str, result: Any, *arguments: Any) -> Any:
    function = getattr(_libc, name)
    function.restype, function.argtypes = result, arguments
    return function


_mmap = _declare("mmap", _pointer, _pointer, _size, _int, _int, _int, ctypes.c_int64)
_munmap = _declare("munmap", _int, _pointer, _size)
_madvise = _declare("madvise", _int, _pointer, _size, _int)
if sys.platform == "linux":
    _mremap = _declare("mremap", _pointer, _pointer, _size, _size, _int, _pointer)
    _MAP_NORESERVE = 0x4000  # so that an image larger than memory can be mapped copy-on-write
else:
    _minherit = _declare("minherit", _int, _pointer, _size, _int)
    _MAP_NORESERVE = 0

_FAILED = ctypes.c_void_p(-1).value
_MAP_FIXED = 0x10
_MADV_REMOVE, _MADV_COLLAPSE = 9, 25
_MREMAP_ONTO = 3  # MREMAP_MAYMOVE | MREMAP_FIXED
_VM_INHERIT_COPY = 1


def _map(address: int | None, size: int, protection: int, flags: int, fd: int, offset: int = 0) -> int:
    result: int = _mmap(address, size, protection, flags, fd, offset)
    if result == _FAILED:
        raise NoSpaceError(
            f"cannot map {size:,} bytes: {os.strerror(ctypes.get_errno())}. Drop or copy arrays that "
            "you hold, or raise the limit on address space (ulimit -v) or on mappings (vm.max_map_count)."
        )
    return result


def _aligned_range(size: int) -> int:
    """Claim addresses that start on a huge page."""
    start = _map(None, size + HUGE_PAGE, 0, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1)
    lead = -start % HUGE_PAGE
    if lead:
        _munmap(start, lead)
    _munmap(start + lead + size + -size % mmap.PAGESIZE, HUGE_PAGE - lead)
    return start + lead


class PosixMapping(Mapping):
    address = 0

    def __init__(self, fd: int, size: int, *, private: bool, forkable: bool = False, offset: int = 0) -> None:
        self.size = size
        flags = mmap.MAP_PRIVATE | _MAP_NORESERVE if private else mmap.MAP_SHARED
        protection = mmap.PROT_READ | mmap.PROT_WRITE
        if size >= HUGE_PAGE:
            self.address = _aligned_range(size)
            _map(self.address, size, protection, flags | _MAP_FIXED, fd, offset)
        else:
            self.address = _map(None, size, protection, flags, fd, offset)
        # Made now, while there is a descriptor. Untouched, it costs addresses only.
        self._twin = PosixMapping(fd, size, private=True) if forkable and sys.platform == "linux" else None

    def __del__(self, munmap: Any = _munmap) -> None:  # bound early: globals go at interpreter exit
        if self.address:
            munmap(self.address, self.size)

    def populate(self, start: int, stop: int) -> None:
        # Page faults, not bytes, are what a fresh segment costs, and a huge page saves 511 of 512.
        # MADV_COLLAPSE (Linux 6.1) makes them even where they are switched off for shared memory,
        # but skips a range that has no page at all.
        if sys.platform == "linux" and stop - start >= HUGE_PAGE:
            self.memory(stop)[start::HUGE_PAGE] = bytes(len(range(start, stop, HUGE_PAGE)))
            _madvise(self.address + start, stop - start, _MADV_COLLAPSE)

    def discard(self) -> None:
        if sys.platform == "linux":
            _madvise(self.address, ctypes.addressof(self.header()) - self.address, _MADV_REMOVE)

    def make_private(self) -> None:
        if sys.platform == "linux":
            twin, self._twin = self._twin, None
            if twin and _mremap(twin.address, self.size, self.size, _MREMAP_ONTO, self.address) != _FAILED:
                twin.address = 0
        else:
            _minherit(self.address, self.size, _VM_INHERIT_COPY)


def map_file(fd: int, offset: int, size: int) -> Mapping:
    """Map part of a file copy-on-write. `offset` is a multiple of `mmap.ALLOCATIONGRANULARITY`."""
    return PosixMapping(fd, size, private=True, offset=offset)


class PosixSegment(Segment):
    """A segment that is reached through a file descriptor."""

    def descriptor(self) -> contextlib.AbstractContextManager[int]:
        raise NotImplementedError

    def map(self, *, private: bool = False, forkable: bool = False) -> Mapping:
        with self.descriptor() as fd:
            status = os.fstat(fd)
            check_owner("a shared memory segment", status)
            if status.st_size < self.size:  # touching what lies beyond would be SIGBUS
                raise gone("it is smaller than the payload says")
            if private and sys.platform == "linux":
                # The mapping keeps the open file, and so this lock, until it is unmapped or killed.
                fcntl.flock(fd, fcntl.LOCK_SH)
            return PosixMapping(fd, self.size, private=private, forkable=forkable)

    def may_have_private_mappings(self) -> bool:
        if sys.platform == "linux":
            with contextlib.suppress(OSError), self.descriptor() as fd:
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                fcntl.flock(fd, fcntl.LOCK_UN)
                return False
        return True

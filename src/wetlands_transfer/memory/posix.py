"""Mappings on Linux and macOS.

We call the C library because Python's `mmap` keeps a descriptor open for each mapping, and cannot
align one for huge pages.
"""

from __future__ import annotations

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import sys
from typing import Any

from ..errors import NoSpaceError
from .room import check_room
from .segment import HEADER_BYTES, HUGE_PAGE, Mapping, Segment, gone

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
    _mprotect = _declare("mprotect", _int, _pointer, _size, _int)
    _MAP_NORESERVE = 0x4000  # so that an image larger than memory can be mapped copy-on-write
else:
    _minherit = _declare("minherit", _int, _pointer, _size, _int)
    _MAP_NORESERVE = 0

_READ_WRITE = mmap.PROT_READ | mmap.PROT_WRITE
_PRIVATE = mmap.MAP_PRIVATE | _MAP_NORESERVE
_FAILED = ctypes.c_void_p(-1).value
_MAP_FIXED = 0x10
_MADV_REMOVE, _MADV_COLLAPSE = 9, 25
_MREMAP_ONTO = 3  # MREMAP_MAYMOVE | MREMAP_FIXED
_VM_INHERIT_COPY = 1


def _check(address: int, size: int) -> int:
    """Raise if `_mmap` has failed."""
    if address == _FAILED:
        if ctypes.get_errno() == errno.EINVAL:
            raise OSError(errno.EINVAL, "the system refuses to map it in this way")
        raise NoSpaceError(
            f"cannot map {size:,} bytes: {os.strerror(ctypes.get_errno())}. Drop or copy arrays that "
            "you hold, or raise the limit on address space (ulimit -v) or on mappings (vm.max_map_count)."
        )
    return address


def _aligned_range(size: int) -> int:
    """Claim addresses that start on a huge page."""
    start = _check(_mmap(None, size + HUGE_PAGE, 0, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1, 0), size)
    lead = -start % HUGE_PAGE
    if lead:
        _munmap(start, lead)
    _munmap(start + lead + size + -size % mmap.PAGESIZE, HUGE_PAGE - lead)
    return start + lead


class PosixMapping(Mapping):
    """A mapping made by the C library's `mmap`."""

    address = 0
    _twin: PosixMapping | None = None

    def __init__(
        self, fd: int, size: int, flags: int, offset: int = 0, protection: int = _READ_WRITE
    ) -> None:
        super().__init__()
        self.size = size
        if size >= HUGE_PAGE:
            self.address = _aligned_range(size)
            _check(_mmap(self.address, size, protection, flags | _MAP_FIXED, fd, offset), size)
        else:
            self.address = _mmap(None, size, protection, flags, fd, offset)  # on record at once, for Ctrl-C
            _check(self.address, size)

    def __del__(self, munmap: Any = _munmap, failed: Any = _FAILED) -> None:  # globals go at interpreter exit
        if self.address not in (0, failed):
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

    def prepare_for_fork(self, fd: int) -> None:
        """Make the mapping that `make_private` puts in this one's place, while there is a descriptor.

        Without access it costs addresses only, even under strict overcommit.
        """
        if sys.platform == "linux":
            with contextlib.suppress(OSError):
                self._twin = PosixMapping(fd, self.size, _PRIVATE, protection=0)

    def private_copy(self) -> PosixMapping:
        """The value in the mapped segment, and its header, in ordinary memory."""
        capacity = self.size - HEADER_BYTES
        nbytes = min(self.header().nbytes, capacity)
        check_room(nbytes)
        copy = PosixMapping(-1, self.size, _PRIVATE | mmap.MAP_ANONYMOUS)
        ctypes.memmove(copy.address, self.address, nbytes)
        # The header last, so that it tells if the sender withdrew the value meanwhile.
        ctypes.memmove(copy.address + capacity, self.address + capacity, ctypes.sizeof(self.header()))
        return copy

    def make_private(self) -> None:
        if sys.platform == "linux":
            twin, self._twin = self._twin, None
            if twin is None or _mprotect(twin.address, self.size, _READ_WRITE):
                return
            if _mremap(twin.address, self.size, self.size, _MREMAP_ONTO, self.address) != _FAILED:
                twin.address = 0
        else:
            _minherit(self.address, self.size, _VM_INHERIT_COPY)


def map_file(fd: int, offset: int, size: int) -> Mapping:
    """Map part of a file copy-on-write. `offset` is a multiple of `mmap.ALLOCATIONGRANULARITY`."""
    return PosixMapping(fd, size, _PRIVATE, offset)


class PosixSegment(Segment):
    """A segment that is reached through a file descriptor."""

    def descriptor(self) -> contextlib.AbstractContextManager[int]:
        raise NotImplementedError

    def check(self, status: os.stat_result) -> None:
        """Raise TransferError if what was opened may not be the sender's."""

    def map(self, *, private: bool = False, forkable: bool = False) -> Mapping:
        with self.descriptor() as fd:
            status = os.fstat(fd)
            self.check(status)
            if status.st_size < self.size:  # touching what lies beyond would be SIGBUS
                raise gone("it is smaller than the payload says")
            if private:
                return self._map_privately(fd)
            mapping = PosixMapping(fd, self.size, mmap.MAP_SHARED)
            if forkable:
                mapping.prepare_for_fork(fd)
            return mapping

    def _map_privately(self, fd: int) -> Mapping:
        if sys.platform == "linux":
            # The mapping keeps the open file, and so this lock, until it is unmapped or killed.
            fcntl.flock(fd, fcntl.LOCK_SH)
            with contextlib.suppress(OSError):
                return PosixMapping(fd, self.size, _PRIVATE)
        # macOS maps a segment only as shared, and answers EINVAL to MAP_PRIVATE.
        return PosixMapping(fd, self.size, mmap.MAP_SHARED).private_copy()

    def may_have_private_mappings(self) -> bool:
        if sys.platform == "linux":
            try:
                with self.descriptor() as fd:
                    fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    fcntl.flock(fd, fcntl.LOCK_UN)
            except OSError:
                return True
        return False

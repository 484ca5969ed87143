"""Mappings on Linux and macOS."""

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
from . import forking, libc
from .room import check_room
from .segment import HEADER_BYTES, HUGE_PAGE, ForkGuard, Header, Mapping, Segment, gone

assert sys.platform != "win32"


def _check(address: int, size: int) -> int:
    """Raise if `libc.mmap` has failed."""
    if address == libc.FAILED:
        if ctypes.get_errno() == errno.EINVAL:
            raise OSError(errno.EINVAL, "the system refuses to map it in this way")
        raise NoSpaceError(
            f"cannot map {size:,} bytes: {os.strerror(ctypes.get_errno())}. Drop or copy arrays that "
            "you hold, or raise the limit on address space (ulimit -v), on data (ulimit -d) or on "
            "mappings (vm.max_map_count)."
        )
    return address


def _aligned_range(size: int) -> int:
    """Claim addresses that start on a huge page."""
    start = _check(libc.mmap(None, size + HUGE_PAGE, 0, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1, 0), size)
    lead = -start % HUGE_PAGE
    if lead:
        libc.munmap(start, lead)
    libc.munmap(start + lead + size + -size % mmap.PAGESIZE, HUGE_PAGE - lead)
    return start + lead


class PosixMapping(Mapping):
    """A mapping made by the C library's `mmap`."""

    address = 0
    header_page: PosixMapping | None = None  # if the header is mapped apart from the data

    def __init__(self, fd: int, size: int, flags: int, offset: int = 0) -> None:
        super().__init__()
        self.size, protection = size, libc.READ_WRITE
        if size >= HUGE_PAGE:
            self.address = _aligned_range(size)
            _check(libc.mmap(self.address, size, protection, flags | libc.MAP_FIXED, fd, offset), size)
        else:
            self.address = libc.mmap(
                None, size, protection, flags, fd, offset
            )  # on record at once, for Ctrl-C
            _check(self.address, size)

    def __del__(
        self, munmap: Any = libc.munmap, failed: Any = libc.FAILED
    ) -> None:  # globals go at interpreter exit
        if self.address not in (0, failed):
            munmap(self.address, self.size)

    def header(self) -> Header:
        return super().header() if self.header_page is None else Header.from_address(self.header_page.address)

    def populate(self, start: int, stop: int) -> None:
        # Page faults, not bytes, are what a fresh segment costs, and a huge page saves 511 of 512.
        # MADV_COLLAPSE (Linux 6.1) makes them even where they are switched off for shared memory,
        # but skips a range that has no page at all. If it fails, small pages come as they are written.
        if sys.platform == "linux" and stop - start >= HUGE_PAGE:
            self.memory(stop)[start::HUGE_PAGE] = bytes(len(range(start, stop, HUGE_PAGE)))
            libc.madvise(self.address + start, stop - start, libc.MADV_COLLAPSE)

    def discard(self) -> None:
        if sys.platform == "linux":  # if it fails, the memory goes with the last mapping
            libc.madvise(self.address, ctypes.addressof(self.header()) - self.address, libc.MADV_REMOVE)

    def copy_elsewhere(self, nbytes: int) -> PosixMapping:
        copy = PosixMapping(-1, self.size, libc.PRIVATE | mmap.MAP_ANONYMOUS)
        ctypes.memmove(copy.address, self.address, nbytes)
        return copy

    def replace_with(self, copy: Mapping) -> None:
        self.fork_guard, self.header_page = ForkGuard(), None
        if sys.platform == "linux":
            address, copy.address = copy.address, 0
            _check(libc.mremap(address, self.size, self.size, libc.MREMAP_ONTO, self.address), self.size)
        else:
            flags = libc.PRIVATE | mmap.MAP_ANONYMOUS | libc.MAP_FIXED
            _check(libc.mmap(self.address, self.size, libc.READ_WRITE, flags, -1, 0), self.size)
            ctypes.memmove(self.address, copy.address, self.size)

    def private_copy(self) -> PosixMapping:
        """The value in the mapped segment, and its header, in ordinary memory."""
        capacity = self.size - HEADER_BYTES
        nbytes = min(self.header().nbytes, capacity)
        check_room(nbytes)
        copy = self.copy_elsewhere(nbytes)
        # The header last, so that it tells if the sender withdrew the value meanwhile.
        ctypes.memmove(copy.address + capacity, self.address + capacity, ctypes.sizeof(self.header()))
        return copy


def map_file(fd: int, offset: int, size: int) -> Mapping:
    """Map part of a file copy-on-write. `offset` is a multiple of `mmap.ALLOCATIONGRANULARITY`."""
    return PosixMapping(fd, size, libc.PRIVATE, offset)


class PosixSegment(Segment):
    """A segment that is reached through a file descriptor."""

    def descriptor(self) -> contextlib.AbstractContextManager[int]:
        raise NotImplementedError

    def check(self, status: os.stat_result) -> None:
        """Raise TransferError if what was opened may not be the sender's."""

    def map(self, *, private: bool = False, forkable: bool = False, nbytes: int | None = None) -> Mapping:
        with self.descriptor() as fd:
            status = os.fstat(fd)
            self.check(status)
            if status.st_size < self.size:  # touching what lies beyond would be SIGBUS
                raise gone("it is smaller than the payload says")
            if private:
                return self._map_privately(fd, nbytes)
            mapping = self._map(fd, mmap.MAP_SHARED, nbytes)
            if forkable:
                size = min(mapping.size, self.capacity)
                mapping.fork_guard = forking.PosixForkGuard(
                    mapping.address, size, fd, may_take_addresses=nbytes is None
                )
            return mapping

    def _map(self, fd: int, flags: int, nbytes: int | None) -> PosixMapping:
        if nbytes is None:
            return PosixMapping(fd, self.size, flags)
        size = max(1, min(nbytes, self.capacity))
        mapping = PosixMapping(fd, size + -size % mmap.PAGESIZE, flags)
        mapping.header_page = PosixMapping(fd, mmap.PAGESIZE, flags, self.capacity)
        return mapping

    def _map_privately(self, fd: int, nbytes: int | None) -> Mapping:
        if sys.platform == "linux":
            # The mapping keeps the open file, and so this lock, until it is unmapped or killed.
            fcntl.flock(fd, fcntl.LOCK_SH)
            with contextlib.suppress(OSError):
                return self._map(fd, libc.PRIVATE, nbytes)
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

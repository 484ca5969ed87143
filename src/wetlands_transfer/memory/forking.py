"""Keep parent and child from seeing each other's writes to a received array.

The first of these ways that works is taken, as in `native/fork.c`.

1. The array moves to private pages, at the same address. No write of another thread is lost meanwhile.
2. The child gets a copy in shared memory of its own, which `ulimit -d` does not count.
3. The child loses access to the array, and says so.
"""

from __future__ import annotations

import contextlib
import ctypes
import mmap
import os
import sys
import weakref
from typing import Any

from ..errors import NoSpaceError
from ..system import limits
from ..system.descriptors import Descriptor
from . import libc
from .room import check_room
from .segment import ForkGuard

assert sys.platform != "win32"

_PIECE_BYTES = 16 << 20
_DATA_MARGIN = 4 << 20  # the interpreter must be able to go on
_NO_COPY = (
    b"wetlands-transfer: there was no room to give a forked process its own copy of an array, so it will "
    b'crash if it uses that array. Raise ulimit -v and ulimit -d, or start processes with "spawn".\n'
)
_with_descriptor: weakref.WeakSet[PosixForkGuard] = weakref.WeakSet()


class _Range:
    """The addresses that a call maps, or 0 if it fails. They are unmapped when this is dropped."""

    address = 0

    def __init__(self, size: int, call: Any, *arguments: Any) -> None:
        self.size = size
        self.address = call(*arguments)  # on record at once, for Ctrl-C
        if self.address == libc.FAILED:
            self.address = 0

    def __del__(self, munmap: Any = libc.munmap, failed: Any = libc.FAILED) -> None:  # globals go at exit
        if self.address not in (0, failed):
            munmap(self.address, self.size)

    def move_onto(self, target: int, size: int) -> bool:
        """Put its first bytes in the place of others, in one step. It is used up either way."""
        # Disowned first, so that Ctrl-C cannot make us unmap addresses that have passed to somebody else.
        address, self.address = self.address, 0
        if sys.platform != "linux" or not address:
            return False
        is_moved: bool = libc.mremap(address, size, size, libc.MREMAP_ONTO, target) != libc.FAILED
        if (gone := size * is_moved) < self.size:
            libc.munmap(address + gone, self.size - gone)
        return is_moved


class PosixForkGuard(ForkGuard):
    """What a fork needs for one shared mapping, which is only to be had while its descriptor is open.

    That is a *twin*: a private mapping of the same segment, which costs only addresses while it has no
    access. Where addresses are limited, it is the descriptor itself.
    """

    def __init__(self, address: int, size: int, fd: int, *, may_take_addresses: bool) -> None:
        self._address, self._size = address, size
        self._twin: _Range | None = None
        self._held = Descriptor()
        self._may_map = True
        self._original: _Range | None = None  # a second shared mapping, through which its pages are freed
        self._snapshot: _Range | None = None
        if sys.platform == "linux" and may_take_addresses:
            self._twin = _map(size, 0, libc.PRIVATE, fd)
        elif sys.platform == "linux" and len(_with_descriptor) < limits.descriptor_budget() // 2:
            with contextlib.suppress(OSError):
                self._held = Descriptor([os.dup(fd)])
                _with_descriptor.add(self)

    def make_private(self, nbytes: int) -> bool:
        size = _whole_pages(nbytes)
        if sys.platform != "linux":
            return not libc.minherit(self._address, size, libc.VM_INHERIT_COPY)
        if limits.data_room() < size + _DATA_MARGIN:
            return False
        if self._twin is None:
            may_map, self._may_map = self._may_map, False  # once, or it could undo private writes
            return may_map and self._held.number >= 0 and self._map_over(size)
        if not self._twin.address or libc.mprotect(self._twin.address, size, libc.READ_WRITE):
            return False
        original = _Range(self._size, libc.mremap, self._address, 0, self._size, libc.MREMAP_ANYWHERE, None)
        if not self._twin.move_onto(self._address, size):
            return False
        self._original = original
        return True

    def _map_over(self, size: int) -> bool:
        """Map the segment privately in its own place, which takes no more addresses."""

        def has_mapped(flags: int) -> bool:
            arguments = (size, libc.READ_WRITE, flags | libc.MAP_FIXED, self._held.number, 0)
            return bool(libc.mmap(self._address, *arguments) != libc.FAILED)

        if has_mapped(libc.PRIVATE):
            return True
        # A late failure leaves the range unmapped, which any advice tells.
        if libc.madvise(self._address, size, mmap.MADV_NORMAL) and not has_mapped(mmap.MAP_SHARED):
            os.write(2, b"wetlands-transfer: the system took an array's memory away at a fork.\n")
            os._exit(1)
        return False

    def free_segment(self, nbytes: int) -> None:
        if sys.platform == "linux":
            size = _whole_pages(nbytes)
            for at in range(0, self._size, _PIECE_BYTES):
                piece = min(_PIECE_BYTES, self._size - at)
                used = min(piece, size - at)
                # After a failure, as before Linux 5.14, the rest is still copied when it is written.
                if used > 0 and libc.madvise(self._address + at, used, libc.MADV_POPULATE_WRITE):
                    break
                if self._original is not None and self._original.address:
                    has_failed = libc.madvise(self._original.address + at, piece, libc.MADV_REMOVE)
                else:
                    has_failed = libc.fallocate(self._held.number, libc.PUNCH_HOLE, at, piece)
                if has_failed:
                    break
        self._let_go()

    def copy_for_child(self, nbytes: int) -> None:
        with contextlib.suppress(NoSpaceError):
            check_room(nbytes, is_shared=True)
            copy = _map(_whole_pages(nbytes), libc.READ_WRITE, mmap.MAP_SHARED | mmap.MAP_ANONYMOUS, -1)
            if copy.address:
                ctypes.memmove(copy.address, self._address, nbytes)
                self._snapshot = copy

    def after_fork_in_parent(self) -> None:
        self._snapshot = None

    def after_fork_in_child(self, nbytes: int) -> bool:
        copy, size = self._snapshot, _whole_pages(nbytes)
        self._let_go()
        if copy is not None and copy.move_onto(self._address, size):
            return True
        with contextlib.suppress(OSError):
            os.write(2, _NO_COPY)
        if libc.mprotect(self._address, size, 0):
            os._exit(1)
        return False

    def _let_go(self) -> None:
        self._twin = self._original = self._snapshot = None
        self._held.close()
        _with_descriptor.discard(self)


def _map(size: int, protection: int, flags: int, fd: int) -> _Range:
    return _Range(size, libc.mmap, None, size, protection, flags, fd, 0)


def _whole_pages(nbytes: int) -> int:
    return max(nbytes + -nbytes % mmap.PAGESIZE, mmap.PAGESIZE)

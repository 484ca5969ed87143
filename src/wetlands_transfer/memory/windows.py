"""The Windows backend: named sections in the paging file.

A section lives while any process has a handle to it, and every mapping has one, so nothing can leak
and a hold is simply a mapping. The system commits a section whole when it is made.
"""

from __future__ import annotations

import _winapi
import ctypes
import mmap
import sys
from typing import Any

from ..errors import NoSpaceError
from ..system.limits import available_memory
from .segment import Mapping, Segment, gone

assert sys.platform == "win32"

_PRIVATE = "-private"


class WindowsMapping(Mapping):
    """A view of a section or of a file."""

    def __init__(self, view: mmap.mmap, flag: mmap.mmap | None = None) -> None:
        super().__init__()
        self._view = view
        self._flag = flag  # after the view, so that it goes after it too
        self.size = len(view)
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(view))


def map_file(fd: int, offset: int, size: int) -> Mapping:
    """Map part of a file copy-on-write. `offset` is a multiple of `mmap.ALLOCATIONGRANULARITY`."""
    return WindowsMapping(mmap.mmap(fd, size, access=mmap.ACCESS_COPY, offset=offset))


def _name(token: int) -> str:
    return f"Local\\wetlands-{token:016x}"


def _look_for(name: str) -> None:
    """Raise FileNotFoundError if no section has that name."""
    _winapi.CloseHandle(_winapi.OpenFileMapping(_winapi.FILE_MAP_READ, False, name))


class WindowsSegment(Segment):
    """A named section, held by a view of it."""

    _hold: mmap.mmap | None = None

    @classmethod
    def create(cls, token: int, capacity: int) -> WindowsSegment:
        segment = cls(token, capacity)
        try:
            segment.keep()
        except OSError as error:
            remedy = 'Enlarge the paging file, or use transfer="file".'
            raise NoSpaceError.of("the paging file", capacity, available_memory() or 0, remedy) from error
        return segment

    @classmethod
    def open(cls, token: int, capacity: int, where: Any) -> WindowsSegment:
        # `mmap` would make a new section under a name that has gone. If it goes after this look, that
        # section's blank header fails the token check.
        try:
            _look_for(_name(token))
        except OSError as error:
            raise gone(error.strerror) from error
        return cls(token, capacity)

    def _view(self, access: int) -> mmap.mmap:
        return mmap.mmap(-1, self.size, tagname=_name(self.token), access=access)

    def map(self, *, private: bool = False, forkable: bool = False, nbytes: int | None = None) -> Mapping:
        if not private:
            return WindowsMapping(self._view(mmap.ACCESS_WRITE))
        # A tiny section, which exists for as long as any process has a private view.
        flag = mmap.mmap(-1, 1, tagname=_name(self.token) + _PRIVATE)
        return WindowsMapping(self._view(mmap.ACCESS_COPY), flag)

    def may_have_private_mappings(self) -> bool:
        try:
            _look_for(_name(self.token) + _PRIVATE)
        except OSError as error:
            return not isinstance(error, FileNotFoundError)
        return True

    def keep(self) -> None:
        self._hold = self._view(mmap.ACCESS_WRITE)

    def locate(self) -> tuple[str, Any]:
        return "named", None

    def close(self) -> None:
        self._hold = None

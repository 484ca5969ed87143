"""The C library's calls on mappings, for Linux and macOS. Each returns what C does, for the caller to check.

Python's `mmap` keeps a descriptor open for each mapping, and cannot align one for huge pages.
"""

from __future__ import annotations

import ctypes
import mmap as _constants
import sys
from typing import Any

assert sys.platform != "win32"

_library = ctypes.CDLL(None, use_errno=True)
_pointer, _size, _int, _offset = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int64


def _declare(name: str, result: Any, *arguments: Any) -> Any:
    function = getattr(_library, name)
    function.restype, function.argtypes = result, arguments
    return function


mmap = _declare("mmap", _pointer, _pointer, _size, _int, _int, _int, _offset)
munmap = _declare("munmap", _int, _pointer, _size)
madvise = _declare("madvise", _int, _pointer, _size, _int)
mprotect = _declare("mprotect", _int, _pointer, _size, _int)
if sys.platform == "linux":
    mremap = _declare("mremap", _pointer, _pointer, _size, _size, _int, _pointer)
    fallocate = _declare("fallocate", _int, _int, _int, _offset, _offset)
    _MAP_NORESERVE = 0x4000  # so that an image larger than memory can be mapped copy-on-write
else:
    minherit = _declare("minherit", _int, _pointer, _size, _int)
    _MAP_NORESERVE = 0

FAILED = ctypes.c_void_p(-1).value
READ_WRITE = _constants.PROT_READ | _constants.PROT_WRITE
PRIVATE = _constants.MAP_PRIVATE | _MAP_NORESERVE
MAP_FIXED = 0x10
MADV_REMOVE, MADV_POPULATE_WRITE, MADV_COLLAPSE = 9, 23, 25
MREMAP_ANYWHERE, MREMAP_ONTO = 1, 3  # MREMAP_MAYMOVE, and that with MREMAP_FIXED
PUNCH_HOLE = 3  # FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE
VM_INHERIT_COPY = 1

"""Write out what the user's open files have buffered, as the end of an ordinary worker would."""

from __future__ import annotations

import contextlib
import fcntl
import gc
import io
import os
import stat
import sys

from wetlands_transfer.code.search_path import listing

assert sys.platform != "win32"

_BUFFERED = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)


def flush_open_files() -> None:
    """Only files on a disk are flushed, since a pipe could block."""
    numbers = {number for number in map(int, listing("/dev/fd")) if _is_written_file(number)}
    for each in gc.get_objects() if numbers else ():
        if type(each) in _BUFFERED:
            with contextlib.suppress(Exception):  # it may be closed, or wrap an object of the user's
                if each.fileno() in numbers:
                    each.flush()


def _is_written_file(number: int) -> bool:
    try:
        status, access = os.fstat(number), fcntl.fcntl(number, fcntl.F_GETFL) & os.O_ACCMODE
    except OSError:
        return False
    return stat.S_ISREG(status.st_mode) and status.st_nlink > 0 and access != os.O_RDONLY

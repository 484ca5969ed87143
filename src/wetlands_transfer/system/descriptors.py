"""File descriptors: keep ours off the numbers of the standard streams, and close them."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator


def fill_standard_streams() -> None:
    """Point whichever of descriptors 0, 1 and 2 are closed at the null device. Call it before opening any.

    In a daemon, a segment or a channel would otherwise get such a number, and the next print would
    write into it.
    """
    for number in range(3):
        try:
            os.fstat(number)
        except OSError:
            fd = os.open(os.devnull, os.O_RDWR)
            if fd > 2:  # another thread came first
                os.close(fd)
            else:
                os.set_inheritable(fd, True)


@contextlib.contextmanager
def closing(fd: int) -> Iterator[int]:
    try:
        yield fd
    finally:
        os.close(fd)

"""File descriptors: keep ours off the numbers of the standard streams, and close them."""

from __future__ import annotations

import os
from typing import Any, List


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


class Descriptor(List[int]):
    """An open descriptor that is closed at the latest when it is dropped: `Descriptor([os.open(...)])`.

    It is a list so that taking the number in, and taking it out to close it, are single steps that
    Ctrl-C cannot split. A negative number, as from a C call that failed, needs no closing.
    """

    @property
    def number(self) -> int:
        """-1 once it is closed."""
        return self[0] if self else -1

    def close(self, close: Any = os.close) -> None:  # bound early: globals go at interpreter exit
        if self.number >= 0:
            close(self.pop())

    def __del__(self) -> None:
        self.close()

    def __enter__(self) -> int:
        return self.number

    def __exit__(self, *_: object) -> None:
        self.close()

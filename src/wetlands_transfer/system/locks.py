"""Locks for `with` blocks, which Ctrl-C cannot leave held.

Python 3.14 looks for signals just after a native `__enter__` has returned, and before the block
has begun. An interrupt there skips `__exit__` (CPython's issue 148874). It does not look after an `__enter__`
that is written in Python. `__exit__` has to stay native, or an interrupt could come at its start.
"""

from __future__ import annotations

import _thread
import sys
import threading
from typing import Any

if sys.version_info[:2] == (3, 14):

    class RLock(_thread.RLock):  # type: ignore[misc]
        """A reentrant lock that gives itself back if taking it is interrupted."""

        def __enter__(self: Any) -> None:
            depth = self._recursion_count()
            try:
                self.acquire()
            except BaseException:
                if self._recursion_count() > depth:
                    self.release()
                raise

    Lock = RLock  # only a reentrant lock knows its owner
else:
    Lock, RLock = threading.Lock, threading.RLock

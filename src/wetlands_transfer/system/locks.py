"""Locks for `with` blocks, which Ctrl-C cannot leave held, and which know who holds them.

A signal handler or a finalizer runs on a thread that may be inside any of these locks. Before it waits for
another thread, it asks `is_holding_any`.

Python 3.14 looks for signals just after a native `__enter__` has returned, and before the block
has begun. An interrupt there skips `__exit__` (CPython's issue 148874). It does not look after an `__enter__`
that is written in Python. `__exit__` has to stay native, or an interrupt could come at its start.
"""

from __future__ import annotations

import _thread
import sys
import threading
import weakref
from typing import Any

if sys.version_info[:2] == (3, 14):

    class _InterruptibleLock(_thread.RLock):  # type: ignore[misc]
        """A reentrant lock that gives itself back if taking it is interrupted."""

        def __enter__(self: Any) -> None:
            depth = self._recursion_count()
            try:
                self.acquire()
            except BaseException:
                if self._recursion_count() > depth:
                    self.release()
                raise


_alive: set[weakref.ref[Any]] = set()
_forget = _alive.discard


def RLock() -> threading.RLock:
    lock = threading.RLock()  # gevent and eventlet replace it with a lock that tells greenlets apart
    if sys.version_info[:2] == (3, 14) and type(lock) is _thread.RLock:
        lock = _InterruptibleLock()
    _alive.add(weakref.ref(lock, _forget))
    return lock


Lock = RLock  # only a reentrant lock knows its owner


def is_holding_any() -> bool:
    """Whether this thread holds one of these locks."""
    return any(lock is not None and lock._is_owned() for lock in [each() for each in _alive.copy()])

"""Make finalizers safe: they run at any moment, in any thread, and within a reference cycle in any order."""

from __future__ import annotations

import _thread
import collections
import contextlib
import ctypes
import logging
import threading
import time
from typing import Any, Callable

from .forks import at_fork

MAX_THREADS = 8
_PATIENCE_SECONDS = 0.05  # work that takes longer is probably waiting, so what follows it gets another thread
_LOOK_SECONDS = 0.005

_log = logging.getLogger("wetlands_transfer")

finalize_last: Callable[[object], None] = ctypes.PYFUNCTYPE(None, ctypes.py_object)(
    ("PyObject_GC_UnTrack", ctypes.pythonapi)
)
"""Have an object, and all that it holds, finalized only when the last reference to it has gone.

The garbage collector finalizes all that hangs on a dead cycle at once, although another finalizer may still
use it. This hides the object from the collector, so it must never be part of a cycle itself.
"""


class _Backlog:
    """The work that finalizers have left, and the few threads that do it. None stays when all is done."""

    def __init__(self) -> None:
        self._work: collections.deque[Callable[[], object]] = collections.deque()
        self._is_overseen = _thread.allocate_lock()
        self._threads: set[object] = set()  # a token for each that will look for more work before it ends
        self._taken_at = 0.0

    def add(self, function: Callable[[], object], start_bare: Any = _thread.start_new_thread) -> None:
        """Have the function called soon, on a thread that may take locks. Calls begin in order.

        A finalizer can interrupt its own thread inside any lock, including those that `threading` takes.
        """
        self._work.append(function)
        if self._is_overseen.acquire(False):
            try:
                start_bare(self._oversee, ())  # bound early: globals go at interpreter exit
            except RuntimeError:  # out of threads, or at exit, when the exit hooks have cleaned up already
                self._is_overseen.release()

    def _oversee(self) -> None:
        """Start threads until all work has been taken.

        This bare thread does no work: `threading` would remember it for ever if the work asked for its name.
        """
        while True:
            try:
                while self._work:
                    is_stuck = time.monotonic() - self._taken_at > _PATIENCE_SECONDS
                    if not self._threads or (is_stuck and len(self._threads) < MAX_THREADS):
                        self._start_thread()
                    time.sleep(_LOOK_SECONDS)
            except RuntimeError:  # as in `add`
                return
            finally:
                self._is_overseen.release()
            if not self._work or not self._is_overseen.acquire(False):
                return

    def _start_thread(self) -> None:
        token = object()
        self._threads.add(token)
        self._taken_at = time.monotonic()
        try:
            threading.Thread(
                target=self._drain, args=(token,), name="wetlands-finalizer", daemon=True
            ).start()
        except RuntimeError:
            self._threads.discard(token)
            raise

    def _drain(self, token: object) -> None:
        try:
            with contextlib.suppress(IndexError):
                while True:
                    self._do(self._work.popleft())
        finally:
            self._threads.discard(token)

    def _do(self, function: Callable[[], object]) -> None:
        self._taken_at = time.monotonic()
        try:
            function()
        except Exception:
            _log.exception("Cleaning up after a dropped object failed")

    def forget_parents_work(self) -> None:
        self._work.clear()
        self._threads.clear()
        self._is_overseen = _thread.allocate_lock()


_backlog = _Backlog()
from_finalizer = _backlog.add
at_fork(after_in_child=_backlog.forget_parents_work)

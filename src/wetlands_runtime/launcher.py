"""Start and stop one environment's pool, and keep what lasts as long as a launch."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import threading
import weakref
from collections.abc import Iterator
from typing import Any

from wetlands_transfer import registry
from wetlands_transfer.engine import Packer, PreparedValue, forks, from_finalizer, locks

from .pool import lifetime
from .pool.local import LocalPool
from .pool.options import LaunchOptions
from .pool.pool import Pool
from .provision.installation import Installation


class Launcher:
    """The owner of an environment's pool.

    The environment refers to it, and so do its unfinished jobs, its maps and its executors. The pool does
    not, so the workers stop once the last of those has gone.
    """

    _pool: Pool[Any] | None

    def __init__(self, installation: Installation, default_transfer: str | None) -> None:
        self.installation = installation
        self.default_transfer = default_transfer
        self._options = LaunchOptions()
        self._start_afresh()

    @property
    def pool(self) -> Pool[Any] | None:
        return self._pool if self._pid == forks.pid else None

    def running(self) -> Pool[Any]:
        pool = self._pool
        if pool is None or self._pid != forks.pid:
            with self._own_lock():
                pool = self._pool or self._launch(self._options)
        elif pool.closing.is_set and not threading.main_thread().is_alive():
            raise RuntimeError(
                f"cannot call {pool.label} after interpreter shutdown has stopped its workers. Register the "
                "exit handler after the first call, so that it runs sooner."
            )
        return pool

    def launch(self, options: LaunchOptions | None) -> None:
        """Without options, any running pool will do."""
        with self._own_lock():
            if self._pool is not None:
                if options is None or options == self._options:
                    return
                with self.stopping_after("launch"):
                    pass
            self._launch(options or LaunchOptions())

    def prepare(self, value: Any, transfer: str | None) -> PreparedValue:
        packer = Packer(registry, self.running().peer, "argument", self.default_transfer, repeatable=True)
        prepared = PreparedValue(packer, value, transfer)
        self._prepared.add(prepared)
        return prepared

    @contextlib.contextmanager
    def stopping_after(self, action: str) -> Iterator[None]:
        """Stop the workers once the block has succeeded. It is refused while they have work."""
        with self._own_lock():
            if self._pool is not None and self._pool.is_busy():
                raise RuntimeError(
                    f"{action}: environment {self.installation.name!r} has unfinished tasks, so its workers "
                    "cannot restart. Wait for the tasks, or call exit() first."
                )
            yield
            self._stop()

    def exit(self, *, delete: bool = False) -> None:
        with self._own_lock():
            try:
                self._stop()
            finally:
                with contextlib.suppress(KeyError):  # there is none left
                    while True:
                        self._prepared.pop().close()
            if delete:
                self.installation.delete()

    def _launch(self, options: LaunchOptions) -> Pool[Any]:
        pool: Pool[Any]
        if options.cluster is None:
            pool = LocalPool(self.installation, options)
        else:
            from .cluster import ClusterPool

            pool = ClusterPool(self.installation, options)
        pool.options = dataclasses.replace(options, worker_env=None)  # used by now, and it may refer to us
        self._finalizer = weakref.finalize(self, from_finalizer, functools.partial(lifetime.close, pool))
        self._finalizer.atexit = False
        try:
            lifetime.launch(pool)
        except BaseException:
            self._finalizer.detach()
            raise
        self._pool, self._options = pool, options
        return pool

    def _stop(self) -> None:
        if self._pool is not None:
            try:
                lifetime.close(self._pool)
            finally:
                self._pool = None
                self._finalizer.detach()

    def _start_afresh(self) -> None:
        self._lock = locks.RLock()  # launching and exiting take turns
        self._pool = None
        self._prepared: weakref.WeakSet[PreparedValue] = weakref.WeakSet()
        self._pid = forks.pid

    def _own_lock(self) -> threading.RLock:
        """In a forked child, the workers, the prepared values and the lock are its parent's."""
        if self._pid != forks.pid:
            self._start_afresh()
        return self._lock

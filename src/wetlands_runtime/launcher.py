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
from wetlands_transfer.engine import Packer, PreparedValue, from_finalizer
from wetlands_transfer.system import forks, locks

from . import background
from .background import WAIT_SLICE, Latch
from .exceptions import environment_error
from .loading import load
from .pool import lifetime
from .pool.options import LaunchOptions
from .pool.pool import Pool
from .provision.installation import Installation


class Launcher:
    """The owner of an environment's pool.

    The environment refers to it, and so does all its unfinished work. The pool does not, so the workers stop
    once the last of those has gone. Launches and restarts take turns, and `exit` cuts a launch short.
    """

    _pool: Pool[Any] | None
    _launching: tuple[Latch, Latch] | None  # to abort a launch, and to hear that it is over
    announced: list[tuple[Latch, Latch]]  # the same for launches in the background, which calls wait for
    _prepared: weakref.WeakSet[PreparedValue]

    def __init__(self, installation: Installation, default_transfer: str | None) -> None:
        self.installation = installation
        self.default_transfer = default_transfer
        self._options = LaunchOptions()
        self._start_afresh()

    @property
    def pool(self) -> Pool[Any] | None:
        pool = self._pool
        return pool if self._pid == forks.pid and not (pool and pool.is_given_up) else None

    def running(self) -> Pool[Any]:
        if self.announced:
            self.wait_for(self.announced)
        pool = self.pool
        if pool is None or pool.refusal is not None:
            with self._own_lock():
                pool = self.pool or self._launch(self._options, Latch())
        elif pool.closing.is_set and not threading.main_thread().is_alive():
            raise RuntimeError(
                f"cannot call {pool.label} after interpreter shutdown has stopped its workers. Register the "
                "exit handler after the first call, so that it runs sooner."
            )
        return pool

    def wait_for(self, launches: list[tuple[Latch, Latch]]) -> None:
        for _, over in [*launches]:
            while self._pid == forks.pid and not over.wait(WAIT_SLICE):
                pass

    def launch(self, options: LaunchOptions | None) -> None:
        self.wait_for(self.announced)
        self.launch_now(options, Latch())

    def launch_now(self, options: LaunchOptions | None, abort: Latch) -> None:
        """Without options, any running pool will do. Setting `abort` ends it with an error and no worker."""
        with self._own_lock():
            if (pool := self.pool) is not None and not pool.closing.is_set:
                if options is None or options == self._options or abort.is_set:
                    return
                with self.stopping_after("launch"):
                    pass
            self._launch(options or LaunchOptions(), abort)

    def prepare(self, value: Any, transfer: str | None) -> PreparedValue:
        packer = Packer(registry, self.running().peer, "argument", self.default_transfer, repeatable=True)
        prepared = PreparedValue(packer, value, transfer)
        self._prepared.add(prepared)
        return prepared

    @contextlib.contextmanager
    def stopping_after(self, action: str, *, may_stay: bool = False) -> Iterator[None]:
        """Stop the workers once the block has succeeded. Meanwhile, calls wait. Work under way refuses it."""
        with self._own_lock():
            pool, name = self.pool, self.installation.name
            if pool is None:
                yield
                return
            try:
                with pool.lock:
                    if pool.is_busy():
                        raise RuntimeError(
                            f"{action}: environment {name!r} has unfinished tasks or an open map, so its "
                            "workers cannot stop. Wait for the tasks, close the map, or call exit() first."
                        )
                    pool.refusal = f"The workers of {pool.label} are stopping for {action}(). Call again."
                yield
                self.stop(pool, (), may_stay)
            finally:
                if not pool.closing.is_set:
                    pool.refusal = None

    def exit(self, *, may_stay: bool = False) -> None:
        """`may_stay` is as for `lifetime.close`."""
        self._own_lock()
        launching = [self._launching] if self._launching else []
        for abort, _ in [*self.announced, *launching]:
            abort.set()
        pool, prepared, self._prepared = self._pool, self._prepared, weakref.WeakSet()
        if locks.is_holding_any():  # a signal handler or a hook has interrupted us, so we cannot wait
            if pool is not None:
                pool.is_given_up = True
            return background.run_soon("close", self.stop, pool, prepared, may_stay)
        self.stop(pool, prepared, may_stay)
        self.wait_for(launching)

    def delete(self) -> None:
        with self._own_lock():
            self.stop(self._pool, self._prepared)
            self.installation.delete()

    def _launch(self, options: LaunchOptions, abort: Latch) -> Pool[Any]:
        over = Latch()
        try:
            self._launching = abort, over
            pool = self._new_pool(options)
            abort.when_set(pool.closing.set)
            lifetime.launch(pool)
            self._pool, self._options = pool, options
            if abort.is_set:
                self.stop(pool)
                raise environment_error(f"The {pool.label} exited as it launched.")
            return pool
        finally:
            self._launching = None
            over.set()

    def _new_pool(self, options: LaunchOptions) -> Pool[Any]:
        pool: Pool[Any] = load(options.pool_class)(self.installation, options)
        pool.options = dataclasses.replace(options, worker_env=None)  # used by now, and it may refer to us
        finalizer = weakref.finalize(self, from_finalizer, functools.partial(lifetime.close, pool, True))
        finalizer.atexit = False
        pool.closing.when_set(finalizer.detach)
        return pool

    def stop(self, pool: Pool[Any] | None, prepared: Any = (), may_stay: bool = False) -> None:
        try:
            if pool is not None:
                lifetime.close(pool, may_stay)
        finally:
            if pool is not None:
                pool.is_given_up = True
            with contextlib.suppress(KeyError):  # there is none left
                while prepared:
                    prepared.pop().close()

    def _start_afresh(self) -> None:
        self._lock = locks.RLock()
        self._pool = self._launching = None
        self.announced = []
        self._prepared = weakref.WeakSet()
        self._pid = forks.pid

    def _own_lock(self) -> threading.RLock:
        """In a forked child, the workers, the prepared values and the lock are its parent's."""
        if self._pid != forks.pid:
            self._start_afresh()
        return self._lock

"""What a worker keeps from one call to the next."""

from __future__ import annotations

import contextvars
import os
import sys
from typing import Any, Callable, TypeVar

from wetlands_transfer import registry
from wetlands_transfer.code.loaded_files import LoadedFiles
from wetlands_transfer.engine import Peer, RegistryCopy, activate_allocator

from .host_connection import HostConnection

T = TypeVar("T")


class WorkerState:
    """A worker's connection, strategies and files, and what features keep in it.

    Attributes:
        label: The environment, as errors name it.
        is_process: False for a worker on one of the host's own threads, which must leave the registry, the
            allocator and the working directory alone.
        table: Gives the strategies for a call that begins now.
        context: Each call starts from a copy of it.
        task: The `RunningTask`, while there is one.
    """

    def __init__(self, connection: HostConnection, label: str, *, is_process: bool) -> None:
        self.connection, self.label, self.is_process = connection, label, is_process
        self.host = Peer("the host", remote=connection.is_remote, is_host=True)
        self.registry_copy = RegistryCopy(registry, label)
        self.table = self.registry_copy.table
        self.context = contextvars.Context()
        self.context.run(_of_context.set, self)
        self.task: Any = None
        advice = "Call env.exit(), or launch with reload=True," if is_process else "Restart this program"
        self.files = LoadedFiles(label, f"{advice} to run the new code.")
        self.module_count = 0  # when the working directory was last set
        self._awaits_numpy = is_process
        self._kept: dict[Any, Any] = {}
        if is_process:
            _of_process[:] = [self]

    def kept(self, kind: Callable[[], T]) -> T:
        """What a feature keeps in this worker. It is made on first use, and closed at the end."""
        state: T = self._kept[kind] if kind in self._kept else self._kept.setdefault(kind, kind())
        return state

    def use_allocator(self) -> None:
        if self._awaits_numpy and activate_allocator():
            self._awaits_numpy = not self.context.run(activate_allocator)

    def enter_directory(self, directory: str | None) -> None:
        self.module_count = len(sys.modules)
        if directory is not None and self.is_process:
            try:
                # On Windows a change is slow, and the current directory cannot have been replaced.
                if sys.platform != "win32" or os.getcwd() != directory:
                    os.chdir(directory)
            except OSError:
                pass

    def close(self) -> None:
        self.connection.close()
        self.context = contextvars.Context()
        while self._kept:
            self._kept.popitem()[1].close()


_of_context: contextvars.ContextVar[WorkerState | None] = contextvars.ContextVar("wetlands", default=None)
_of_process: list[WorkerState] = []  # for the threads that a function starts, whose context is empty


def current_worker() -> WorkerState | None:
    """The worker that this code runs in, if any."""
    return _of_context.get() or (_of_process[0] if _of_process else None)

"""End a worker together with everything that it started, on Linux and macOS.

Its descendants are known by its session, by an environment variable with a random name that they
inherit, and by their parents for as long as those live. No one way is enough: a process can leave the
session or clear its variables, and macOS hides those of its own programs.
"""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import time
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

assert sys.platform != "win32"

if TYPE_CHECKING:
    import psutil

_PATIENCE_SECONDS = 2.0
# These remove a task's named blocks and semaphores once all else has died, and then end by themselves:
# multiprocessing's, joblib's and PyTorch's.
_CLEANERS = ("resource_tracker import main", "torch_shm_manager")


class ProcessTree:
    """The processes under one worker, which leads a session. It must not have been reaped long ago."""

    def __init__(self, leader: int, mark: str) -> None:
        self._leader = leader
        self._mark = mark
        self._known: list[psutil.Process] = []

    def kill(self) -> None:
        """Kill the worker. `clear` does the rest."""
        try:
            self._known += _descendants(self._leader)
        finally:
            with contextlib.suppress(OSError):
                os.kill(self._leader, signal.SIGKILL)

    def clear(self) -> None:
        """Kill what is left, and wait until it has gone."""
        _clear(self._mark, [self._leader], self._known)


def clear_all(mark: str, leaders: Collection[int]) -> None:
    """Kill living workers, and every process that has a variable whose name starts with `mark`."""
    _clear(mark, leaders, [process for leader in leaders for process in _descendants(leader)])


def _clear(mark: str, leaders: Collection[int], known: Collection[psutil.Process]) -> None:
    """Afterwards none of the processes holds a lock that would stop a sweep."""
    found: set[psutil.Process] = set()
    try:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while (new := {*known, *_members(mark, leaders)} - found) and time.monotonic() < deadline:
            found |= new
            _kill(process for process in new if not _is_cleaner(process))
        _wait_for(found)
    finally:
        for leader in leaders:
            with contextlib.suppress(OSError):
                os.killpg(leader, signal.SIGKILL)
    _kill(found)
    _wait_for(found)


def _unreadable() -> contextlib.suppress:
    """A process may go at any moment. On macOS, psutil also raises SystemError for unreadable ones."""
    import psutil

    return contextlib.suppress(psutil.Error, OSError, SystemError)


def _descendants(pid: int) -> list[psutil.Process]:
    import psutil

    with _unreadable():
        return psutil.Process(pid).children(recursive=True)
    return []


def _members(mark: str, leaders: Collection[int]) -> list[psutil.Process]:
    import psutil

    members = []
    for pid in psutil.pids():
        with _unreadable():
            process = psutil.Process(pid)
            is_member = os.getsid(pid) in leaders or any(name.startswith(mark) for name in process.environ())
            if is_member and not _has_ended(process):
                members.append(process)
    return members


def _is_cleaner(process: psutil.Process) -> bool:
    with _unreadable():
        return any(cleaner in word for word in process.cmdline() for cleaner in _CLEANERS)
    return False


def _kill(processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with _unreadable():
            process.kill()


def _wait_for(processes: Collection[psutil.Process]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not all(map(_has_ended, processes)) and time.monotonic() < deadline:
        time.sleep(0.005)


def _has_ended(process: psutil.Process) -> bool:
    """Linux calls a process a zombie once its first thread ends, but only the last one closes its files."""
    import psutil

    with _unreadable():
        if process.is_running():
            return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() <= 1
    return True

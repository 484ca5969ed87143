"""List and stop the workers that wait, for the command line and for a rebuild. Any system may import this."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from wetlands_transfer.system import scratch

if TYPE_CHECKING:
    import psutil

if sys.platform == "win32":
    from typing import Any as WaitingWorker

    def waiting_in(root: Path) -> list[WaitingWorker]:
        return []

    def sweep(root: Path) -> list[str]:
        return []

    def stop(workers: Sequence[WaitingWorker]) -> list[WaitingWorker]:
        return []

else:
    from . import link, waiting
    from .waiting import WaitingWorker

    _ANSWER_SECONDS = 3.0
    _ENDING_SECONDS = 8.0
    _CLOCK_SLACK_SECONDS = 2.0  # a process's start is worked out from the time of the boot, which drifts

    def waiting_in(root: Path) -> list[WaitingWorker]:
        """This user's workers that wait under a root, by environment."""
        sweep(root)
        return sorted(waiting.find(waiting.folder_in(root)), key=lambda each: (each.environment, each.pid))

    def sweep(root: Path) -> list[str]:
        """Remove what killed keepers have left, and return the paths."""
        return waiting.sweep(waiting.folder_in(root))

    def stop(workers: Sequence[WaitingWorker]) -> list[WaitingWorker]:
        """End them, and return those that have ended. Any that a program has just adopted is left to it."""
        asked, stopped = [], []
        with contextlib.ExitStack() as links:
            for worker in workers:
                try:
                    keeper = links.enter_context(waiting.connect(worker.path, _ANSWER_SECONDS))
                    link.send(keeper, {"do": "stop"})
                    asked.append((worker, keeper))
                except BlockingIOError:  # its queue is full, so it has long been frozen
                    stopped += [worker] * kill(worker)
                except OSError:
                    continue
            deadline = time.monotonic() + _ANSWER_SECONDS
            for worker, keeper in asked:
                answer = {}
                try:
                    keeper.settimeout(max(deadline - time.monotonic(), 0.1))
                    answer = link.receive(keeper)
                    keeper.settimeout(_ENDING_SECONDS)
                    with contextlib.suppress(ConnectionError):
                        keeper.recv(1)  # it says no more, and the link ends with it
                    stopped.append(worker)
                except TimeoutError:
                    stopped += [worker] * kill(worker, has_agreed=bool(answer))
                except link.BROKEN:
                    continue
        return stopped

    def kill(worker: WaitingWorker, *, has_agreed: bool = False) -> bool:
        """End a worker whose keeper does not answer, with that keeper. Say whether either was found.

        A keeper that has removed its record has woken up, and may have a host, unless it `has_agreed`.
        """
        from ...processes.process_tree import ProcessTree

        keeper, process = _process(worker.keeper, worker.keeper_started), _process(worker.pid, worker.started)
        if not has_agreed and not os.path.lexists(f"{worker.path}.json"):
            return False
        if keeper is not None:
            with contextlib.suppress(OSError):
                os.kill(keeper.pid, signal.SIGKILL)
        if process is not None:
            tree = ProcessTree(worker.pid, worker.mark)
            tree.kill()
            tree.clear()
        waiting.remove(worker.path)
        scratch.sweep()
        return keeper is not None or process is not None

    def _process(pid: int, started: float) -> psutil.Process | None:
        """The process, unless its number has passed to another."""
        import psutil

        with contextlib.suppress(psutil.Error, OSError, SystemError):
            process = psutil.Process(pid)
            if abs(process.create_time() - started) < _CLOCK_SLACK_SECONDS:
                return process if process.uids().effective == os.geteuid() else None
        return None


def stop_replaced(root: Path, folder: Path, build: str | None) -> None:
    """Stop the workers of every build in an environment's folder but the one that is named."""
    prefixes = ((worker, Path(worker.prefix)) for worker in waiting_in(root))
    stop([worker for worker, prefix in prefixes if prefix.parent == folder and prefix.name != build])

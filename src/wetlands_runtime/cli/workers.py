"""`workers`: the persistent workers that wait for a program. Neither action touches one that has a host."""

from __future__ import annotations

import contextlib
import math
import time
from pathlib import Path

import psutil

from ..features.persistence import stopping
from ..provision.errors import unknown
from .text import format_size, print_table


def show(root: Path) -> int:
    rows = [
        (worker.environment, str(worker.pid), _memory(worker.pid), _duration(worker.until - time.time()))
        for worker in stopping.waiting_in(root)
    ]
    print(f"Waiting workers in {root}" + (":" if rows else ": none"))
    if rows:
        print_table([("ENVIRONMENT", "PROCESS", "MEMORY", "TIME LEFT"), *rows], right=(1, 2, 3))
    return 0


def stop(root: Path, names: list[str], is_all: bool) -> int:
    workers = stopping.waiting_in(root)
    known = {worker.environment for worker in workers}
    for name in names:  # all of them first, so that a slip stops nothing
        if name not in known:
            raise unknown("environment with waiting workers", name, known, str(root))
    stopped = stopping.stop([worker for worker in workers if is_all or worker.environment in names])
    lines = (f"Stopped process {worker.pid} of {worker.environment}." for worker in stopped)
    print("\n".join(lines) or "No worker waits.")
    return 0


def _memory(pid: int) -> str:
    """Of the worker and of its descendants."""
    sizes = []
    with contextlib.suppress(psutil.Error, OSError, SystemError):
        worker = psutil.Process(pid)
        for process in (worker, *worker.children(recursive=True)):
            sizes.append(process.memory_info().rss)
    return format_size(sum(sizes)) if sizes else "-"


def _duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    if seconds < 100:
        return f"{max(math.ceil(seconds), 0)} s"
    return f"{minutes} min" if minutes < 100 else f"{minutes // 60} h {minutes % 60} min"

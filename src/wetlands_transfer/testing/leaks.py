"""Count what a process holds. Only the checker's own subprocess does, since an audit hook is for ever."""

from __future__ import annotations

import gc
import os
import sys
import threading
import time
from typing import Any

import psutil

from ..strategy import TransferHandle


class Watch:
    """A list of the files that this process makes, so that other programs' are never taken for leaks."""

    def __init__(self, temporary: str) -> None:
        self._temporary = temporary
        self._paths: set[str] = set()
        self._started = time.time()
        sys.addaudithook(self._audit)

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and arguments[2] & os.O_CREAT:
            self._add(arguments[0])
        elif event in ("os.rename", "os.link"):
            self._add(arguments[1])

    def _add(self, path: Any) -> None:
        if isinstance(path, (str, bytes, os.PathLike)) and "__pycache__" not in os.fsdecode(path):
            self._paths.add(os.path.abspath(os.fsdecode(path)))

    def look_at(self, handle: TransferHandle) -> None:
        """C libraries make files and segments unseen, but the handle has to name them."""
        for part in (handle.payload, handle.resources):
            for name in part.values() if isinstance(part, dict) else (part,):
                if isinstance(name, (str, os.PathLike)) and "\0" not in str(name):
                    for path in (os.fspath(name), os.path.join("/dev/shm", os.fspath(name).lstrip("/"))):
                        if os.path.isfile(path) and os.path.getctime(path) >= self._started:
                            self._add(path)

    def files(self) -> list[str]:
        gc.collect()
        found = {path for path in self._paths.copy() if os.path.isfile(path)}
        for folder, children, names in os.walk(self._temporary):
            found.update(os.path.join(folder, name) for name in children + names)
        return sorted(found)

    def counts(self) -> dict[str, int]:
        files = self.files()
        process = psutil.Process()
        # A thread pool grows when it sees fit, up to its limit.
        pooled = getattr(sys.modules.get("concurrent.futures.thread"), "_threads_queues", ())
        if sys.platform == "win32":
            descriptors = process.num_handles()
        else:
            descriptors = process.num_fds()
        return {
            "files": len(files),
            "open descriptors": descriptors,
            "threads": sum(thread not in pooled for thread in threading.enumerate()),
            "processes": len(process.children()),
        }

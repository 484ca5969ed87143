"""What a worker has taken from the disk, and whether a new worker would find the same there.

A file is looked at just before it is imported, so an edit at any later time shows, even one that was made
while the first host still ran. A user's file is judged by its content, and any other by its size and time.
"""

from __future__ import annotations

import contextlib
import importlib.machinery
import os
import sys
import time
from types import ModuleType
from typing import Any

from wetlands_transfer.code.file_versions import SourceFile, drop_all_caches
from wetlands_transfer.code.locations import is_users

_METADATA = (".dist-info", ".egg-info", ".egg-link", ".egg", ".pth")
_DOUBTFUL = object()  # equals no state, so it always counts as changed


class ImportedSources:
    """The files that this process imports from now on, and the packages that it has now."""

    def __init__(self) -> None:
        self._began = time.time_ns()
        self._folders = [*filter(None, sys.path), os.path.join(sys.prefix, "conda-meta")]
        self._packages = self._installed()
        self._states: dict[str, object] = {}
        self._targets: dict[str, str | None] = {}
        loader: Any = importlib.machinery.SourceFileLoader
        get_filename = loader.get_filename  # which a loader asks itself before it reads the file

        def noting(*args: Any, **kwargs: Any) -> Any:
            self._note(path := get_filename(*args, **kwargs))
            return path

        loader.get_filename = noting

    def note_called(self, path: str) -> None:
        """A path that a call names may lead through a link, which can be pointed elsewhere."""
        if path not in self._targets:
            self._targets[path] = os.path.realpath(path) if os.sep in path else None

    def note_other_modules(self) -> None:
        """Add compiled modules and archives. Any that is newer than this process may have changed unseen."""
        for module in list(sys.modules.values()):
            names = vars(module) if type(module) is ModuleType else {}
            path = getattr(names.get("__loader__"), "archive", None) or names.get("__file__")
            if isinstance(path, str) and os.path.isabs(path) and path not in self._states:
                with contextlib.suppress(OSError):
                    is_newer = self._began < os.stat(path).st_mtime_ns < time.time_ns()
                    self._states[path] = _DOUBTFUL if is_newer else _state_of(path)

    def change(self) -> str | None:
        """What is different now, if anything is."""
        changed = [path for path, state in self._states.copy().items() if _state_of(path) != state]
        drop_compiled(changed)
        if self._installed() != self._packages:
            return "the environment's packages have changed"
        for path, target in self._targets.items():
            if target is not None and os.path.realpath(path) != target:
                return f"{path} leads to another file"
        return next((f"{path} has changed" for path in changed), None)

    def _note(self, path: Any) -> None:
        with contextlib.suppress(OSError, TypeError):
            state = _state_of(path := os.path.abspath(path))
            if self._states.setdefault(path, state) != state:
                self._states[path] = _DOUBTFUL

    def _installed(self) -> list[object]:
        found: list[object] = [_status_of(sys.executable), _status_of(os.path.join(sys.prefix, "pyvenv.cfg"))]
        for folder in self._folders:
            is_all_packages = os.path.basename(folder) in ("site-packages", "dist-packages", "conda-meta")
            with contextlib.suppress(OSError):
                for name in sorted(os.listdir(folder)):
                    if name.endswith(_METADATA):
                        found.append((name, _status_of(os.path.join(folder, name))))
                    elif is_all_packages and name != "__pycache__":
                        found.append(name)
        return found


def drop_compiled(paths: list[str]) -> None:
    """A new worker would trust the old compiled code of an edited file that has kept its size and time."""
    for path in paths:
        if path.endswith(".py") and is_users(path):
            drop_all_caches(path)


def _state_of(path: str) -> object:
    if "site-packages" in path or not path.endswith(".py") or not is_users(path):
        return _status_of(path)
    try:
        return SourceFile(path).checksum()  # a new one, so that the disk decides
    except OSError:
        return None


def _status_of(path: str) -> object:
    """Not its ctime, which changes whenever an installer links another environment to the same file."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ino

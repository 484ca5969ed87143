"""Notice that a file of the user's no longer says what this worker runs.

The called file is looked at for every call. The others are too, unless calls come so fast that looking would
be a noticeable part of them.
"""

from __future__ import annotations

import contextlib
import importlib.util
import os
import sys
from types import ModuleType

from ..notices import warn_once
from ..system.imports import ForEachSetOfModules
from .edits import checksum_if_current
from .file_versions import source_file
from .locations import hosts_path, users_file
from .modules import checksum_when_run

_SECOND = 1_000_000_000
_REST_PER_FILE = 40_000  # nanoseconds, between two looks at all the files


class _WatchedFile:
    """A module's file, with the checksum of the text that ran. That is None if it is lost already.

    Attributes:
        seen: Its checksum at the last look.
    """

    def __init__(self, module: ModuleType, path: str, called_at: int, checksum: int | None) -> None:
        self.path, self.source = path, source_file(path)
        self.shown = hosts_path(path)
        self.seen: int | None = None
        status = os.stat(path)
        if checksum is None:
            is_doubtful = max(status.st_mtime_ns, status.st_ctime_ns) > called_at
            checksum = checksum_if_current(module, path) if is_doubtful else self.source.checksum()
        self.checksum = checksum
        if called_at - status.st_mtime_ns < 2 * _SECOND:
            _drop_cache(path)

    def running(self) -> int | None:
        checksum = checksum_when_run(self.path)
        return self.checksum if checksum is None else checksum


class LoadedFiles:
    """The user's files that a worker's calls have imported.

    Args:
        advice: How to have the new code run.

    Attributes:
        module_count: How many modules there were at the last `note_imports`.
        news: The checksums of the files that the host has yet to hear of, by the host's path.
        warns: Whether an edit gets a warning.
    """

    def __init__(self, label: str, advice: str) -> None:
        self.module_count = 0
        self.news: dict[str, int] = {}
        self.warns = True
        self._label = label
        self._advice = advice
        self._read: dict[str, int] = {}
        self._files: dict[str, _WatchedFile] = {}
        self._called: dict[str, _WatchedFile | None] = {}
        self._passed = {_file_of(module) for module in list(sys.modules.values())}
        self._due = 0

    def note_reading(self, path: str, checksum: int) -> None:
        """An import reads this text of a file. It counts even if the import fails or leaves no module."""
        if path not in self._read:
            self._read[path] = self.news[hosts_path(path)] = checksum

    def note_imports(self, called_at: int) -> None:
        """Watch what has been imported by the call that began then."""
        self.module_count = len(sys.modules)
        for file, module in _outside_packages():
            if file not in self._passed:
                self._passed.add(file)
                self._watch(module, called_at)

    def check(self, called: str, called_at: int) -> None:
        """Warn of what is stale, for a call to a module that has been loaded: a path, a name or neither."""
        if len(sys.modules) != self.module_count or called not in self._called:
            self.note_imports(called_at)
            if called not in self._called:
                self._called[called] = self._watch(_module_for(called), called_at) if called else None
        if called_at >= self._due or called_at < self._due - _SECOND:  # or the clock was set back
            self._due = called_at + _REST_PER_FILE * len(self._files)
            for file in self._files.values():
                self._look_at(file)
        elif (target := self._called[called]) is not None:
            self._look_at(target)

    def _watch(self, module: ModuleType | None, called_at: int) -> _WatchedFile | None:
        path = users_file(module)
        if module is not None and path is not None and path not in self._files:
            with contextlib.suppress(OSError):
                file = self._files[path] = _WatchedFile(module, path, called_at, self._read.get(path))
                if path not in self._read and (running := file.running()) is not None:
                    self.news[file.shown] = running
        return self._files.get(path or "")

    def _look_at(self, file: _WatchedFile) -> None:
        try:
            checksum = file.source.checksum()
        except OSError:  # there is no newer code to run
            return
        if checksum == file.seen or not self.warns:
            return
        file.seen, running = checksum, file.running()
        if checksum != running:
            _drop_cache(file.path)
            warn_once(
                f"{self._label} {file.shown} {running} {checksum}",
                f"{file.shown} has been edited since {self._label} loaded it, so the old code still runs. "
                + self._advice,
            )


def mixed_code_warnings(label: str, first: dict[str, int], news: dict[str, int]) -> list[tuple[str, str]]:
    """On the host: a topic and a text for each of a worker's `news` that differs from what `first` has."""
    return [
        (
            f"{label} {path} {first[path]} {checksum}",
            f"{path} has been edited since {label} first loaded it, so calls have run the old code, and "
            "a worker that loaded it later runs the new code. Call env.exit() to start all workers "
            "afresh, or launch with reload=True.",
        )
        for path, checksum in news.items()
        if first.setdefault(path, checksum) != checksum
    ]


@ForEachSetOfModules
def _outside_packages() -> list[tuple[str, ModuleType]]:
    """The modules that may be the user's, with their files."""
    files = [(_file_of(module), module) for module in list(sys.modules.values())]
    return [(file, module) for file, module in files if "site-packages" not in file]


def _file_of(module: object) -> str:
    # The exact type, because a lazy module would import itself when asked for an attribute.
    return str(vars(module).get("__file__")) if type(module) is ModuleType else ""


def _module_for(called: str) -> ModuleType | None:
    if os.sep not in called:
        return sys.modules.get(called)
    real = os.path.realpath(called)
    paths = (real, os.path.join(real, "__init__.py"))
    modules = (each for each in list(sys.modules.values())[::-1] if "site-packages" not in _file_of(each))
    return next((module for module in modules if _file_of(module) and users_file(module) in paths), None)


def _drop_cache(path: str) -> None:
    """Python would take it for that of any text with the same size, and the same second as its time."""
    with contextlib.suppress(OSError, NotImplementedError):
        os.remove(importlib.util.cache_from_source(path))

"""Under `reload`, a worker knows exactly which text of each file it has run, and can run an earlier text."""

from __future__ import annotations

import contextlib
import os
import zlib
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from importlib.util import decode_source
from types import CodeType
from typing import Any, Callable, ContextManager, NamedTuple

from wetlands_transfer.code import folders, modules
from wetlands_transfer.code.file_versions import drop_doubtful_cache, source_file
from wetlands_transfer.code.loaded_files import LoadedFiles
from wetlands_transfer.code.locations import hosts_path, is_users, moved
from wetlands_transfer.code.search_path import OURS

from ...wire.protocol import Frame
from ...worker.running_task import RunningTask
from ...worker.state import WorkerState

_LOADER: Any = SourceFileLoader  # whose methods the watch replaces


class EarlierTexts(NamedTuple):
    """Files as they were when an open map began, with their texts in the blobs. From the host."""

    paths: list[str]

    @property
    def taker(self) -> str:
        return f"{__name__}:keep"


class Importing(NamedTuple):
    """A map's job is about to import a file, and asks for the map's text of it. From the worker."""

    path: str

    @property
    def taker(self) -> str:
        return f"{__package__}.reloading:FileVersions"


class MapsText(NamedTuple):
    """The answer to `Importing`, with the text as a blob if the file can be read. From the host."""

    path: str


class _ImportWatch:
    """A watch on every source file that is imported, by whatever finder.

    Attributes:
        texts: Earlier texts that have yet to be held, by the host's paths.
        task: The running task, if it is part of a map.
    """

    def __init__(self) -> None:
        self.texts: dict[str, bytes] = {}
        self.files: LoadedFiles | None = None
        self.task: RunningTask | None = None
        self._get_code: Callable[[Any, str], CodeType | None] = _LOADER.get_code
        self._get_source: Callable[[Any, str], str | None] = _LOADER.get_source
        _LOADER.get_code = lambda loader, name: self._code(loader, name)
        _LOADER.get_source = lambda loader, name: self._source(loader, name)

    def close(self) -> None:
        _LOADER.get_code, _LOADER.get_source = self._get_code, self._get_source
        if self.files is not None:
            self.files.warns = True

    def _code(self, loader: Any, name: str) -> CodeType | None:
        path = os.fspath(loader.path)
        held = self._note(path, name)
        return (
            self._get_code(loader, name) if held is None else compile(held, path, "exec", dont_inherit=True)
        )

    def _source(self, loader: Any, name: str) -> str | None:
        """An `__init__.py` that runs one statement at a time is read in this way."""
        held = self._note(os.fspath(loader.path), name)
        return self._get_source(loader, name) if held is None else decode_source(held)

    def _note(self, path: str, name: str) -> bytes | None:
        """Note a file that is about to be read. Return the earlier text that has to run instead, if any."""
        top = name.partition(".")[0]
        is_watched = top not in OURS and (is_users(path) or top in folders.borrowed)
        if self.files is None or not is_watched or not os.path.isfile(path):
            return None
        file = source_file(os.path.realpath(path))
        if file.held is None:
            text = self._maps_text(hosts_path(file.path))
            if text is not None and zlib.crc32(text) != file.checksum():
                file.held = text
            drop_doubtful_cache(path)
        # A link may come to lead to another file, so the host watches each path by which this one is known.
        for spelling in {file.path, os.path.abspath(path), *modules.links_to(file.path)}:
            self.files.note_reading(spelling, file.checksum())
        return file.held

    def _maps_text(self, path: str) -> bytes | None:
        """Another worker may have imported the file for this map since the task was sent."""
        task = self.task
        if task is None or not task.is_open or task.connection.is_forked:
            return None
        task.send(Importing(path))
        frame = task.connection.take(
            task.id, lambda answer: type(answer) is MapsText and answer.path == path, lambda: not task.is_open
        )
        return bytes(frame.blobs[0]) if frame is not None and frame.blobs else None


def keep(worker: WorkerState, frame: Frame) -> None:
    worker.kept(_ImportWatch).texts.update(zip(frame.message.paths, map(bytes, frame.blobs)))


@contextlib.contextmanager
def _asking(watch: _ImportWatch, task: RunningTask) -> Iterator[None]:
    outer, watch.task = watch.task, task
    try:
        yield
    finally:
        watch.task = outer


def attach(task: RunningTask, is_in_map: bool, _: object) -> ContextManager[None] | None:
    watch = task.worker.kept(_ImportWatch)
    watch.files, task.worker.files.warns = task.worker.files, False
    while watch.texts:  # only now, since on a cluster it is the call that says where the files are
        path, text = watch.texts.popitem()
        source_file(os.path.realpath(moved.get(path, path))).held = text
    return _asking(watch, task) if is_in_map else None

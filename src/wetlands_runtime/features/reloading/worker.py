"""Under `reload`, a worker knows exactly which text of each file it has run, and can run an earlier text."""

from __future__ import annotations

import os
from importlib.machinery import SourceFileLoader
from types import CodeType
from typing import Any, NamedTuple

from wetlands_transfer.code.file_versions import drop_doubtful_cache, source_file
from wetlands_transfer.code.loaded_files import LoadedFiles
from wetlands_transfer.code.locations import is_users, moved

from ...wire.protocol import Frame
from ...worker.running_task import RunningTask
from ...worker.state import WorkerState


class EarlierTexts(NamedTuple):
    """Files as they were when an open map began, with their texts in the blobs. From the host."""

    paths: list[str]

    @property
    def taker(self) -> str:
        return f"{__name__}:keep"


class _ImportWatch:
    """A watch on every source file that is imported, by whatever finder.

    Attributes:
        texts: Earlier texts that have yet to be held, by the host's paths.
    """

    def __init__(self) -> None:
        self.texts: dict[str, bytes] = {}
        self.files: LoadedFiles | None = None
        self._get_code = SourceFileLoader.get_code
        SourceFileLoader.get_code = lambda loader, name: self._code(loader, name)  # type: ignore[method-assign,assignment]

    def close(self) -> None:
        SourceFileLoader.get_code = self._get_code  # type: ignore[method-assign]
        if self.files is not None:
            self.files.warns = True

    def _code(self, loader: Any, name: str) -> CodeType | None:
        path = os.fspath(loader.path)
        if self.files is not None and is_users(path) and os.path.isfile(path):
            file = source_file(os.path.realpath(path))
            self.files.imported[file.path] = file.checksum()
            if file.held is not None:
                return compile(file.held, path, "exec", dont_inherit=True)
            drop_doubtful_cache(path)
        return self._get_code(loader, name)


def keep(worker: WorkerState, frame: Frame) -> None:
    worker.kept(_ImportWatch).texts.update(zip(frame.message.paths, map(bytes, frame.blobs)))


def attach(task: RunningTask, *_: object) -> None:
    watch = task.worker.kept(_ImportWatch)
    watch.files, task.worker.files.warns = task.worker.files, False
    while watch.texts:  # only now, since on a cluster it is the call that says where the files are
        path, text = watch.texts.popitem()
        source_file(os.path.realpath(moved.get(path, path))).held = text

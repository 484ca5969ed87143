"""The base of the strategies that write files."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import BinaryIO

from ..strategy import ArgumentTransferStrategy, TransferHandle
from ..system import scratch
from .formats.files import creating


class DiskStrategy(ArgumentTransferStrategy):
    """A strategy whose handles own at most one scratch path, as `resources["path"]`.

    `resources["source"]` holds data that goes by reference, and `resources["nbytes"]` is for the record.
    """

    def __init__(self, directory: str | os.PathLike[str] | None = None) -> None:
        self.directory = None if directory is None else os.path.abspath(os.fsdecode(directory))
        self.leaves_machine = directory is not None

    def cleanup_transfer(self, handle: TransferHandle) -> None:
        handle.resources.pop("source", None)
        if "path" in handle.resources:
            scratch.remove(handle.resources["path"])

    def cleanup_global(self) -> None:
        scratch.remove_all(self)


@contextlib.contextmanager
def new_file(
    strategy: DiskStrategy, suffix: str, nbytes: int | Callable[[], int]
) -> Iterator[tuple[str, BinaryIO]]:
    """Give a scratch file of the strategy's to write about `nbytes` to. If the block fails, it goes."""
    with scratch.writing(suffix, strategy.directory, owner=strategy, nbytes=nbytes) as path:  # noqa: SIM117
        with creating(path, 0 if callable(nbytes) else nbytes) as file:
            yield path, file

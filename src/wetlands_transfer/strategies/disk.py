"""The base of the strategies that write files."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from ..strategy import ArgumentTransferStrategy, TransferHandle, unsupported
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


def prepared(
    strategy: DiskStrategy, fill: Callable[[TransferHandle, Any], None], value: Any
) -> TransferHandle:
    """A handle that `fill` has completed. If that fails or is interrupted at any point, nothing is left."""
    if not strategy.supports(value):
        raise unsupported(strategy, value)
    handle = TransferHandle({})
    try:
        fill(handle, value)
        return handle
    except BaseException:
        strategy.cleanup_transfer(handle)
        raise


@contextlib.contextmanager
def new_path(
    strategy: DiskStrategy, handle: TransferHandle, suffix: str, nbytes: int | Callable[[], int]
) -> Iterator[str]:
    """Give the handle a scratch path, to write about `nbytes` to."""
    with scratch.writing(suffix, strategy.directory, owner=strategy, nbytes=nbytes) as path:
        handle.resources["path"] = handle.payload["path"] = path
        yield path


@contextlib.contextmanager
def new_file(
    strategy: DiskStrategy, handle: TransferHandle, suffix: str, nbytes: int | Callable[[], int]
) -> Iterator[BinaryIO]:
    """The same, as an open file."""
    with new_path(strategy, handle, suffix, nbytes) as path:  # noqa: SIM117
        with creating(path, 0 if callable(nbytes) else nbytes) as file:
            yield file

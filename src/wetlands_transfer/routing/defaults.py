"""What a registry starts with, and the default rule. No other part of the engine names a strategy."""

from __future__ import annotations

import functools
from typing import Any

from ..arrays import is_raw_array
from ..memory.blobs import SHARED_MEMORY_BYTES
from ..strategy import TransferStrategy
from ..values.memmaps import is_writable_memmap
from .table import Entry

GENERAL = "pickle"
LARGE = "shared_memory"  # also for arrays that are in shared memory already

_CLASSES = {
    GENERAL: "PickleTransfer",
    LARGE: "SharedMemoryTransfer",
    "file": "FileTransfer",
    "zarr": "ZarrTransfer",
    "imageio": "ImageIOTransfer",
}


def built_in_entries() -> dict[str, Entry]:
    return {name: Entry(functools.partial(_load, name), built_in=name, may_refer=True) for name in _CLASSES}


def _load(name: str) -> TransferStrategy:
    from .. import strategies

    strategy: TransferStrategy = getattr(strategies, _CLASSES[name])()
    return strategy


def choose(value: Any) -> tuple[str, str]:
    """The default rule: a strategy's name, and the reason."""
    if type(value) in (bytes, bytearray):
        nbytes = len(value)
    elif is_raw_array(value):
        nbytes = value.nbytes
    else:
        return GENERAL, "the default"
    if nbytes < SHARED_MEMORY_BYTES:
        return GENERAL, "the default for a small value"
    if getattr(value, "base", None) is not None and is_writable_memmap(value):
        return LARGE, (
            "the default for a large value; a writable memmap is copied, "
            'but one that is opened with mode="r" goes by reference'
        )
    return LARGE, "the default for a large value"

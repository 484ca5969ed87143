"""Many items, or their results, in one message. Each is as separate as if it had a call of its own.

An *entry* stands for one of them. It is the value itself if that is a number, a string or a tuple of those.
Any other value has a parcel to itself, so that it shares nothing with its neighbours and fails alone.
"""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from typing import Any, NamedTuple

from wetlands_transfer.engine import PROTOCOL, Table

SMALL_BYTES = 4000  # with its length, an entry of this size is one atomic write to a pipe


class Parceled(NamedTuple):
    """The entry of a value that has a parcel."""

    blobs: list[Any]


class Raised(NamedTuple):
    """The entry of an item that failed: the error as plain data, and what could be pickled of it."""

    blobs: list[Any]
    errors: list[dict[str, Any]]


class Withdrawn(NamedTuple):
    """The entry of an item that has canceled itself."""


def to_blobs(entries: list[Any]) -> list[Any]:
    """The first blob lists the entries. In the place of a large blob, an entry has its position."""
    large: list[Any] = []

    def placed(blob: Any) -> Any:
        if len(blob) <= SMALL_BYTES:
            return bytes(blob)
        large.append(blob)
        return len(large)

    return [pickle.dumps(_with_blobs(entries, placed), PROTOCOL), *large]


def from_blobs(blobs: Sequence[Any]) -> list[Any]:
    entries: list[Any] = pickle.loads(blobs[0])
    return _with_blobs(entries, lambda b: blobs[b] if type(b) is int else b) if len(blobs) > 1 else entries


def _with_blobs(entries: list[Any], change: Any) -> list[Any]:
    return [
        each._replace(blobs=[*map(change, each.blobs)]) if type(each) in (Parceled, Raised) else each
        for each in entries
    ]


def leaves_containers_inline(table: Table, *names: str | None) -> bool:
    """Whether no choice of strategy can apply to a tuple, a list or a dict, so plain pickle will do."""
    return not any(names) and not any(map(table.rule_for, (tuple, list, dict)))

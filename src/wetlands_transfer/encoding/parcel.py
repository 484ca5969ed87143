"""What crosses for one message: a list of byte strings, and the record of how each value went.

A parcel of one item is a plain pickle of values that need nothing else. Any other is
`[manifest, stream, *buffers]`. The stream holds the leaves' payloads, unless they are small and plain,
then the values themselves. A *leaf* is a value that a strategy carries.

Most calls carry only numbers, strings and numeric arrays, which need no pickler of ours. Their parcel is
*flat*: its manifest holds the values. In an array's place it has the number of a leaf, in a list; or a
layout and the number of a buffer, in a tuple.
"""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from typing import Any, List, NamedTuple

from ..pickling.pickler import PROTOCOL
from ..values.atoms import ATOMS

Parcel = List[Any]

FELL_BACK = "fell back"  # how the reason starts when a strategy had no room


class TransferRecord(NamedTuple):
    """A record of how one value travelled.

    Attributes:
        direction: "argument", "result" or "output".
        path: The value's place, such as `args[0]["mask"]`.
        strategy: The name of the strategy that carried it.
        nbytes: The size of its data, or of its pickle.
        seconds: The time that its sender took to capture it.
        reason: Why it took that route.
    """

    direction: str
    path: str
    strategy: str
    nbytes: int
    seconds: float
    reason: str


class Leaf(NamedTuple):
    """What the receiver needs to finalize one value."""

    path: str
    strategy: str | None  # None if the payload is the value
    key: str | None  # of the very entry that must finalize it; None if the name will do
    needs: tuple[str, ...]  # packages
    payload: Any  # None if it is next in the stream


class Manifest(NamedTuple):
    """A parcel's table of contents."""

    paths: Sequence[str]  # of the values
    leaves: list[tuple[Any, ...]]  # each a Leaf
    records: list[tuple[Any, ...]]
    flat: list[Any] | None = None
    out_of_band: Sequence[int] = ()  # the leaves that are the stream's buffers of pickle protocol 5

    def dump(self) -> bytes:
        return pickle.dumps(tuple(self), PROTOCOL)

    @classmethod
    def of(cls, parcel: Sequence[Any]) -> Manifest:
        return cls._make(pickle.loads(parcel[0]))


def is_plain(values: Any) -> bool:
    """Whether the values are all None, bools, numbers and strings."""
    return ATOMS.issuperset(map(type, values))


def is_small_and_plain(value: Any, depth: int = 4) -> bool:
    """Whether it is a few of those in built-in containers, as most payloads are."""
    kind = type(value)
    if kind not in (dict, tuple, list) or len(value) > 16 or not depth:
        return False
    for item in (*value, *value.values()) if kind is dict else value:
        if type(item) not in ATOMS and not is_small_and_plain(item, depth - 1):
            return False
    return True


def plain_parcel(values: list[Any]) -> Parcel:
    return [pickle.dumps(values, PROTOCOL)]

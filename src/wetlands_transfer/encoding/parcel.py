"""What crosses for one message: a list of byte strings, and the record of how each value went.

A parcel of one item is a plain pickle of values that need nothing else. Any other is
`[manifest, stream, *buffers]`. The stream holds each leaf's payload, then the values themselves.

Most calls carry only numbers, strings and numeric arrays, which need no pickler of ours. Their parcel is
*flat*: its stream is empty, and its manifest holds the values, with each array's payload in its place.
"""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from typing import Any, List, NamedTuple

from ..pickling.pickler import PROTOCOL
from ..values.atoms import ATOMS

Parcel = List[Any]

FELL_BACK = "fell back"  # how the reason starts when the default route had no room


class TransferRecord(NamedTuple):
    """How one value travelled.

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


class Manifest(NamedTuple):
    paths: Sequence[str]  # of the values
    leaves: list[tuple[str | None, str]]  # the strategy, or None if the payload is the value; the place
    records: list[tuple[Any, ...]]
    flat: list[Any] | None = None

    def dump(self) -> bytes:
        return pickle.dumps(tuple(self), PROTOCOL)

    @classmethod
    def of(cls, parcel: Sequence[Any]) -> Manifest:
        return cls._make(pickle.loads(parcel[0]))


def is_plain(values: Any) -> bool:
    """Whether the values are all None, bools, numbers and strings."""
    return ATOMS.issuperset(map(type, values))


def plain_parcel(values: list[Any]) -> Parcel:
    return [pickle.dumps(values, PROTOCOL)]

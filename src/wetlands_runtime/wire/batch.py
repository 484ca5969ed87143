"""Many items in one message, each as separate as if it had a call of its own.

The first blob lists the items. One that is more than a number or a string has a parcel to itself among
the other blobs, so that it shares nothing with its neighbours and fails alone.
"""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from typing import Any, Dict, List

from wetlands_transfer.engine import ATOMS, PROTOCOL, Packer, Parcel, is_plain

from ..exceptions import describe_error

Errors = List[Dict[str, Any]]


class Batch:
    """A list of items. For each index, one of `errors`, `parcels` and `values` counts, in that order.

    The parcel of an index that has an error holds what could be pickled of the exception.
    """

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.parcels: dict[int, Parcel] = {}
        self.errors: dict[int, Errors] = {}

    def add(self, value: Any, packer: Packer, path: str, name: str | None) -> None:
        """Capture a value now, since whoever made it may go on to change it."""
        kind = type(value)
        if kind in ATOMS or (kind is tuple and name is None and len(value) < 16 and is_plain(value)):
            self.values.append(value)
            if kind is str:
                packer.nbytes += len(value)
            return
        try:
            self.parcels[len(self.values)] = packer.pack([value], [path], [name], copy=True)
        except (Exception, SystemExit) as error:
            self.add_error(describe_error(error))
        else:
            self.values.append(None)

    def add_error(self, errors: Errors, pickled: Sequence[Any] = ()) -> None:
        if pickled:
            self.parcels[len(self.values)] = list(pickled)
        self.errors[len(self.values)] = errors
        self.values.append(None)

    def to_blobs(self) -> list[Any]:
        lengths = {index: len(parcel) for index, parcel in self.parcels.items()}
        listing = pickle.dumps((self.values, lengths, self.errors), PROTOCOL)
        return [listing, *(blob for parcel in self.parcels.values() for blob in parcel)]

    @classmethod
    def from_blobs(cls, blobs: Sequence[Any]) -> Batch:
        batch = cls()
        batch.values, lengths, batch.errors = pickle.loads(blobs[0])
        at = 1
        for index, length in lengths.items():
            batch.parcels[index] = list(blobs[at : at + length])
            at += length
        return batch

"""The receiving side: finalize each payload, then load the structure around the results."""

from __future__ import annotations

import functools
import io
import pickle
from collections.abc import Sequence
from typing import Any

from ..arrays import Layout
from ..errors import TransferError
from ..pickling.unpickler import ValueUnpickler, lacking, writable_buffer
from ..routing.resolution import Table
from .parcel import Manifest, TransferRecord


def unpack(
    parcel: Sequence[Any], table: Table, receiver: str, records: list[TransferRecord] | None = None
) -> list[Any]:
    """Invert `Packer.pack`, and add the sender's records to `records`.

    Writable buffers in the parcel become the receiver's arrays.
    """
    if len(parcel) == 1:
        values: list[Any] = pickle.loads(parcel[0])
        return values
    manifest = Manifest.of(parcel)
    if records is not None:
        records += map(TransferRecord._make, manifest.records)
    if manifest.flat is not None:
        return _unpack_flat(manifest.flat, manifest.paths, parcel[2:], table, receiver)
    stream, buffers = io.BytesIO(parcel[1]), parcel[2:]
    leaves: list[Any] = []
    inner = functools.partial(unpack_one, table=table, receiver=receiver)
    unpickler = ValueUnpickler(stream, buffers, receiver, leaf_at=leaves.__getitem__, unpack_one=inner)
    values, place = [], ""
    try:
        if manifest.leaves:
            payloads = ValueUnpickler(stream, buffers, receiver)
            for name, place in manifest.leaves:  # noqa: B007
                if name is not None:
                    table.strategy(name)  # loading it brings the classes that its payload may hold
                payload = payloads.load_next()
                leaves.append(payload if name is None else _finalize(table, name, payload, receiver))
        for place in manifest.paths:  # noqa: B007
            values.append(unpickler.load_next())
    except TransferError as error:
        raise TransferError(f"Cannot receive {place}: {error}") from error
    return values


def _unpack_flat(
    values: list[Any], paths: Sequence[str], buffers: Sequence[Any], table: Table, receiver: str
) -> list[Any]:
    for at, value in enumerate(values):
        try:
            if type(value) is dict:
                values[at] = _finalize(table, "shared_memory", value, receiver)
            elif type(value) is tuple:
                values[at] = Layout.parse(value[0]).view(writable_buffer(buffers, value[1]))
        except (TransferError, ImportError) as error:
            cause = lacking(receiver, error) if isinstance(error, ImportError) else error
            raise TransferError(f"Cannot receive {paths[at]}: {cause}") from error
    return values


def unpack_one(*parcel: Any, table: Any, receiver: str) -> Any:
    """Stands in the stream for a parcel inside a parcel."""
    return unpack(parcel, table, receiver)[0]


def _finalize(table: Table, name: str, payload: Any, receiver: str) -> Any:
    try:
        return table.strategy(name).finalize(payload)
    except TransferError:
        raise
    except ImportError as error:
        raise lacking(receiver, error) from error
    except Exception as error:
        raise TransferError(
            f"the strategy {name!r} failed to finalize it in {receiver} ({type(error).__name__}: {error}). "
            "Mend that, or choose another strategy."
        ) from error

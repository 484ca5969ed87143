"""The receiving side: finalize each payload, then load the structure around the results."""

from __future__ import annotations

import functools
import importlib.util
import io
import pickle
import sys
from collections.abc import Sequence
from typing import Any

from ..arrays import Layout
from ..errors import TransferError
from ..pickling.unpickler import ValueUnpickler, lacking, writable_buffer
from ..routing.table import Table
from ..strategy import TransferStrategy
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
    stream, buffers = io.BytesIO(parcel[1]), parcel[2:]
    leaves: list[Any] = []
    payloads, place = None, ""
    try:
        for place, name, key, needs, payload in manifest.leaves:  # noqa: B007
            # Loading the strategy brings the classes that its payload may hold.
            strategy = None if name is None else _strategy_for(table, name, key, needs, receiver)
            if payload is None:
                payloads = payloads or ValueUnpickler(stream, buffers, receiver)
                payload = payloads.load_next()
            leaves.append(payload if strategy is None else _finalize(strategy, name, payload, receiver))
        values = []
        if manifest.flat is not None:
            for place, value in zip(manifest.paths, manifest.flat):  # noqa: B007
                if type(value) is tuple:
                    value = Layout.parse(value[0]).view(writable_buffer(buffers, value[1]))
                values.append(leaves[value[0]] if type(value) is list else value)
            return values
        inner = functools.partial(unpack_one, table=table, receiver=receiver)
        out_of_band = [memoryview(leaves[index]) for index in manifest.out_of_band]
        unpickler = ValueUnpickler(
            stream, buffers, receiver, out_of_band, leaf_at=leaves.__getitem__, unpack_one=inner
        )
        for place in manifest.paths:  # noqa: B007
            values.append(unpickler.load_next())
    except (TransferError, ImportError) as error:
        cause = lacking(receiver, error) if isinstance(error, ImportError) else error
        raise TransferError(f"Cannot receive {place}: {cause}") from error
    return values


def unpack_one(*parcel: Any, table: Any, receiver: str) -> Any:
    """Stands in the stream for a parcel inside a parcel."""
    return unpack(parcel, table, receiver)[0]


def missing_package(strategy: str, package: str, receiver: str) -> TransferError:
    return TransferError(
        f"the strategy {strategy!r} needs {package}, which {receiver} lacks. "
        "Add it to that environment's dependencies, or choose another strategy."
    )


def _strategy_for(
    table: Table, name: str, key: str | None, needs: Sequence[str], receiver: str
) -> TransferStrategy:
    for package in needs:
        if package not in sys.modules and importlib.util.find_spec(package) is None:
            raise missing_package(name, package, receiver)
    if key is not None and key not in table.by_key:
        raise TransferError(
            f"it was prepared by a strategy {name!r} that was registered after this call began. "
            "Register the strategy first, or send the value itself."
        )
    return table.strategy(name) if key is None else table.by_key[key].get()


def _finalize(strategy: TransferStrategy, name: str, payload: Any, receiver: str) -> Any:
    try:
        return strategy.finalize(payload)
    except (TransferError, ImportError):
        raise
    except Exception as error:
        raise TransferError(
            f"the strategy {name!r} failed to finalize it in {receiver} ({type(error).__name__}: {error}). "
            "Mend that, or choose another strategy."
        ) from error

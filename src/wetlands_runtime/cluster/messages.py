"""What host and node say to each other, in the form that Dask's transport moves without copying."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from distributed.protocol import to_serialize

from wetlands_transfer.engine import PROTOCOL

HANDLER = "wetlands"  # the operation that a node adds to its Dask worker
POLL_SECONDS = 1.0  # a poll is answered by then, with or without news

_INLINE_BYTES = 1 << 16
_ALIGNMENT = 16


class NodeMessage(NamedTuple):
    """A message between host and node.

    Attributes:
        worker: The worker process that it concerns, if any.
        fields: Plain data and protocol messages, never the user's values.
    """

    kind: str
    worker: str = ""
    fields: tuple[Any, ...] = ()
    blobs: Sequence[Any] = ()


def encode_messages(messages: Sequence[NodeMessage]) -> list[Any]:
    heads = [(*message[:3], len(message.blobs)) for message in messages]
    blobs = [
        bytes(blob) if len(blob) < _INLINE_BYTES else to_serialize(np.frombuffer(blob, np.uint8))
        for message in messages
        for blob in message.blobs
    ]
    # Dask reads its first buffer into the same memory as its headers, at any offset. Let that be this one.
    decoy = None if all(type(blob) is bytes for blob in blobs) else to_serialize(np.zeros(1, np.uint8))
    return [pickle.dumps(heads, PROTOCOL), decoy, *blobs]


def decode_messages(encoded: Sequence[Any]) -> list[NodeMessage]:
    blobs = map(_buffer, encoded[2:])
    return [
        NodeMessage(kind, worker, fields, [next(blobs) for _ in range(count)])
        for kind, worker, fields, count in pickle.loads(encoded[0])
    ]


def _buffer(blob: Any) -> Any:
    """It may become an array of any dtype, so it must be aligned."""
    if isinstance(blob, bytes):
        return blob
    return (blob.copy() if blob.ctypes.data % _ALIGNMENT else blob).data

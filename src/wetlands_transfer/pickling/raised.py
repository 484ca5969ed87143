"""A raised exception to bytes and back, keeping its type and all of it that can cross."""

from __future__ import annotations

import pickle
from typing import Any

from ..peer import Peer
from ..values.raised_errors import in_parts
from .pickler import PROTOCOL, dumps
from .unpickler import loads


def dump_error(error: BaseException, peer: Peer) -> bytes:
    """Empty if not even its class can be sent. Nothing that the exception's own code does is raised."""
    try:
        body, buffers = dumps(in_parts(error), peer)
        return pickle.dumps((body, [bytes(buffer) for buffer in buffers]), PROTOCOL)
    except BaseException:
        return b""


def load_error(blob: Any) -> tuple[BaseException | None, list[str]]:
    """The exception, or None if this process lacks its class, and the names of what it has lost."""
    try:
        parts = loads(*pickle.loads(blob))
        error = parts.rebuilt()
        return error, parts.lost(error)
    except BaseException:
        return None, []

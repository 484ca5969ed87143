"""Raise a worker's exception as its own type, for callers who treat a remote call as a local one.

The plain description of an error always arrives. The pickles beside it are only an extra: whatever goes
wrong with them, the caller gets the `ExecutionException`.
"""

from __future__ import annotations

import pickle
from typing import Any

from wetlands_transfer.engine import PROTOCOL, Peer, dumps, loads

from .exceptions import ExecutionException, TransferFailure


def pickle_error(error: BaseException, host: Peer) -> list[bytes]:
    """A blob each for the class, the whole exception, its arguments and its attributes. Any may be empty."""
    blobs = []
    for part in (type(error), error, error.args, vars(error)):
        try:
            body, buffers = dumps(part, host)
            blobs.append(pickle.dumps((body, [bytes(buffer) for buffer in buffers]), PROTOCOL))
        except BaseException:
            blobs.append(b"")
    return blobs


def as_own_type(failure: ExecutionException) -> BaseException:
    """What the function raised, caused by `failure`. If the host lacks its type, `failure` itself."""
    blobs, failure.pickled_original = failure.pickled_original, ()
    cls = _load(blobs[0]) if blobs and not isinstance(failure, TransferFailure) else None
    if not isinstance(cls, type) or not issubclass(cls, BaseException):
        return failure
    message = failure.exception[len(f"{failure.type_name}: ") :]
    error = _load(blobs[1])
    try:
        # Pickle calls the class with the exception's args, which a custom __init__ may take for others.
        if type(error) is not cls or not str(error).startswith(message):
            error = cls.__new__(cls)
            args = _load(blobs[2])
            error.args = (message,) if args is None else args
            vars(error).update(_load(blobs[3]) or {})
            str(error)  # it may need an attribute that could not come
        error.__cause__ = failure
    except Exception:
        return failure
    own: BaseException = error
    return own


class OwnTypes:
    """A `with` block whose `ExecutionException` is raised as its own type.

    It is no generator, which could not raise StopIteration.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, failure: BaseException | None, traceback: object) -> None:
        if isinstance(failure, ExecutionException):
            error = as_own_type(failure)
            try:
                if error is not failure:
                    raise error from failure
            finally:
                del error  # or the traceback would close a cycle, and keep the caller's arrays


def _load(blob: Any) -> Any:
    try:
        body, buffers = pickle.loads(blob)
        return loads(body, buffers, "the host")
    except BaseException:
        return None

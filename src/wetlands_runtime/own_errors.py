"""Raise a worker's exception as its own type, for callers who treat a remote call as a local one.

The plain description of an error always arrives. The pickles beside it are only an extra: whatever goes
wrong with them, the caller gets the `ExecutionException`.
"""

from __future__ import annotations

from wetlands_transfer.engine import Peer, dump_error, load_error

from .exceptions import ExecutionException, TransferFailure


def pickle_error(error: BaseException, host: Peer) -> list[bytes]:
    return [dump_error(error, host)]


def as_own_type(failure: ExecutionException) -> BaseException:
    """What the function raised, caused by `failure`. If the host lacks its type, `failure` itself."""
    blobs, failure.pickled_original = failure.pickled_original, ()
    error, lost = load_error(blobs[0]) if blobs and not isinstance(failure, TransferFailure) else (None, [])
    if error is None:
        return failure
    if lost:
        failure.traceback.append(f"It has lost what could not cross: {', '.join(lost)}.\n")
    object.__setattr__(error, "__cause__", failure)  # it may be a frozen dataclass
    return error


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

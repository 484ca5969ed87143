"""The error for a tile that failed in the caller's own process, where nothing is remote."""

from __future__ import annotations

import traceback

from wetlands_transfer import TransferError

from ...exceptions import ExecutionException, FailureCategory, TransferFailure, copy_error, without_frames


def host_failure(error: BaseException) -> ExecutionException:
    """A failure whose cause is the error itself. Its frames would keep arrays, so they stay only as text."""
    if isinstance(error, ExecutionException):
        return copy_error(error)
    name = type(error).__qualname__
    message = f"{name}: {error}" if str(error) else name
    if isinstance(error, TransferError):
        failure: ExecutionException = TransferFailure(message, name)
    else:
        failure = ExecutionException(
            f"{message} (in this process, not in a worker)", name, category=FailureCategory.INTERNAL_EXCEPTION
        )
    frames = "".join(traceback.format_tb(error.__traceback__)).rstrip()
    vars(error)["__notes__"] = [*getattr(error, "__notes__", ()), f"It was raised here:\n{frames}"]
    failure.__cause__ = without_frames(error)
    return failure

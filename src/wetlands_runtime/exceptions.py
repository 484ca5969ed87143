"""What the runtime raises, and how a worker's error becomes plain data and comes back."""

from __future__ import annotations

import traceback as tracebacks
from collections.abc import Sequence
from typing import Any

from wetlands_transfer import TransferError

_MAX_TEXT = 1 << 16
_MAX_ENTRIES = 200  # of a traceback, from each end
_MAX_CAUSES = 20


class ExecutionException(Exception):
    """The error of a task that failed. Its cause chain mirrors the remote one.

    Attributes:
        exception: What went wrong, without the traceback.
        type_name: The remote exception's class, such as "ValueError"; None if the worker itself was lost.
        traceback: The remote traceback's entries.
    """

    pickled_original: Sequence[Any] = ()  # the remote exception itself, for `own_errors`

    def __init__(self, message: str, type_name: str | None = None, traceback: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.exception = message
        self.type_name = type_name
        self.traceback = list(traceback)

    def __str__(self) -> str:
        if not self.traceback:
            return self.exception
        return f"{self.exception}\n\nRemote traceback:\n{''.join(self.traceback).rstrip()}"


class TransferFailure(ExecutionException, TransferError):
    """The error of a task whose value could not cross."""


class QueueFullError(RuntimeError):
    """The refusal of a task when `max_pending` are waiting already, with `when_full="refuse"`."""


class ProtocolError(Exception):
    """An error for bytes from the other side that are not a frame of our protocol."""


def describe_error(error: BaseException) -> list[dict[str, Any]]:
    """An exception and its causes as JSON data of bounded size, whatever their methods do."""
    return [_describe(link) for link in _chain(error)]


def _chain(error: BaseException) -> list[BaseException]:
    chain: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and len(chain) < _MAX_CAUSES and not any(link is seen for seen in chain):
        chain.append(link)
        hidden = link.__cause__ is None and link.__suppress_context__
        link = None if hidden else link.__context__ if link.__cause__ is None else link.__cause__
    return chain


def _describe(error: BaseException) -> dict[str, Any]:
    kind = type(error)
    try:
        message = str(error)[:_MAX_TEXT]
    except BaseException:
        message = "<the exception cannot be printed>"
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_globals.get("__package__") == f"{__package__}.worker":
        frames = frames.tb_next
    try:
        entries = tracebacks.format_exception(kind, error, frames, chain=False)
    except BaseException:
        entries = [f"{kind.__name__}: {message}\n"]
    if len(entries) > 2 * _MAX_ENTRIES:
        entries[_MAX_ENTRIES:-_MAX_ENTRIES] = ["  ...\n"]
    return {
        "module": str(kind.__module__),
        "type": kind.__qualname__,
        "message": message,
        "traceback": [entry[:1000] for entry in entries[:-1]] + [entries[-1][:_MAX_TEXT]],
        "transfer": isinstance(error, TransferError),
    }


def rebuild_error(chain: list[dict[str, Any]], pickled: Sequence[Any] = ()) -> ExecutionException:
    """Invert `describe_error`."""
    errors = []
    for link in chain:
        kind = TransferFailure if link["transfer"] else ExecutionException
        message = f"{link['type']}: {link['message']}" if link["message"] else link["type"]
        errors.append(kind(message, link["type"], link["traceback"]))
    for error, cause in zip(errors, errors[1:]):
        error.__cause__ = cause
    if pickled:
        errors[0].pickled_original = pickled
    return errors[0]


def copy_error(error: Any) -> ExecutionException:
    """The same error with no traceback. The two share their attributes."""
    copy: ExecutionException = type(error).__new__(type(error), *error.args)
    copy.__dict__, copy.__cause__ = error.__dict__, error.__cause__
    return copy


def without_frames(error: BaseException) -> BaseException:
    """The error, with the tracebacks of its whole chain dropped."""
    for link in _chain(error):
        link.__traceback__ = None
    return error


def as_failure(error: BaseException) -> ExecutionException:
    """A task's failure, for an error that arose on the host. It keeps no frames, which would keep arrays."""
    return rebuild_error(describe_error(error))

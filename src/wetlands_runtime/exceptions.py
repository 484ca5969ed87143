"""What the runtime raises, and how a worker's error becomes plain data and comes back."""

from __future__ import annotations

import enum
import traceback as tracebacks
from collections.abc import Sequence
from typing import Any

from wetlands_transfer import TransferError

_MAX_TEXT = 1 << 16
_MAX_ENTRIES = 200  # of a traceback, from each end
_MAX_CAUSES = 20
_CALLERS = (f"{__package__}.worker", f"{__package__}.features")  # whose frames a traceback starts after


class FailureCategory(str, enum.Enum):
    """A kind of failure. Each equals its value, so `error.category == "timeout"` works."""

    REMOTE_EXCEPTION = "remote_exception"
    """The function raised, or importing its module did."""
    WORKER_DIED = "worker_died"
    """Its process ended, or its node was lost."""
    TIMEOUT = "timeout"
    """It was killed for `timeout` or `worker_timeout`."""
    SERIALIZATION = "serialization"
    """A value could not cross. The error is a `TransferError` too."""
    ENVIRONMENT = "environment"
    """No worker could start or come free, a build failed, or the environment exited."""
    WORKER_CONNECTION = "worker_connection"
    """Its worker sent something that makes no sense, and was cut off."""
    INTERNAL_EXCEPTION = "internal_exception"
    """Code on the host raised, such as a `choose_worker` policy."""

    def __str__(self) -> str:
        return self.value


class ExecutionException(Exception):
    """The error of a task that failed. Its `__cause__` chain follows that of the worker's exception.

    Attributes:
        exception: What went wrong, without the traceback.
        type_name: The remote exception's class, such as "ValueError"; None if the worker itself was lost.
        traceback: The remote traceback's entries.
        category: What kind of failure it is.
        index: In a map, the position of the item or tile that failed. Otherwise None.
    """

    category = FailureCategory.REMOTE_EXCEPTION
    index: int | None = None
    place = ""  # how the message names that item or tile
    pickled_original: Sequence[Any] = ()  # the remote exception itself, for `own_errors`

    def __init__(
        self,
        message: str,
        type_name: str | None = None,
        traceback: Sequence[str] = (),
        *,
        category: FailureCategory | None = None,
    ) -> None:
        super().__init__(message)
        self.category = category or self.category
        self.exception = message
        self.type_name = type_name
        self.traceback = list(traceback)

    def __str__(self) -> str:
        message = f"{self.exception} [{self.place}]" if self.place else self.exception
        if not self.traceback:
            return message
        return f"{message}\n\nRemote traceback:\n{''.join(self.traceback).rstrip()}"


class TransferFailure(ExecutionException, TransferError):
    """The error of a task whose value could not cross."""

    category = FailureCategory.SERIALIZATION


class StuckError(ExecutionException):
    """The error of a task that may not wait for a worker, or that would wait for ever."""

    category = FailureCategory.ENVIRONMENT


class QueueFullError(RuntimeError):
    """The refusal of a task when `max_pending` are waiting already, with `when_full="refuse"`."""


class ProtocolError(Exception):
    """An error for bytes from the other side that are not a frame of our protocol."""


def environment_error(message: str) -> ExecutionException:
    return ExecutionException(message, category=FailureCategory.ENVIRONMENT)


def generator_error(name: str) -> TypeError:
    return TypeError(f"{name} is a generator function. Use env.stream to get its items.")


def at_item(error: ExecutionException, index: int, place: str | None = None) -> ExecutionException:
    """A copy of an error, as that of one item of a map."""
    copy = copy_error(error)
    copy.__dict__ = {**vars(error), "index": index, "place": place or f"item {index}"}
    return copy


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
    while frames is not None and str(frames.tb_frame.f_globals.get("__package__")).startswith(_CALLERS):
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
        "category": error.category.value if isinstance(error, ExecutionException) else None,
    }


def rebuild_error(chain: list[dict[str, Any]], pickled: Sequence[Any] = ()) -> ExecutionException:
    """Invert `describe_error`."""
    errors = []
    for link in chain:
        kind = TransferFailure if link["transfer"] else ExecutionException
        message = f"{link['type']}: {link['message']}" if link["message"] else link["type"]
        category = link.get("category") and FailureCategory(link["category"])
        errors.append(kind(message, link["type"], link["traceback"], category=category))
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
    failure = rebuild_error(describe_error(error))
    if failure.category is FailureCategory.REMOTE_EXCEPTION:
        failure.category = FailureCategory.INTERNAL_EXCEPTION
    return failure

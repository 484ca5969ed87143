"""The messages about a call that one worker makes to another. Each starts with that call's number.

The caller sends `Ask`, which gets an `Offer`. It then sends `Begin`, and for a generator each `Advance` or
a `Close`. Those get a `Value` or the call's end. A value that needs it is followed by `Taken`, and the last
value then by `Cleaned`. The caller's last word is always `Drop`. The host opens none of the blobs.
"""

from __future__ import annotations

from typing import Any, NamedTuple

_ON_HOST = f"{__package__}.nested_jobs:NestedCalls"


class Ask(NamedTuple):
    """A question whether any worker is idle. From the worker."""

    number: int

    @property
    def taker(self) -> str:
        return _ON_HOST


class Begin(NamedTuple):
    """An order to run a routine, which is the first value in the blobs. From the worker."""

    number: int
    name: str
    is_generator: bool
    keywords: list[str]
    directory: str | None  # the caller's, which it may have changed
    residents: list[str]
    context_blobs: int  # how many of the last blobs hold context variables

    @property
    def taker(self) -> str:
        return _ON_HOST


class Advance(NamedTuple):
    """An order to `send` or `throw` the value in the blobs into a generator. From the worker."""

    number: int
    action: str

    @property
    def taker(self) -> str:
        return _ON_HOST


class Close(NamedTuple):
    """An order to close a generator. From the worker."""

    number: int

    @property
    def taker(self) -> str:
        return _ON_HOST


class Taken(NamedTuple):
    """A notice that the last value has been unpacked. From the worker."""

    number: int

    @property
    def taker(self) -> str:
        return _ON_HOST


class Drop(NamedTuple):
    """A notice that nothing more is wanted of the call. From the worker."""

    number: int

    @property
    def taker(self) -> str:
        return _ON_HOST


class Offer(NamedTuple):
    """The answer to `Ask`, with how often the call may be repeated after a death. From the host."""

    number: int
    is_idle: bool
    retries: int


class Value(NamedTuple):
    """What the routine returned or yielded, in the blobs. From the host."""

    number: int
    is_last: bool
    needs_release: bool


class Cleaned(NamedTuple):
    """A notice that the other worker has cleaned up after its result. From the host."""

    number: int


class Threw(NamedTuple):
    """The routine's error, with its pickles in the blobs. From the host."""

    number: int
    errors: list[dict[str, Any]]


class Lost(NamedTuple):
    """The failure of a call whose worker gave no answer. From the host."""

    number: int
    message: str
    category: str


class Stopped(NamedTuple):
    """A notice that the call was canceled, or that it found no idle worker after all. From the host."""

    number: int
    has_begun: bool


REPLIES = (Offer, Value, Cleaned, Threw, Lost, Stopped)

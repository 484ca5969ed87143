"""What a debugger in a worker and the host say to each other. A `number` names one stop of one thread."""

from __future__ import annotations

from typing import NamedTuple

_TAKER = f"{__package__}.stops:Stops"

# What a `Typed` may say.
LINE = "line"
END_OF_INPUT = "end of input"
INTERRUPTED = "interrupted"
NOBODY = "nobody"


class Halted(NamedTuple):
    """A notice that a thread has stopped. The host answers when it is its turn. From the worker."""

    number: int
    place: str
    is_post_mortem: bool

    @property
    def taker(self) -> str:
        return _TAKER


class WantsSource(NamedTuple):
    """A request for the text of a cell or a file that only the host has. From the worker."""

    number: int
    filename: str
    function: str
    line: int

    @property
    def taker(self) -> str:
        return _TAKER


class WantsLine(NamedTuple):
    """The debugger's output, whose last line is its prompt. From the worker."""

    number: int
    output: str

    @property
    def taker(self) -> str:
        return _TAKER


class Resumed(NamedTuple):
    """A notice that the thread runs again, which gets no answer. From the worker."""

    number: int
    output: str
    is_stepping: bool

    @property
    def taker(self) -> str:
        return _TAKER


class Typed(NamedTuple):
    """The answer to a `Halted`, a `WantsSource` or a `WantsLine`. From the host."""

    number: int
    kind: str
    text: str


class HeldByEditor(NamedTuple):
    """A notice that an editor's debugger has stopped the worker, or let it go on. From the worker."""

    is_held: bool

    @property
    def taker(self) -> str:
        return _TAKER

"""Where a call to a routine goes. The host sets it in `dispatching`, and a worker for a nested call."""

from __future__ import annotations

import inspect
from contextvars import ContextVar
from typing import Any, Protocol


class Dispatcher(Protocol):
    """The taker of calls to routines."""

    def call(self, routine: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any: ...


dispatcher: ContextVar[Dispatcher | None] = ContextVar("wetlands_destination", default=None)
# In a worker process, for the threads that a function starts, since they begin with an empty context.
for_all_threads: list[Dispatcher] = []


def kind_of(routine: Any) -> str:
    """What calling it gives: "coroutine", "generator", "async generator" or "value"."""
    function = routine.__wrapped__
    # A decorator below @routine may hide the kind of the function that it wraps.
    if inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(inspect.unwrap(routine)):
        return "coroutine"
    if inspect.isasyncgenfunction(function):
        return "async generator"
    return "generator" if inspect.isgeneratorfunction(function) else "value"

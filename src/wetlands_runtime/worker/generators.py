"""Drive a generator, one step for each order from the host. However that ends, its `finally` runs."""

from __future__ import annotations

import contextvars
from collections.abc import AsyncIterator, Iterator
from typing import Any, Callable

from . import event_loop

# Waits for the next order: ("send" or "throw", the value), or None to close.
NextOrder = Callable[[], "tuple[str, Any] | None"]


def drive(generator: Any, next_order: NextOrder, emit: Callable[[Any], None]) -> Any:
    """Return what the generator returned."""
    if isinstance(generator, AsyncIterator):
        # One coroutine for all the steps, so that the generator keeps its task and its context.
        return event_loop.run(_drive_async(generator, next_order, emit))
    if not isinstance(generator, Iterator):
        raise TypeError(
            f"stream needs a generator, and the function returned a {type(generator).__name__}. "
            "Make it yield, or call it with execute."
        )
    try:
        while (order := next_order()) is not None:
            try:
                item = _advance(generator, *order, "")
            except StopIteration as stop:
                return stop.value
            emit(item)
            del item, order  # or they would be kept while we wait
    finally:
        if hasattr(generator, "close"):
            generator.close()
    return None


async def _drive_async(generator: Any, next_order: NextOrder, emit: Callable[[Any], None]) -> None:
    import asyncio

    loop, context = asyncio.get_running_loop(), contextvars.copy_context()
    try:
        # On a thread, so that tasks which the generator started go on while it is paused.
        while (order := await loop.run_in_executor(None, context.run, next_order)) is not None:
            try:
                item = await _advance(generator, *order, "a")
            except StopAsyncIteration:
                return
            emit(item)
            del item, order
    finally:
        if hasattr(generator, "aclose"):
            await generator.aclose()


def _advance(generator: Any, action: str, value: Any, prefix: str) -> Any:
    if action == "send" and value is None:  # which any iterator can do
        return getattr(generator, f"__{prefix}next__")()
    return getattr(generator, prefix + action)(value)

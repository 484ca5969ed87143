"""Drive a generator, one step for each order from the host. However that ends, its `finally` runs."""

from __future__ import annotations

import contextvars
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any, Callable, NamedTuple

from ...loading import load
from ...worker import event_loop
from ...worker.running_task import RunningTask

# Waits for the next order: ("send" or "throw", the value), or None to close.
NextOrder = Callable[[], "tuple[str, Any] | None"]


class Step(NamedTuple):
    """An order to advance a stream's generator, with the value in the blobs. From the host."""

    action: str


class Item(NamedTuple):
    """A value that a stream's generator yielded, in the blobs. From the worker."""

    needs_release: bool


KIND = f"{__name__}:run"


def run(task: RunningTask, blobs: Sequence[Any]) -> Any:
    def next_order() -> tuple[str, Any] | None:
        # A cancel request overtakes the steps that were ordered ahead.
        while not task.is_canceled and not task.is_asked_to_stop():
            frame = task.connection.take(task.id, lambda m: type(m) is Step or hasattr(m, "taker"), bool)
            if frame is not None and type(frame.message) is Step:
                return frame.message.action, task.unpack(frame.blobs)[0]
            if frame is not None:
                load(frame.message.taker)(task.worker, frame)
        task.is_canceled = True
        return None

    generator = task.invoke(*task.open(blobs))
    try:
        return _drive(generator, next_order, lambda item: task.publish(Item, item, "item", "result"))
    except BaseException:
        task.is_canceled = False  # an error in the generator's cleanup is the consumer's to hear
        raise


def _drive(generator: Any, next_order: NextOrder, emit: Callable[[Any], None]) -> Any:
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

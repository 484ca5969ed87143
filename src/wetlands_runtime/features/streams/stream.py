"""A generator in a worker, seen from the host."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from wetlands_transfer.engine import TransferRecord, from_finalizer

from ...background import Latch
from ...calls.options import CallOptions
from ...tasks.state import INTERRUPT_GRACE
from ...tasks.task import Task
from . import deadlocks
from .consumers import Consumer
from .job import END, StreamJob

T = TypeVar("T")


class Stream(Generic[T]):
    """The items of a remote generator, made by `Environment.stream`.

    It is an iterator, an async iterator and a context manager, for one consumer at a time. It holds a
    worker until the generator ends, or the stream is closed or dropped.

    Attributes:
        task: The task that runs the generator, for its progress, outputs, events and forced cancellation.
    """

    def __init__(
        self,
        options: CallOptions,
        args: Any,
        kwargs: Mapping[str, Any] | None,
        prefetch: int,
        errors: Any = contextlib.nullcontext,
    ) -> None:
        control, transfer = options.job(args, kwargs, kind=StreamJob), options.transfer
        self.task: Task[Any] = control.task()
        self._control = control
        self._errors = errors  # makes the `with` block that the task's error is raised in
        self._job: StreamJob = control.job
        self._prefetch = prefetch
        self._transfer = transfer if isinstance(transfer, str) else None
        self._ordered: collections.deque[Latch] = collections.deque()
        self._begun = False
        self._over = False
        try:
            control.capture()
            deadlocks.watch(self._job)
            control.start()
            self._order_ahead(prefetch)
        except BaseException:
            self._interrupt()
            raise

    def __repr__(self) -> str:
        return f"<Stream {self._job.state.name} {self.task.status.name}>"

    @property
    def result(self) -> Any:
        """What the generator returned. Raises `InvalidStateError` until it has."""
        return self.task.result

    @property
    def transfers(self) -> list[TransferRecord]:
        """Which route each value took, and why."""
        return self.task.transfers

    def __iter__(self) -> Stream[T]:
        return self

    def __next__(self) -> T:
        return self.send(None)

    def send(self, value: Any) -> T:
        """Resume the generator with `value`, and return the next item."""
        return self._step("send", value)

    def throw(self, error: BaseException | type[BaseException]) -> T:
        """Raise `error` in the generator, and return the next item if it goes on."""
        return self._step("throw", error)

    def close(self) -> None:
        """Stop the generator at its next `yield`, wait for its `finally` to run, and free the worker."""
        try:
            self._raise_failure(self._stop())
        except KeyboardInterrupt:
            self._interrupt()
            raise

    def __aiter__(self) -> Stream[T]:
        return self

    async def __anext__(self) -> T:
        return await self.asend(None)

    async def asend(self, value: Any) -> T:
        """Send `value` as `send` does, without blocking the event loop."""
        return await self._astep("send", value)

    async def athrow(self, error: BaseException | type[BaseException]) -> T:
        """Raise `error` as `throw` does, without blocking the event loop."""
        return await self._astep("throw", error)

    async def aclose(self) -> None:
        """Close the stream as `close` does, without blocking the event loop."""
        unheard = self._stop()
        await self.task.__aexit__()
        self._raise_failure(unheard)

    def __enter__(self) -> Stream[T]:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            self._interrupt()
        self.close()

    async def __aenter__(self) -> Stream[T]:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def __del__(self, from_finalizer: Any = from_finalizer) -> None:
        if hasattr(self, "task") and not self.task.status.is_finished():
            from_finalizer(self.task.cancel)

    def _step(self, action: str, value: Any) -> T:
        try:
            if self._over:
                raise StopIteration
            self._job.state.wait(self._order(action, value))
            item: T = self._take()
            if item is END:
                raise StopIteration(self._job.state.result)
            return item
        except Exception:
            raise
        except BaseException:
            self._interrupt()
            raise

    async def _astep(self, action: str, value: Any) -> T:
        if self._over:
            raise StopAsyncIteration
        # If this wait is canceled, the step stays ordered, and the next one gets its item.
        await self._job.state.wait_async(self._order(action, value))
        item: T = self._take()
        if item is END:
            raise StopAsyncIteration
        return item

    def _order(self, action: str, value: Any) -> Latch:
        self._job.consumer = Consumer.current()
        if action == "send" and value is None:
            self._order_ahead(1)
        elif self._prefetch or self._ordered:
            raise ValueError(
                f"{action} needs the generator to be waiting at the last item that you got, and it has been "
                "told to run ahead. Open the stream without prefetch, and let each step finish."
            )
        elif action == "send" and not self._begun:
            raise TypeError("The generator has not reached a yield yet. Call next(stream) before send.")
        elif action == "throw" and not issubclass(
            value if isinstance(value, type) else type(value), BaseException
        ):
            raise TypeError(f"throw needs an exception, not {value!r}.")
        else:
            self._ordered.append(self._job.order(action, value, self._transfer if action == "send" else None))
        self._begun = True
        return self._ordered[0]

    def _order_ahead(self, steps: int) -> None:
        while len(self._ordered) < steps:
            self._ordered.append(self._job.order("send", None, None))

    def _take(self) -> Any:
        item = self._ordered.popleft().value
        if item is END:
            self._over = True
            self._ordered.clear()
            self._raise_failure(True)
        else:
            self._order_ahead(self._prefetch)
        return item

    def _raise_failure(self, is_news: bool) -> None:
        """Wait for the end, and raise the task's error if the consumer has yet to hear it."""
        with self._errors():
            self.task.wait_for(check=is_news)

    def _stop(self) -> bool:
        """Ask the generator to stop, and say whether an error from here on would be news to the consumer."""
        unheard = not self._over and not self.task.status.is_finished()
        self._over = True
        self._ordered.clear()
        self._control.cancel(None)
        return unheard

    def _interrupt(self) -> None:
        """An item may have been lost on its way to the consumer, so no later one is given."""
        self._over = True
        self._control.cancel(INTERRUPT_GRACE)
        self._ordered.clear()

"""A generator in a worker, seen from the host.

Each step that the consumer orders gets a future, and the worker's items settle them in order. When the
task ends, so do all the steps that are left. The job does not refer to the stream, so dropping that is
noticed at once.
"""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import time
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

from wetlands_transfer import registry
from wetlands_transfer.engine import Packer, TransferRecord

from .. import background
from ..exceptions import ProtocolError
from ..pool.deadlock import Waiter
from ..pool.job import Job, Outcome
from ..tasks.future import WAIT_SLICE
from ..tasks.state import TaskStatus
from ..tasks.task import INTERRUPT_GRACE, Task
from ..wire.channel import Channel
from ..wire.protocol import Frame, Item, Step

T = TypeVar("T")
_END: Any = object()


class StreamJob(Job):
    """Attributes:
    consumer: Who last asked for anything, and when.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.consumer = (Waiter.current(), time.monotonic())
        self._steps: collections.deque[tuple[Future[Any], Packer]] = collections.deque()
        self._unanswered: list[Future[Any]] = []

    @property
    def is_parked(self) -> bool:  # type: ignore[override]
        return not self._steps and not self.asked_to_stop

    def order(self, action: str, value: Any, name: str | None) -> Future[Any]:
        """Order one step. Its future gives the item, or `_END`."""
        future: Future[Any] = Future()
        packer = Packer(registry, self.pool.peer, "argument", self.call.default_transfer)
        try:
            parcel = packer.pack([value], ["the sent value"], [name if action == "send" else None], copy=True)
            self._note(packer.records, transient=True)
            with self._lock:
                if not self.is_finished:
                    self.sent_at = time.monotonic()
                    self._steps.append((future, packer))
                    self.post(Step(action), parcel)
                    return future
        except BaseException:
            packer.release()
            raise
        packer.release()
        future.set_result(_END)
        return future

    def ask_to_stop(self) -> None:
        if self.is_parked:
            self.sent_at = time.monotonic()  # the time spent parked was not the worker's silence
        super().ask_to_stop()

    def receive(self, frame: Frame, channel: Channel) -> bool:
        if type(frame.message) is not Item:
            return super().receive(frame, channel)
        if not self._steps:
            raise ProtocolError("it sent an item that nobody had asked for")
        values = self._open_midway(frame.blobs, channel, held=frame.message.held)
        future, packer = self._steps.popleft()
        packer.release()
        if self.outcome is None:
            future.set_result(values[0])
        else:  # an item could not be unpacked, and no later one may take its place
            self._unanswered.append(future)
        return False

    def finish(self, outcome: Outcome) -> None:
        super().finish(outcome)
        while self._unanswered:
            self._unanswered.pop().set_result(_END)

    def _release(self) -> None:
        super()._release()
        while self._steps:
            future, packer = self._steps.popleft()
            packer.release()
            self._unanswered.append(future)


class Stream(Generic[T]):
    """The items of a remote generator, made by `Environment.stream`.

    It is an iterator, an async iterator and a context manager, for one consumer at a time. It holds a
    worker until the generator ends, or the stream is closed or dropped.

    Attributes:
        task: The task that runs the generator, for its progress, outputs, events and forced cancellation.
    """

    def __init__(self, job: StreamJob, prefetch: int, transfer: str | None) -> None:
        self.task: Task[Any] = job.task
        self._job = job
        self._prefetch = prefetch
        self._transfer = transfer
        self._ordered: collections.deque[Future[Any]] = collections.deque()
        self._begun = False
        self._over = False
        self._order_ahead(prefetch)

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
        unheard = self._stop()
        try:
            self.task.wait_for(check=unheard)
        except KeyboardInterrupt:
            self.task.cancel(force=True, grace=INTERRUPT_GRACE)
            raise

    def __aiter__(self) -> Stream[T]:
        return self

    async def __anext__(self) -> T:
        return await self.asend(None)

    async def asend(self, value: Any) -> T:
        """`send`, without blocking the event loop."""
        return await self._astep("send", value)

    async def athrow(self, error: BaseException | type[BaseException]) -> T:
        """`throw`, without blocking the event loop."""
        return await self._astep("throw", error)

    async def aclose(self) -> None:
        """`close`, without blocking the event loop."""
        unheard = self._stop()
        await self.task.__aexit__()
        self.task.wait_for(check=unheard)

    def __enter__(self) -> Stream[T]:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            self.task.cancel(force=True, grace=INTERRUPT_GRACE)
        self.close()

    async def __aenter__(self) -> Stream[T]:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def __del__(self, from_finalizer: Any = background.from_finalizer) -> None:
        if not self.task.status.is_finished():
            from_finalizer(self.task.cancel)

    def _step(self, action: str, value: Any) -> T:
        if self._over:
            raise StopIteration
        future = self._order(action, value)
        try:
            while not future.done():
                with contextlib.suppress(concurrent.futures.TimeoutError):
                    future.result(WAIT_SLICE)
                self.task._still_waiting(None)
        except BaseException:
            self.task.cancel(force=True, grace=INTERRUPT_GRACE)
            raise
        item: T = self._take()
        if item is _END:
            raise StopIteration(self.result if self.task.status is TaskStatus.COMPLETED else None)
        return item

    async def _astep(self, action: str, value: Any) -> T:
        import asyncio

        if self._over:
            raise StopAsyncIteration
        # If this wait is canceled, the step stays ordered, and the next one gets its item.
        await self.task._until(asyncio.wrap_future(self._order(action, value)))
        item: T = self._take()
        if item is _END:
            raise StopAsyncIteration
        return item

    def _order(self, action: str, value: Any) -> Future[Any]:
        self._job.consumer = (Waiter.current(), time.monotonic())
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
            self._ordered.append(self._job.order(action, value, self._transfer))
        self._begun = True
        return self._ordered[0]

    def _order_ahead(self, steps: int) -> None:
        while len(self._ordered) < steps:
            self._ordered.append(self._job.order("send", None, None))

    def _take(self) -> Any:
        item = self._ordered.popleft().result()
        if item is _END:
            self._over = True
            self._ordered.clear()
            self.task.wait_for()
        else:
            self._order_ahead(self._prefetch)
        return item

    def _stop(self) -> bool:
        """Ask the generator to stop, and say whether an error from here on would be news to the consumer."""
        unheard = not self._over and not self.task.status.is_finished()
        self._over = True
        self._ordered.clear()
        self.task.cancel()
        return unheard

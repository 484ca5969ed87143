"""The routines that a function calls in a worker, under `dispatching(nested=True)`.

- A call goes to an idle worker or runs in place. It never waits for one, so it cannot deadlock.
- In place it still gets copies of its arguments and context, so that where it ran makes no difference.
- Each call first looks for a request to stop. That is how cancellation reaches the bottom of a recursion.
"""

from __future__ import annotations

import concurrent.futures
import contextlib
import contextvars
import functools
import gc
import inspect
import os
import sys
import threading
import time
import weakref
from collections.abc import AsyncGenerator, Generator, Iterator
from typing import Any, Callable

from wetlands_transfer import TransferError
from wetlands_transfer.engine import Packer, Peer, is_plain, subscript, unpack

from ...exceptions import ExecutionException
from ...worker.running_task import RunningTask
from ..context import worker as context
from ..residents import worker as residents
from ..streams import worker as streams
from . import destination
from .messages import Begin, Drop
from .nested_call import NestedCall, NoIdleWorker, OpenCalls, canceled

_BUSY_SECONDS = 0.001  # for so long, a pool that had no idle worker is not asked again
_CANCEL_CHECK_SECONDS = 0.05


class _ResidentReference:
    """A resident among the arguments, which the other worker has its own of."""

    def __init__(self, key: str) -> None:
        self.key = key

    def __reduce__(self) -> tuple[Any, ...]:
        return residents.find, (self.key,)


class _Invocation:
    """A routine with its arguments. Those that are residents are references in `values`."""

    def __init__(
        self, routine: Any, args: tuple[Any, ...], kwargs: dict[str, Any], task: RunningTask
    ) -> None:
        self.routine = routine
        self.keywords = list(kwargs)
        self.originals = [*args, *kwargs.values()]
        self.keys = task.worker.kept(residents.ResidentObjects).keys_of(self.originals, task)
        self.values = [_ResidentReference(k) if k else value for k, value in zip(self.keys, self.originals)]
        self.paths = [f"args[{at}]" for at in range(len(args))] + [f"kwargs{subscript(k)}" for k in kwargs]
        self.context = contextvars.copy_context()


@contextlib.contextmanager
def attach(task: RunningTask, variables: list[str], _: object) -> Iterator[None]:
    """Inside the block, the routines that the task calls go to a `NestedDispatcher`."""
    calls, taker = task.worker.kept(OpenCalls), NestedDispatcher(task, variables)
    while calls.untold:
        task.send(Drop(calls.untold.pop()))
    before, token = set(calls.begun), destination.dispatcher.set(taker)
    task.steps.append(taker.expect)
    if task.worker.is_process:
        destination.for_all_threads[:] = [taker]
    try:
        yield
    finally:
        destination.dispatcher.reset(token)
        if task.worker.is_process:
            destination.for_all_threads.clear()
        if calls.begun - before:  # a generator that only a cycle keeps would go on holding its worker
            gc.collect()


class NestedDispatcher:
    """The taker of one task's calls to routines.

    Args:
        variables: The names of the context variables that go with them.
    """

    def __init__(self, task: RunningTask, variables: list[str]) -> None:
        self._task = task
        self._variables = variables
        self._here = Peer(task.worker.label, (sys.version_info[0], sys.version_info[1]))
        # The host sends every node the files that this task came with.
        remote = task.connection.is_remote
        self._peer = self._here._replace(remote=True, offer_file=lambda *_: True) if remote else self._here
        self._ask_after = 0.0
        self._sent: Any = None

    def expect(self, function: Any, values: list[Any]) -> tuple[Any, list[Any]]:
        """Hear what the task is about to call. If that is a routine, this worker is where it was sent."""
        inner = function
        while isinstance(inner, functools.partial):
            inner = inner.func
        self._sent = getattr(inner, "__func__", inner)
        return self._stoppable(function) if self._task.call.like_local else function, values

    def _stoppable(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A callable that has its coroutine canceled, if it gives one, when the task is asked to stop."""

        async def watch(coroutine: Any) -> Any:
            import asyncio

            running = asyncio.ensure_future(coroutine)
            while not running.done() and not self._task.is_asked_to_stop():
                await asyncio.wait([running], timeout=_CANCEL_CHECK_SECONDS)
            self._task.is_canceled = running.cancel() or self._task.is_canceled
            return await running

        @functools.wraps(function)
        def run(*args: Any, **kwargs: Any) -> Any:
            result = function(*args, **kwargs)
            return watch(result) if inspect.iscoroutine(result) else result

        return run

    def call(self, routine: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        task, sent, self._sent = self._task, self._sent, None
        if routine is sent or not task.is_open or task.connection.is_forked:
            return routine.__wrapped__(*args, **kwargs)
        if task.is_asked_to_stop():
            if task.call.kind == streams.KIND:  # it is being closed, and this is its cleanup
                return routine.__wrapped__(*args, **kwargs)
            raise canceled(task)
        invocation, kind = _Invocation(routine, args, kwargs, task), destination.kind_of(routine)
        if kind == "coroutine":
            return self._await(invocation)
        if kind == "generator":
            return self._generate(invocation)
        if kind == "async generator":
            begun: list[NestedCall] = []
            generator = self._generate_async(invocation, begun)
            weakref.finalize(generator, _close_dropped, begun).atexit = False
            return generator
        for attempt in range(sys.maxsize):
            with contextlib.suppress(NoIdleWorker), self._begun(invocation) as call:
                try:
                    return call.answer()[1]
                except ExecutionException:
                    if call.may_repeat(attempt):
                        continue
                    raise
            break
        return invocation.context.run(self._in_place(invocation))

    async def _await(self, invocation: _Invocation) -> Any:
        import asyncio

        for attempt in range(sys.maxsize):
            with contextlib.suppress(NoIdleWorker), self._begun(invocation) as call:
                try:
                    return (await _on_thread(call.answer))[1]
                except ExecutionException:
                    if call.may_repeat(attempt):
                        continue
                    raise
            break
        return await asyncio.ensure_future(self._in_place(invocation)())  # a task has a context of its own

    def _generate(self, invocation: _Invocation) -> Generator[Any, Any, Any]:
        with contextlib.suppress(NoIdleWorker), self._begun(invocation, is_generator=True) as call:
            is_last, value = call.step("send", None)
            while not is_last:
                try:
                    order = "send", (yield value)
                except GeneratorExit:
                    call.close_generator()
                    raise
                except BaseException as error:
                    order = "throw", error
                is_last, value = call.step(*order)
            return value
        return (yield from self._in_place(invocation)())

    async def _generate_async(
        self, invocation: _Invocation, begun: list[NestedCall]
    ) -> AsyncGenerator[Any, Any]:
        with contextlib.ExitStack() as stack:
            local = None
            try:
                call = stack.enter_context(self._begun(invocation, is_generator=True))
                begun.append(call)
                is_last, value = await _on_thread(call.step, "send", None)
            except NoIdleWorker:
                local = self._in_place(invocation)()
                is_last, value = await _step_async(local, "send", None)
            while not is_last:
                try:
                    order = "send", (yield value)
                except GeneratorExit:
                    if local is not None:
                        await local.aclose()
                    else:
                        await _on_thread(call.close_generator)
                    raise
                except BaseException as error:
                    order = "throw", error
                is_last, value = await (
                    _step_async(local, *order) if local else _on_thread(call.step, *order)
                )

    @contextlib.contextmanager
    def _begun(self, invocation: _Invocation, *, is_generator: bool = False) -> Iterator[NestedCall]:
        # A generator may first be used after the task that made it.
        if time.monotonic() < self._ask_after or not self._task.is_open:
            raise NoIdleWorker
        with NestedCall(self._task, self._peer) as call:
            if not call.ask():
                self._ask_after = time.monotonic() + _BUSY_SECONDS
                raise NoIdleWorker
            values, names = [invocation.routine, *invocation.values], self._variables
            settings = [each for each in invocation.context.items() if each[0].name in names]
            try:
                blobs = call.packer.pack(values, ["the function", *invocation.paths], [None] * len(values))
                extra = call.packer.pack(*context.flattened(settings), copy=True) if settings else []
            except TransferError:  # what cannot leave this worker can still be used in it
                raise NoIdleWorker from None
            name, keys = invocation.routine.__qualname__, [key for key in invocation.keys if key]
            order = Begin(0, name, is_generator, invocation.keywords, _directory(), keys, len(extra))
            call.begin(order, [*blobs, *extra])
            del blobs, extra
            yield call

    def _in_place(self, invocation: _Invocation) -> Callable[[], Any]:
        values = invocation.originals
        if not is_plain(values):
            with contextlib.suppress(TransferError):
                values = _copies(invocation, self._task.packer("argument", self._here), self._here.label)
        split = len(values) - len(invocation.keywords)
        kwargs = dict(zip(invocation.keywords, values[split:]))
        return functools.partial(invocation.routine.__wrapped__, *values[:split], **kwargs)


def _directory() -> str | None:
    with contextlib.suppress(OSError):  # it has been deleted
        return os.getcwd()
    return None


def _close_dropped(calls: list[NestedCall]) -> None:
    """asyncio closes a dropped async generator only when the loop next runs, which may be never."""
    for call in calls:
        with call:
            call.close_generator()


def _copies(invocation: _Invocation, packer: Packer, label: str) -> list[Any]:
    values = [None if key else value for key, value in zip(invocation.keys, invocation.originals)]
    try:
        copies = unpack(
            packer.pack(values, invocation.paths, [None] * len(values), copy=True), packer.table, label
        )
    finally:
        packer.release()
    return [own if key else copy for key, own, copy in zip(invocation.keys, invocation.originals, copies)]


async def _step_async(generator: Any, action: str, value: Any) -> tuple[bool, Any]:
    try:
        return False, await getattr(generator, f"a{action}")(value)
    except StopAsyncIteration:
        return True, None


async def _on_thread(function: Callable[..., Any], *args: Any) -> Any:
    """The loop's own executor may have fewer threads than the pool has workers."""
    import asyncio

    future: concurrent.futures.Future[Any] = concurrent.futures.Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="wetlands-nested", daemon=True).start()
    return await asyncio.wrap_future(future)

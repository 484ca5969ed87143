"""The worker's loop: take a call, run it, answer it.

- Every call gets exactly one of Result, Failed and Canceled, whatever the function raises.
- A call's arguments are dropped before it is answered, so the host finds their segments free again.
"""

from __future__ import annotations

import contextvars
import functools
import logging
import os
import sys
import time
import types
from collections.abc import Sequence
from typing import Any, Callable

from wetlands_transfer import registry
from wetlands_transfer.engine import (
    Peer,
    RegistryCopy,
    activate_allocator,
    forward_warnings,
    unpack,
    watch_temporary_folders,
)

from ..exceptions import ProtocolError, describe_error
from ..wire import context
from ..wire.batch import Batch
from ..wire.own_errors import pickle_error
from ..wire.protocol import (
    Call,
    Canceled,
    Failed,
    Frame,
    Hello,
    Item,
    Log,
    Message,
    Released,
    Result,
    Step,
    Strategies,
    target_name,
)
from . import event_loop, generators, targets
from .handle import RemoteTaskHandle
from .host_connection import HostConnection, HostGone
from .running_task import RunningTask

_CANCEL_CHECK_SECONDS = 0.01  # between the items of a batch
_PLAIN_RESULT = Result(needs_release=False)


class Runner:
    """A worker's loop.

    Args:
        label: The environment, as errors name it.
        announce: Is told each new target. None for a worker on one of the host's own threads, which must
            leave the registry and the working directory alone.

    Attributes:
        table: Gives the strategies for a call that begins now.
    """

    def __init__(
        self, connection: HostConnection, label: str, announce: Callable[[str], None] | None
    ) -> None:
        self._connection = connection
        self._label = label
        self._announce = announce
        self._announced = ("", "")
        self._registry_copy = RegistryCopy(registry, label)
        self.table = self._registry_copy.table
        self._host = Peer("the host", remote=connection.is_remote, is_host=True)
        self._task: RunningTask | None = None
        self._module_count = 0  # when the working directory was last set

    def serve(self, hello: Hello) -> None:
        if self._announce is not None:
            forward_warnings(self._warn)
            watch_temporary_folders()
        try:
            self._connection.send(hello)
            while (frame := self._connection.next_frame()) is not None:
                if type(frame.message) is Call:
                    contextvars.Context().run(self._answer, frame.message, frame)
                elif type(frame.message) is Strategies:
                    major, minor = frame.message.python
                    self._host = self._host._replace(python=(major, minor))
                    if self._announce is not None:
                        self._registry_copy.update(frame.blobs[0])
                del frame  # anything else is a late step for a stream that has ended
        except HostGone as gone:
            if isinstance(gone.__cause__, ProtocolError):
                print(f"The worker stops, because {gone.__cause__}.", file=sys.stderr)
        finally:
            self._connection.close()
            event_loop.close()

    def _warn(self, topic: str, text: str) -> None:
        if self._task is not None:
            self._task.send(Log(logging.WARNING, text))

    def _answer(self, call: Call, frame: Frame) -> None:
        task = self._task = RunningTask(self._connection, frame.task, call, self._host, self.table())
        answer: Message
        needs_release = False
        try:
            try:
                self._settle_in(call)
                blobs = self._run(task, frame.blobs)
                needs_release = task.result.needs_release
                answer = (
                    Result(True, task.result.handles.cleanup_can_wait()) if needs_release else _PLAIN_RESULT
                )
            except HostGone:
                raise
            except BaseException as error:
                self._end_if_forked(error)
                answer = Failed(describe_error(error))
                blobs = [] if call.module else list(pickle_error(error, self._host))
            task.close()
            if task.is_canceled:
                answer, blobs = Canceled(), []
            needs_release = needs_release and type(answer) is Result
            if not needs_release and answer is not _PLAIN_RESULT:
                task.result.release()
            self._connection.send(answer, frame.task, blobs)
            confirm = needs_release and self._connection.wait_for_release()
        finally:
            self._task = None
            task.result.release()
        if confirm:
            self._connection.send(Released(), frame.task)

    def _settle_in(self, call: Call) -> None:
        if self._announce is None:
            return
        self._enter_directory(call)
        if self._announced != (call.module, call.function):
            self._announced = (call.module, call.function)
            self._announce(target_name(call))

    def _use_allocator(self) -> None:
        if self._announce is not None:
            activate_allocator()

    def _enter_directory(self, call: Call) -> None:
        self._module_count = len(sys.modules)
        if call.directory is not None and self._announce is not None:
            try:  # noqa: SIM105 - suppress is slower than the call
                os.chdir(call.directory)
            except OSError:
                pass

    def _run(self, task: RunningTask, blobs: Sequence[Any]) -> list[Any]:
        """Do the call, and pack its result."""
        result, call, unpack_values = None, task.call, functools.partial(self._unpack, task)
        blobs, settings = (blobs[:-1], blobs[-1]) if call.has_context else (blobs, None)
        if call.mode == "script":
            if settings is not None:
                context.enter(settings, unpack_values, None)
            targets.run_script(call.module, call.function, unpack_values(blobs))
        else:
            # The module comes first: the arguments may be of its classes.
            function = targets.find(call.module, call.function, self._label) if call.module else None
            task.use(self.table())  # with what the module has registered
            self._use_allocator()
            values = [] if call.mode == "batch" else unpack_values(blobs)
            function = values.pop(0) if function is None else function
            if settings is not None:
                context.enter(settings, unpack_values, function)
            if len(sys.modules) != self._module_count:  # a module may move elsewhere as it is imported
                self._enter_directory(call)
                self._use_allocator()  # or may be NumPy
            if call.mode == "batch":
                return self._run_batch(function, Batch.from_blobs(blobs), task)
            kwargs: dict[str, Any] = {}
            if call.keywords:
                split = len(values) - len(call.keywords)
                values, kwargs = values[:split], dict(zip(call.keywords, values[split:]))
            # A callable is called as it would be locally, so a parameter of its named `task` is its own.
            result = targets.call(function, values, kwargs, RemoteTaskHandle(task) if call.module else None)
            del values, kwargs
            if call.mode == "stream":
                result = self._stream(result, task)
        self._end_if_forked(None)
        _refuse_generator(result, call)
        result = task.result.detach(result, call.result_transfer)
        return [] if task.is_canceled else task.result.pack([result], ["result"], [call.result_transfer])

    def _run_batch(self, function: Callable[..., Any], items: Batch, task: RunningTask) -> list[Any]:
        results, call, handle = Batch(), task.call, RemoteTaskHandle(task)
        checked = time.monotonic()
        for index, item in enumerate(items.values):
            if index in items.errors:
                results.add_error(items.errors[index])
                continue
            try:
                if index in items.parcels:
                    (item,) = self._unpack(task, items.parcels.pop(index))
                result = targets.call(function, [item], {}, handle)
                _refuse_generator(result, call)
            except HostGone:
                raise
            except BaseException as error:
                self._end_if_forked(error)
                results.add_error(describe_error(error))
            else:
                results.add(result, task.result, "result", call.result_transfer)
            if time.monotonic() - checked > _CANCEL_CHECK_SECONDS:
                checked = time.monotonic()
                if task.is_asked_to_stop():
                    task.is_canceled = True
            if task.is_canceled:
                break
        self._end_if_forked(None)
        return results.to_blobs()

    def _stream(self, generator: Any, task: RunningTask) -> Any:
        def next_order() -> tuple[str, Any] | None:
            # A cancel request overtakes the steps that were ordered ahead.
            while not task.is_canceled and not task.is_asked_to_stop():
                frame = self._connection.next_frame(task.id)
                if frame is not None and type(frame.message) is Step:
                    return frame.message.action, self._unpack(task, frame.blobs)[0]
            task.is_canceled = True
            return None

        try:
            return generators.drive(
                generator, next_order, lambda item: task.publish(Item, item, "item", "result")
            )
        except BaseException:
            task.is_canceled = False  # an error in the generator's cleanup is the consumer's to hear
            raise

    def _unpack(self, task: RunningTask, parcel: Sequence[Any]) -> list[Any]:
        return unpack(parcel, task.result.table, self._label)

    def _end_if_forked(self, error: BaseException | None) -> None:
        """A task's forked child that returns from the function must not go on as a second worker."""
        if self._connection.is_forked:
            code = error.code or 0 if isinstance(error, SystemExit) else error is not None
            os._exit(code if isinstance(code, int) else 1)


def _refuse_generator(result: Any, call: Call) -> None:
    if isinstance(result, (types.GeneratorType, types.AsyncGeneratorType)):
        raise TypeError(f"{target_name(call)} is a generator function. Use env.stream to get its items.")

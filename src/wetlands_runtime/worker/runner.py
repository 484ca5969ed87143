"""The worker's loop: take a call, run it, answer it.

- Every call gets exactly one of Result, Failed and Canceled, whatever the function raises.
- A call's arguments are dropped before it is answered, so the host finds their segments free again.
"""

from __future__ import annotations

import contextvars
import functools
import importlib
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
    moved_files,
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
    Forget,
    Frame,
    Hello,
    Item,
    Keep,
    Log,
    Message,
    Released,
    Result,
    Step,
    Strategies,
    target_name,
)
from . import event_loop, generators, targets
from .edited_files import EditedFiles
from .handle import RemoteTaskHandle
from .host_connection import HostConnection, HostGone
from .residents import FactoryFailed, ResidentObjects
from .running_task import RunningTask

_CANCEL_CHECK_SECONDS = 0.01  # between the items of a batch
_PLAIN_RESULT = Result(needs_release=False)


class Runner:
    """A worker's loop.

    Args:
        label: The environment, as errors name it.
        announce: Is told each call whose output differs in target or level. None for a worker on one of the
            host's own threads, which must leave the registry and the working directory alone.

    Attributes:
        table: Gives the strategies for a call that begins now.
    """

    def __init__(
        self, connection: HostConnection, label: str, announce: Callable[[Call], None] | None
    ) -> None:
        self._connection = connection
        self._label = label
        self._announce = announce
        self._announced = ("", "", False)
        self._registry_copy = RegistryCopy(registry, label)
        self.table = self._registry_copy.table
        self._host = Peer("the host", remote=connection.is_remote, is_host=True)
        self._task: RunningTask | None = None
        self._module_count = 0  # when the working directory was last set
        self._called_at = 0
        self._context = contextvars.Context()  # each call starts from a copy
        self._awaits_numpy = announce is not None
        self._residents = ResidentObjects()
        self._nested: Any = None
        advice = (
            "Restart this program"
            if announce is None
            else "Call env.exit(), and the next call starts workers"
        )
        self._edited = EditedFiles(label, f"{advice} with the new code.")

    def serve(self, hello: Hello) -> None:
        self._host = self._host._replace(memory_obstacle=hello.memory_obstacle)
        self._residents.open(self._make_resident, for_process=self._announce is not None)
        if self._announce is not None:
            forward_warnings(self._warn)
            watch_temporary_folders()
        try:
            self._connection.send(hello)
            while (frame := self._connection.next_frame()) is not None:
                if type(frame.message) is Call:
                    self._context.copy().run(self._answer, frame.message, frame)
                else:
                    self._take_order(frame)
                del frame
        except HostGone as gone:
            if isinstance(gone.__cause__, ProtocolError):
                print(f"The worker stops, because {gone.__cause__}.", file=sys.stderr)
        finally:
            self._connection.close()
            self._residents.close()
            event_loop.close()

    def _warn(self, topic: str, text: str) -> None:
        if self._task is not None:
            self._task.send(Log(logging.WARNING, text, topic))

    def _answer(self, call: Call, frame: Frame) -> None:
        task = self._task = RunningTask(self._connection, frame.task, call, self._host, self.table())
        answer: Message
        needs_release = False
        try:
            try:
                self._settle_in(call)
                blobs = (
                    self._run(task, frame.blobs)
                    if call.nested is None
                    else self._run_nesting(task, frame.blobs)
                )
                needs_release = task.result.needs_release
                answer = (
                    Result(True, task.result.handles.cleanup_can_wait()) if needs_release else _PLAIN_RESULT
                )
            except HostGone:
                raise
            except BaseException as error:
                errors, blobs = self._describe(error, call)
                answer = Failed(errors)
            task.close()
            if len(sys.modules) != self._edited.module_count:
                self._edited.note_imports(self._called_at)
            if task.is_canceled:
                answer, blobs = Canceled(), []
            needs_release = needs_release and type(answer) is Result
            if not needs_release:
                task.result.release()
            self._connection.send(answer, frame.task, blobs)
            confirm = needs_release and self._connection.wait_for_release()
        finally:
            self._task = None
            if not task.result.is_released:
                task.result.release()
        if confirm:
            self._connection.send(Released(), frame.task)

    def _settle_in(self, call: Call) -> None:
        self._called_at = time.time_ns()
        if self._announce is None:
            return
        self._enter_directory(call.directory)
        if self._announced != (call.module, call.function, call.debug):
            self._announced = (call.module, call.function, call.debug)
            self._announce(call)

    def _use_allocator(self) -> None:
        if self._awaits_numpy and activate_allocator():
            self._awaits_numpy = not self._context.run(activate_allocator)

    def _enter_directory(self, directory: str | None) -> None:
        self._module_count = len(sys.modules)
        if directory is not None and self._announce is not None:
            try:  # noqa: SIM105 - suppress is slower than the call
                os.chdir(directory)
            except OSError:
                pass

    def _run(self, task: RunningTask, blobs: Sequence[Any]) -> list[Any]:
        """Do the call, and pack its result."""
        call, unpack_values = task.call, functools.partial(self._unpack, task)
        blobs, settings = (blobs[:-1], blobs[-1]) if call.has_context else (blobs, None)
        if call.mode == "script":
            if settings is not None:
                context.enter(settings, unpack_values, None)
            self._edited.check("", self._called_at)
            targets.run_script(call.module, call.function, unpack_values(blobs))
            self._end_if_forked(None)
            return task.result.pack([None], ["result"], [None])
        # The module comes first: the arguments may be of its classes.
        function: Any = None
        if call.resident is not None:
            function = targets.member(self._residents.get(call.resident), "The resident", call.function)
        elif call.module:
            function = targets.find(call.module, call.function, self._label)
        task.use(self.table())  # with what the module has registered
        self._use_allocator()
        constants: Sequence[Any] = ()
        if call.constants:
            blobs, constants = blobs[: -call.constants], _read_only(blobs[-call.constants :])
            if function is None:
                (function,), constants = unpack_values(constants), ()
        values = [] if call.mode == "batch" else unpack_values(blobs)
        function = values.pop(0) if function is None else function
        if settings is not None:
            context.enter(settings, unpack_values, function)
        if len(sys.modules) != self._module_count:  # a module may move elsewhere as it is imported
            self._enter_directory(call.directory)
            self._use_allocator()  # or may be NumPy
        self._edited.check(call.module, self._called_at)
        if call.mode == "batch":
            return self._run_batch(function, Batch.from_blobs(blobs), constants, task)
        if call.mode == "tile":
            run_tile = importlib.import_module("wetlands_runtime.features.tiles.worker").run_tile
            result = run_tile(
                values,
                function,
                lambda *tiles, **extra: self._call(function, [*tiles], constants, task, extra),
            )
        else:
            result = self._call(function, values, constants, task)
        del values
        if call.mode == "stream":
            result = self._stream(result, task)
        self._end_if_forked(None)
        _refuse_generator(result, call)
        result = task.result.detach(result, call.result_transfer)
        return [] if task.is_canceled else task.result.pack([result], ["result"], [call.result_transfer])

    def _call(
        self, function: Any, values: list[Any], constants: Sequence[Any], task: RunningTask, extra: Any = ()
    ) -> Any:
        call = task.call
        kwargs: dict[str, Any] = {}
        if call.star:
            values = list(values[0])
        if constants:  # anew for each item, so that none sees what another wrote
            values = [*values, *self._unpack(task, constants)]
        if call.keywords:
            values, kwargs = _split(values, call.keywords)
        kwargs.update(extra)
        if self._nested is not None:
            self._nested.expect(function)
            function = function if call.module else self._nested.stoppable(function)
        # A callable is called as it would be locally, so a parameter of its named `task` is its own.
        return targets.call(function, values, kwargs, RemoteTaskHandle(task) if call.module else None)

    def _run_nesting(self, task: RunningTask, blobs: Sequence[Any]) -> list[Any]:
        from .nested import NestedDispatcher

        self._nested = NestedDispatcher(task, self._label, self._residents)
        try:
            with self._nested.installed(for_process=self._announce is not None):
                return self._run(task, blobs)
        finally:
            self._nested = None

    def _run_batch(
        self, function: Any, items: Batch, constants: Sequence[Any], task: RunningTask
    ) -> list[Any]:
        results, call = Batch(), task.call
        checked = time.monotonic()
        for index, item in enumerate(items.values):
            if index in items.errors:
                results.add_error(items.errors[index])
                continue
            try:
                if index in items.parcels:
                    (item,) = self._unpack(task, items.parcels.pop(index))
                result = self._call(function, [item], constants, task)
                _refuse_generator(result, call)
            except HostGone:
                raise
            except BaseException as error:
                results.add_error(*self._describe(error, call))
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

    def _describe(self, error: BaseException, call: Call) -> tuple[list[dict[str, Any]], list[Any]]:
        """The error as plain data, and for a callable as pickles too."""
        self._end_if_forked(error)
        while type(error) is FactoryFailed:
            error = error.args[0]
        return describe_error(error), [] if call.module else list(pickle_error(error, self._host))

    def _make_resident(self, recipe: Keep, parcel: Sequence[Any]) -> Any:
        task, module = self._task, moved_files.get(recipe.module, recipe.module)
        assert task is not None
        self._enter_directory(recipe.directory)
        try:
            factory = targets.find(module, recipe.function, self._label)
            task.use(self.table())
            args, kwargs = _split(self._unpack(task, _read_only(parcel)), recipe.keywords)
            self._enter_directory(recipe.directory)
            self._edited.check(module, self._called_at)
            return targets.call(factory, args, kwargs, RemoteTaskHandle(task))
        finally:
            self._enter_directory(task.call.directory)

    def _take_order(self, frame: Frame) -> None:
        """Anything else is a late step for a stream that has ended."""
        if type(frame.message) is Keep:
            self._residents.keep(frame.message, frame.blobs)
        elif type(frame.message) is Forget:
            self._residents.forget(frame.message.ids)
        elif type(frame.message) is Strategies:
            major, minor = frame.message.python
            self._host = self._host._replace(python=(major, minor))
            if self._announce is not None:
                self._registry_copy.update(frame.blobs[0])

    def _stream(self, generator: Any, task: RunningTask) -> Any:
        def next_order() -> tuple[str, Any] | None:
            # A cancel request overtakes the steps that were ordered ahead.
            while not task.is_canceled and not task.is_asked_to_stop():
                frame = self._connection.next_frame(task.id)
                if frame is not None and type(frame.message) is Step:
                    return frame.message.action, self._unpack(task, frame.blobs)[0]
                if frame is not None:
                    self._take_order(frame)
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


def _split(values: list[Any], keywords: Sequence[str]) -> tuple[list[Any], dict[str, Any]]:
    split = len(values) - len(keywords)
    return values[:split], dict(zip(keywords, values[split:]))


def _read_only(parcel: Sequence[Any]) -> list[Any]:
    """A parcel that can be unpacked again, since its arrays will be copies."""
    return [blob if type(blob) is bytes else memoryview(blob).toreadonly() for blob in parcel]


def _refuse_generator(result: Any, call: Call) -> None:
    if isinstance(result, (types.GeneratorType, types.AsyncGeneratorType)):
        raise TypeError(f"{target_name(call)} is a generator function. Use env.stream to get its items.")

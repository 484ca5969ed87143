"""One call on the worker's side, for as long as it runs. Every kind of call is made of its steps."""

from __future__ import annotations

import os
import sys
import time
import types
from collections.abc import Sequence
from typing import Any, Callable, NamedTuple

from wetlands_transfer import registry
from wetlands_transfer.engine import Packer, Peer, unpack
from wetlands_transfer.system import locks

from ..exceptions import describe_error, generator_error
from ..wire.protocol import Call, Loaded, Message
from . import targets
from .handle import RemoteTaskHandle
from .state import WorkerState


class Packed(NamedTuple):
    """What a kind of call returns in the place of a result, if it has made the blobs itself."""

    blobs: Sequence[Any]


class PassedOn(BaseException):
    """An error, in `args`, on its way through code that would catch it and blame something else."""


class RunningTask:
    """A call's line to the host. Any thread may use it. Once closed, and in a forked child, it is silent.

    Attributes:
        result: The packer of its result. It keeps the call's strategies usable until it is released.
        is_canceled: Whether it is to end as CANCELED.
        find: An attachment may set this, to give the function.
        steps: Attachments add these. Before each invocation, they may replace the function and the values.
        on_error: An attachment may set this, to see each error while its frames are still there.
        pending_error: If this is set when the function returns, it fails all the same.
    """

    on_error: Callable[[BaseException], None] | None = None
    pending_error: BaseException | None = None

    def __init__(self, worker: WorkerState, id: int, call: Call) -> None:
        self.worker, self.connection, self.id, self.call = worker, worker.connection, id, call
        self.is_open, self.is_canceled = True, False
        self.began_at = time.time_ns()
        self.find: Callable[[], Any] | None = None
        self.steps: list[Callable[[Any, list[Any]], tuple[Any, list[Any]]]] = []
        self.result = Packer(registry, worker.host, "result", call.default_transfer, table=worker.table())
        self._lock = locks.RLock()  # one parcel at a time awaits its release, and none follows the end

    # The steps of a call.

    def open(self, blobs: Sequence[Any] | None) -> tuple[Any, list[Any]]:
        """Find the function, and unpack the values. The module comes first: they may be of its classes."""
        call, function = self.call, None
        if self.find is not None:
            function = self.find()
        elif call.module:
            function = targets.find(call.module, call.function, self.worker.label)
        self.use_newest_strategies()
        self.worker.use_allocator()
        values = [] if blobs is None else self.unpack(blobs)
        function = values.pop(0) if function is None else function
        self.settle(call.module, call.directory)
        return function, values

    def invoke(self, function: Any, values: list[Any], extra: Any = None, handled: Any = None) -> Any:
        """Call the function, with `extra` keywords too. Its handle acts on `handled`, unless False."""
        for step in self.steps:
            function, values = step(function, values)
        values, kwargs = split(values, self.call.keywords) if self.call.keywords else (values, {})
        handle = None if handled is False or self.call.like_local else RemoteTaskHandle(handled or self)
        return targets.call(function, values, {**kwargs, **extra} if extra else kwargs, handle)

    def check_result(self, result: Any) -> None:
        if self.connection.is_forked:
            _end_forked_child(None)
        if self.pending_error is not None:
            raise self.pending_error
        if isinstance(result, (types.GeneratorType, types.AsyncGeneratorType)):
            raise generator_error(self.call.name)

    def describe(self, error: BaseException) -> tuple[list[dict[str, Any]], list[Any]]:
        """An error as plain data and, if the caller wants it as its own type, as pickles."""
        if self.connection.is_forked:
            _end_forked_child(error)
        error, self.pending_error = self.pending_error or error, None
        while type(error) is PassedOn:
            error = error.args[0]
        if self.on_error is not None:
            self.on_error(error)
        if not self.call.like_local:
            return describe_error(error), []
        from ..own_errors import pickle_error

        return describe_error(error), [*pickle_error(error, self.worker.host)]

    def use_newest_strategies(self) -> None:
        """Take what a module has registered as it was imported, before anything is packed or unpacked."""
        if (table := self.worker.table()) is not self.result.table:
            old, default = self.result, self.call.default_transfer
            self.result = Packer(registry, self.worker.host, "result", default, table=table)
            old.release()

    def unpack(self, parcel: Sequence[Any]) -> list[Any]:
        return unpack(parcel, self.result.table, self.worker.label)

    def settle(self, module: str, directory: str | None) -> None:
        """After imports, which may have moved to another directory or loaded NumPy. Warn of edited files."""
        if len(sys.modules) != self.worker.module_count:
            self.worker.enter_directory(directory)
            self.worker.use_allocator()
        self.worker.files.check(module, self.began_at)
        if self.worker.files.news:
            self.report_files()

    def report_files(self) -> None:
        files = self.worker.files
        if len(sys.modules) != files.module_count:
            files.note_imports(self.began_at)
        if files.news:
            news, files.news = files.news, {}
            self.send(Loaded(news))

    # The line to the host.

    def is_asked_to_stop(self) -> bool:
        return self.is_open and self.connection.is_canceled(self.id)

    def send(self, message: Message, blobs: Sequence[Any] = ()) -> None:
        if not self.connection.is_forked:
            with self._lock:
                if self.is_open:
                    self.connection.send(message, self.id, blobs)

    def publish(self, message: Callable[[bool], Message], value: Any, path: str, direction: str) -> None:
        """Send a value before the end. `message` is told whether the host must confirm its arrival."""
        if self.connection.is_forked:
            return
        with self._lock:
            if not self.is_open:
                return
            packer = self.packer(direction, self.worker.host)
            try:
                parcel = packer.pack([value], [path], [self.call.result_transfer])
                self.send(message(packer.needs_release), parcel)
                if packer.needs_release:
                    self.connection.wait_for_release()
            finally:
                packer.release()

    def close(self) -> None:
        with self._lock:
            self.is_open = False

    def packer(self, direction: str, peer: Peer, *, repeatable: bool = False) -> Packer:
        """Another packer with the call's strategies. The caller releases it."""
        default, table = self.call.default_transfer, self.result.table
        return Packer(registry, peer, direction, default, table=table, repeatable=repeatable)


def _end_forked_child(error: BaseException | None) -> None:
    """A task's forked child that returns from the function must not go on as a second worker."""
    code = error.code or 0 if isinstance(error, SystemExit) else error is not None
    os._exit(code if isinstance(code, int) else 1)


def split(values: list[Any], keywords: Sequence[str]) -> tuple[list[Any], dict[str, Any]]:
    """The positional arguments, and the keyword arguments that come after them."""
    count = len(values) - len(keywords)
    return values[:count], dict(zip(keywords, values[count:]))


def read_only(parcel: Sequence[Any]) -> list[Any]:
    """A parcel that can be unpacked again, since its arrays will be copies."""
    return [blob if type(blob) is bytes else memoryview(blob).toreadonly() for blob in parcel]

"""The objects that stay in a worker, each made from its recipe when a call first meets it."""

from __future__ import annotations

import contextvars
import functools
import gc
import weakref
from collections.abc import Sequence
from typing import Any, Callable, NamedTuple, Protocol

from wetlands_transfer import TransferError
from wetlands_transfer.code import scopes
from wetlands_transfer.engine import ATOMS, moved_files

from ...wire.protocol import Frame
from ...worker import targets
from ...worker.handle import RemoteTaskHandle
from ...worker.running_task import PassedOn, RunningTask, read_only, split
from ...worker.state import WorkerState, current_worker

# On the host: each `Resident` by its id, and whether a recipe that mentions others is being staged again.
handles: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
is_restaging = contextvars.ContextVar("wetlands_restaging", default=False)

_NOT_GIVEN = "it is a resident that this worker was not given. Pass it as an argument."


class Keep(NamedTuple):
    """A resident's recipe, with its factory's arguments in the blobs. From the host."""

    id: str
    module: str  # if it is empty, the first value is the factory, or has it as its method `function`
    function: str
    keywords: list[str]
    directory: str | None
    scope: str
    factory: str  # a key made from its name, which is the same in every run of a program

    @property
    def taker(self) -> str:
        return f"{__name__}:keep"


class ResidentStore(Protocol):
    """What keeps residents beyond their handles, in a worker that outlives its host."""

    def provide(self, recipe: Keep, factory: Any, values: list[Any], make: Callable[[], Any]) -> Any:
        """The resident for a recipe: an earlier one, or else what `make` returns."""

    def forget(self, keys: Sequence[str], *, for_good: bool) -> None:
        """Hear that handles have been dropped or, `for_good`, cleaned up."""


store: ResidentStore | None = None


class ResidentObjects:
    """One worker's residents."""

    def __init__(self) -> None:
        self.recipes: dict[str, tuple[Keep, Sequence[Any]]] = {}
        self.made: dict[str, Any] = {}
        self.scopes: dict[str, str] = {}
        self._inner: dict[str, set[str]] = {}  # the residents that each was made from, at any depth
        self._given: tuple[int, set[str]] = 0, set()  # a task's id, and the residents that it has met

    def get(self, key: str, task: RunningTask) -> Any:
        """If its factory fails or is canceled, the next call tries again."""
        if self._given[0] != task.id:
            self._given = task.id, set()
        if task.worker.is_process:
            for each in (*self._inner.get(key, ()), key):
                scopes.include(self.scopes.get(each, ""))
        if key not in self.made:
            if key not in self.recipes:
                raise TransferError(_NOT_GIVEN)
            outer, self._given = self._given, (task.id, set())
            try:
                self.made[key] = contextvars.copy_context().run(_make, task, *self.recipes[key])
                self._inner[key] = self._given[1]
            finally:
                self._given = outer
            del self.recipes[key]
        self._given[1].update([key], self._inner[key])
        return self.made[key]

    def keys_of(self, values: list[Any], task: RunningTask) -> list[str | None]:
        """For each value, its key if it is a resident that the task was given. The host keeps only those."""
        given = [*self._given[1]] if self._given[0] == task.id else []
        keys = {id(self.made[key]): key for key in given if key in self.made}
        return [None if type(value) in ATOMS else keys.get(id(value)) for value in values]

    def forget(self, keys: Sequence[str], *, for_good: bool = False) -> None:
        count = len(self.made)
        for key in keys:
            for table in (self.recipes, self.made, self.scopes, self._inner):
                table.pop(key, None)
        if store is not None:
            store.forget(keys, for_good=for_good)
        elif len(self.made) < count:
            gc.collect()  # a model is full of cycles, and what it holds on a GPU is wanted now

    def close(self) -> None:
        self.forget([*self.recipes, *self.made])


def _make(task: RunningTask, recipe: Keep, parcel: Sequence[Any]) -> Any:
    worker, module = task.worker, moved_files.get(recipe.module, recipe.module)
    worker.enter_directory(recipe.directory)
    try:
        factory = targets.find(module, recipe.function, worker.label) if module else None
        task.use_newest_strategies()
        values = task.unpack(read_only(parcel))
        if factory is None:
            first = values.pop(0)
            factory = targets.member(first, "The resident", recipe.function) if recipe.function else first
        task.settle(module, recipe.directory)
        make = functools.partial(_call_factory, task, recipe, factory, values)
        return make() if store is None else store.provide(recipe, factory, values, make)
    finally:
        worker.enter_directory(task.call.directory)


def _call_factory(task: RunningTask, recipe: Keep, factory: Any, values: list[Any]) -> Any:
    made = targets.call(factory, *split(values, recipe.keywords), RemoteTaskHandle(task))
    # A factory that has learnt of a request to stop may have returned what it had so far.
    if task.is_canceled or task.connection.canceled == task.id:
        task.is_canceled = True
        raise RuntimeError(f"The factory {recipe.function} was canceled.")
    return made


def keep(worker: WorkerState, frame: Frame) -> None:
    objects = worker.kept(ResidentObjects)
    objects.scopes[frame.message.id] = frame.message.scope
    if frame.message.id not in objects.made:
        objects.recipes[frame.message.id] = frame.message, frame.blobs


def forget(task: RunningTask, blobs: Sequence[Any]) -> None:
    """The kind of call whose values are the keys of residents that were cleaned up, and of dropped ones."""
    objects, (cleaned, dropped) = task.worker.kept(ResidentObjects), task.unpack(blobs)
    objects.forget(cleaned.split(), for_good=True)
    objects.forget(dropped.split())


def use_as_target(task: RunningTask, key: str, _: object) -> None:
    objects = task.worker.kept(ResidentObjects)
    task.find = lambda: targets.member(objects.get(key, task), "The resident", task.call.function)


def find(key: str) -> Any:
    """Stands in a pickle for a resident."""
    if is_restaging.get():
        return handles[key]
    worker = current_worker()
    if worker is None or worker.task is None:
        raise TransferError(_NOT_GIVEN)
    try:
        return worker.kept(ResidentObjects).get(key, worker.task)
    except Exception as error:
        raise PassedOn(error) from None

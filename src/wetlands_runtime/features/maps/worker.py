"""Run the items of one job, in the worker. Each has its own context, working directory and cancel flag."""

from __future__ import annotations

import contextlib
import contextvars
import sys
import time
from collections.abc import Sequence
from typing import Any

from wetlands_transfer.engine import ATOMS, is_small_and_plain, plain_parcel
from wetlands_transfer.system import forks

from ...wire.protocol import Update
from ...worker import targets
from ...worker.host_connection import HostGone
from ...worker.running_task import Packed, RunningTask
from .batch import SMALL_BYTES, Parceled, Raised, Withdrawn, from_blobs, leaves_containers_inline, to_blobs
from .pipes import WorkerPipes

_CANCEL_CHECK_SECONDS = 0.01
_LONGEST_RUN_SECONDS = 0.05  # no item of a run begins later, so a limit on the job is one on each item


class _ItemTask:
    """The task as one item's handle sees it."""

    is_canceled = False

    def __init__(self, task: RunningTask) -> None:
        self._task = task

    def __getattr__(self, name: str) -> Any:
        return getattr(self._task, name)


def run(task: RunningTask, blobs: Sequence[Any]) -> Packed:
    """The options say whether an item is a tuple of arguments, and where the pipes are if this is a run."""
    spreads, address = task.call.options or (False, None)
    function, _ = task.open(None)
    items = _Items(task, function, from_blobs(blobs), spreads)
    if address is None:
        return Packed(to_blobs(items.as_chunk()))
    with contextlib.closing(WorkerPipes(address)) as pipes:
        return Packed(to_blobs(items.as_run(pipes)))


class _Items:
    """The items of a job that have yet to begin."""

    def __init__(self, task: RunningTask, function: Any, entries: list[Any], spreads: bool) -> None:
        self._task, self._function, self._spreads = task, function, spreads
        self._left = entries[::-1]
        self._pid, call = forks.pid, task.call
        self._wants_handle = not call.like_local and targets.task_parameter(function) is not None
        self._is_inline = leaves_containers_inline(
            task.result.table, call.result_transfer, call.default_transfer
        )

    def as_chunk(self) -> list[Any]:
        """The entries of all the results."""
        task, results, checked = self._task, [], time.monotonic()
        while self._left and not task.is_canceled:
            results.append(self._next())
            if self._left and time.monotonic() - checked > _CANCEL_CHECK_SECONDS:
                checked, task.is_canceled = time.monotonic(), task.is_asked_to_stop()
                task.send(Update(None, None, None))  # so that `worker_timeout` is a limit on each item
        return results

    def as_run(self, pipes: WorkerPipes) -> list[Any]:
        """The entry of a result that could not go through the pipe, if there is one. It ends the run."""
        task, deadline = self._task, time.monotonic() + _LONGEST_RUN_SECONDS
        while True:
            entry = self._next()
            if type(entry) not in ATOMS:
                if task.result.needs_release or sum(map(len, getattr(entry, "blobs", ()))) > SMALL_BYTES:
                    return [entry]
                if type(entry) is Parceled:
                    entry = Parceled([*map(bytes, entry.blobs)])
            if not pipes.write(entry):
                return [entry]
            if not self._left or task.is_canceled or time.monotonic() > deadline or not pipes.take_token():
                return []

    def _next(self) -> Any:
        """This is the whole cost of a small item, so it does only what that item needs."""
        task, item = self._task, self._wants_handle and _ItemTask(self._task)
        entry = contextvars.copy_context().run(self._run, item)
        if self._left:
            if len(sys.modules) != task.worker.module_count:
                task.worker.use_allocator()
            task.worker.enter_directory(task.call.directory)
        if task.is_canceled and not task.is_asked_to_stop():  # by a resident's factory, for this item
            task.is_canceled = False
            return Withdrawn()
        return Withdrawn() if item and item.is_canceled else entry

    def _run(self, item: Any) -> Any:
        task, entry = self._task, self._left.pop()
        try:
            values = (
                task.unpack(entry.blobs)
                if type(entry) is Parceled
                else [*entry]
                if self._spreads
                else [entry]
            )
            result = task.invoke(self._function, values, None, item)
            del entry, values
            if type(result) in ATOMS and task.pending_error is None and forks.pid == self._pid:
                return result
            task.check_result(result)
            if item and item.is_canceled:
                return None
            if self._is_inline and is_small_and_plain(result):
                return Parceled(plain_parcel([result]))
            name = task.call.result_transfer
            result = task.result.detach(result, name)
            # The function may go on to change what it has returned.
            return Parceled(task.result.pack([result], ["result"], [name], copy=bool(self._left)))
        except HostGone:
            raise
        except BaseException as error:
            errors, blobs = task.describe(error)
            return Raised(blobs, errors)

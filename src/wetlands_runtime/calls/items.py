"""Jobs for the items of a map: one each, or several in a batch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from wetlands_transfer.engine import Packer

from ..background import run_whole
from ..exceptions import as_failure, at_item, rebuild_error
from ..pool.control import JobControl
from ..pool.job import Job
from ..tasks.task import Task
from ..wire.batch import Batch
from .options import CallOptions


def start_tasks(options: CallOptions, shared: Packer, items: Iterable[Any]) -> list[Task[Any]]:
    """`Environment.map_tasks`: each job captures its item when it gets a worker."""
    controls: list[JobControl[Job]] = []
    try:
        for index, item in enumerate(items):
            controls.append(item_job(options, item, index, copy=options.pool.peer.remote))  # sent later
            controls[-1].job.may_refuse = False
            controls[-1].start()
        return [control.task() for control in controls]
    except BaseException:
        run_whole(cancel_all, controls, None)
        raise
    finally:
        shared.release()


def item_job(options: CallOptions, item: Any, index: int, *, copy: bool) -> JobControl[Job]:
    control = options.job((spread(item) if options.call.star else item,), copy=copy)
    control.job.index = index
    return control


def spread(item: Any) -> Any:
    """An item for `star`. What cannot be spread fails in the worker, as that item's error."""
    return tuple(item) if isinstance(item, Iterable) else item


def cancel_all(controls: Sequence[JobControl[Any]], grace: float | None) -> None:
    for control in reversed(controls):  # the queued ones first, or a worker that stops would take one
        control.cancel(grace)


class ItemError:
    """An error in the place of a result. It is the map's own if it is no item's."""

    def __init__(self, error: BaseException, *, of_item: bool = True) -> None:
        self.error = error
        self.of_item = of_item


class BatchJob(Job):
    """A job of several items, whose result is a list of theirs."""

    count = 0
    first = 0  # the index of its first item

    def results(self) -> list[Any]:
        """Once it has finished: for each item, its result or an `ItemError`."""
        state = self.state
        if state.failure is not None:
            return [ItemError(at_item(state.failure, self.first + at)) for at in range(self.count)]
        return [ItemError(state.error())] * self.count if state.result is None else state.result

    def open_result(self, blobs: Sequence[Any]) -> list[Any]:
        batch = Batch.from_blobs(blobs)
        self.result_bytes += len(blobs[0])
        for index, errors in batch.errors.items():
            error = rebuild_error(errors, batch.parcels.pop(index, ()))
            batch.values[index] = ItemError(at_item(error, self.first + index))
        for index, parcel in batch.parcels.items():
            try:
                batch.values[index] = self.open(parcel)
            except (Exception, SystemExit) as trouble:
                batch.values[index] = ItemError(at_item(as_failure(trouble), self.first + index))
        return batch.values

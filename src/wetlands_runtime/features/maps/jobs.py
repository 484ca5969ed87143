"""The jobs of a map: each has one item, a chunk of them, or a run (see `pipes`)."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

from wetlands_transfer.engine import ATOMS, Packer

from ...calls.options import CallOptions
from ...exceptions import ExecutionException, as_failure, at_item, rebuild_error
from ...pool.control import JobControl
from ...pool.job import Job
from ...tasks.task import Task
from ..items.shared import SharedArguments
from ..items.window import ItemIndex, cancel_all
from .batch import Parceled, Raised, Withdrawn, from_blobs, to_blobs


class ItemError:
    """An error in the place of a result. It is the map's own if it is no item's."""

    def __init__(self, error: BaseException, *, of_item: bool = True) -> None:
        self.error = error
        self.of_item = of_item

    def at(self, index: int) -> ItemError:
        is_ours = isinstance(self.error, ExecutionException)
        return ItemError(at_item(self.error, index)) if is_ours else self  # type: ignore[arg-type]


class ItemsJob(Job):
    """A job of any number of items. Its result is a list, with a value or an `ItemError` for each.

    Attributes:
        began_at: When it was sent, by `perf_counter`.
    """

    in_worker = f"{__package__}.worker:run"
    began_at = 0.0

    def send(self) -> None:
        self.began_at = time.perf_counter()
        super().send()

    def open_result(self, blobs: Sequence[Any]) -> list[Any]:
        self.result_bytes += len(blobs[0])
        return self.opened(from_blobs(blobs))

    def opened(self, entries: list[Any]) -> list[Any]:
        return entries if ATOMS.issuperset(map(type, entries)) else [*map(self._opened, entries)]

    def _opened(self, entry: Any) -> Any:
        if type(entry) is Raised:
            return ItemError(rebuild_error(entry.errors, entry.blobs))
        if type(entry) is Withdrawn:
            return ItemError(CancelledError(f"{self.state.name} was canceled."))
        try:
            return self.open(entry.blobs) if type(entry) is Parceled else entry
        except BaseException as error:  # unpickling runs the user's code
            return ItemError(as_failure(error))


def items_job(
    options: CallOptions, entries: list[Any], spreads: bool, packer: Packer | None = None, pipes: Any = None
) -> JobControl[ItemsJob]:
    """`packer` has made the entries' parcels, and `pipes` is the address of those of a run."""
    call = options.call._replace(options=[spreads, pipes])
    return options.job_of(lambda _: to_blobs(entries), ItemsJob, call, packer)


def start_tasks(
    options: CallOptions, items: Iterable[Any], args: Any, kwargs: Mapping[str, Any] | None, star: bool
) -> list[Task[Any]]:
    """`Environment.map_tasks`: each job captures its item when it gets a worker."""
    controls: list[JobControl[Job]] = []

    def pack_later(item: Any) -> Any:
        return lambda packer: packer.pack([item], ["args[0]"], options.names_for([0]), copy=True)

    shared = SharedArguments(options, args, kwargs, star=star)
    try:
        for index, item in enumerate(items):
            controls.append(control := options.job_of(pack_later(spread(item) if star else item), Job))
            control.job.attachments[ItemIndex] = ItemIndex(index)
            options.pool.accept(control.job)
            control.start()
        return [control.task() for control in controls]
    except BaseException:
        cancel_all(controls, None)
        raise
    finally:
        shared.release()


def spread(item: Any) -> Any:
    """An item for `star`. What cannot be spread fails in the worker, as that item's error."""
    return tuple(item) if isinstance(item, Iterable) else item

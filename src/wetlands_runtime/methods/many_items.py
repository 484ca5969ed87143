"""The maps of `Environment`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

from ..calls.options import CallOptions, PoolSource, Transfer
from ..calls.target import ModulePath, target_of
from ..pool.options import is_count
from ..tasks.task import Task
from .advice import takes_names

if TYPE_CHECKING:
    from ..features.maps.iterator import MapIterator
    from ..features.residents.resident import Resident


class MapMethods:
    """The base of `Environment` that calls one function on many items."""

    _launcher: PoolSource

    @takes_names
    def map(
        self,
        module_path: ModulePath | Resident,
        function: str,
        iterable: Iterable[Any],
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        star: bool = False,
        return_exceptions: bool = False,
        timeout: float | None = None,
        ordered: bool = True,
        chunksize: int | Literal["auto"] = 1,
        progress: bool = False,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
    ) -> MapIterator[Any]:
        """Call a function on each item, across the workers, and return an iterator of the results.

        Work starts at once. Another thread takes the items, and stays a limited way ahead of you.

        Args:
            iterable: The items. It may be slow, or endless.
            args: The arguments that follow the item in each call. They are captured now, and sent once.
            kwargs: The keyword arguments of each call. They too are captured now.
            star: Whether each item is a sequence of arguments, rather than a single argument.
            return_exceptions: Whether to yield an item's `ExecutionException` rather than raise it.
            timeout: The seconds to wait for each result before raising `TimeoutError`.
            ordered: Whether results come in the items' order. If false, they come as they are ready.
            chunksize: How many items to send as one task. "auto" chooses by how long the items take.
            progress: Whether to draw a bar that counts results.
        """
        if chunksize != "auto" and not is_count(chunksize, 1):
            raise ValueError(
                f'map: chunksize is {chunksize!r}. It must be a positive whole number, or "auto".'
            )
        from ..features.maps.iterator import MapIterator

        return MapIterator(
            CallOptions(self._launcher, target_of(module_path, function), transfer, result_transfer, retries),
            iterable,
            args,
            kwargs,
            star=bool(star),
            return_exceptions=return_exceptions,
            timeout=timeout,
            ordered=ordered,
            chunksize=chunksize if chunksize == "auto" else int(chunksize),
            progress=progress,
        )

    @takes_names
    def map_tasks(
        self,
        module_path: ModulePath | Resident,
        function: str,
        iterable: Iterable[Any],
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        star: bool = False,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
    ) -> list[Task[Any]]:
        """Start a task for each item, and return the tasks. It takes some of the arguments of `map`.

        An item is captured only when its task is about to run, so leave the items unchanged until then.
        """
        from ..features.maps.jobs import start_tasks

        options = CallOptions(
            self._launcher, target_of(module_path, function), transfer, result_transfer, retries
        )
        return start_tasks(options, iterable, args, kwargs, bool(star))

"""The jobs of one `map_tiles`. No other file of the feature knows the pool."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Callable, NamedTuple

from ...background import run_whole
from ...calls.items import cancel_all
from ...calls.options import CallOptions, PoolSource, arguments
from ...exceptions import ExecutionException, at_item
from ...pool.control import JobControl
from ...pool.job import Job
from . import worker
from .failures import host_failure
from .grid import Tile
from .window import TileWindow

Make = Callable[[Tile], Any]  # gives the values for a tile's job, or None if it needs no job
Take = Callable[[Tile, Any], bool]  # is given the job's result, and says whether the tile is done


class TileJobs:
    """The function of one `map_tiles`, with its arguments staged until `close`.

    Attributes:
        passed: How many arguments the function gets by position, and the keywords that it gets.
        on_records: Is given the transfer records of each finished tile.
    """

    def __init__(
        self,
        source: PoolSource,
        options: CallOptions,
        images: int,
        args: Any,
        kwargs: Mapping[str, Any] | None,
    ) -> None:
        values, _, keywords = arguments(args, kwargs)
        self.name = options.call.function
        self.is_remote = options.pool.peer.remote
        self.passed = images + len(values) - len(keywords), keywords
        self.is_canceled = False
        self.on_records: Callable[[Any], object] | None = None
        self._source = source
        self._options = options
        self._images = images
        self._grace: float | None = None
        self._running: dict[int, JobControl[Any]] = {}
        self._shared = options.share(args, kwargs)

    @property
    def is_closing(self) -> bool:
        return self._options.pool.closing.is_set

    def run_tiles(
        self, tiles: Iterable[Tile], make: Make, take: Take, *, first_first: bool
    ) -> BaseException | None:
        """Call the function on each tile, and return the error of the first tile that failed."""
        options, count = self._options, self._images
        paths = [
            *(["the tile"] if count == 1 else map("the tile of image[{}]".format, range(count))),
            "its place",
        ]
        names = [*options.names_for([0]) * count, None]

        def job(tile: Tile) -> JobControl[Any] | None:
            values = make(tile)
            if self.is_canceled:
                return None
            control = options.job_of(lambda packer: packer.pack(values, paths, names), Job, options.call)
            self._running[tile.number] = control
            if self.is_canceled:  # since the look above
                control.cancel(self._grace)
            return control

        def taken(tile: Tile, result: Any) -> bool:
            control = self._running.pop(tile.number)
            if self.on_records is not None:
                self.on_records(control.job.state.records())
            return take(tile, result)

        def until_canceled() -> Iterator[Tile]:
            for tile in tiles:
                if self.is_canceled:
                    return
                yield tile

        try:
            return self._feed(until_canceled(), job, taken, first_first)
        finally:
            self._running.clear()

    def renumber(self, tiles: Iterable[Tile], make: Make, take: Take) -> BaseException | None:
        """Run `worker.renumber` for each tile. Cancelling does not stop this, or labels would be mixed."""

        def job(tile: Tile) -> JobControl[Any] | None:
            values = make(tile)
            if values is None:
                return None
            # Never retried, since the numbers may have been replaced already.
            return CallOptions(self._source, "call", worker.__name__, worker.renumber.__name__).job(values)

        return self._feed(tiles, job, take, False)

    def cancel(self, grace: float | None) -> None:
        """Start no more tiles, and ask those that run to stop: by force after `grace`, if that is given."""
        self._grace, self.is_canceled = grace, True
        run_whole(cancel_all, list(self._running.values()), grace)

    def close(self) -> None:
        self._shared.release()
        del self._source, self._options  # a finished task must not keep the workers alive

    def _feed(self, tiles: Iterable[Tile], job: Make, take: Take, first_first: bool) -> BaseException | None:
        own: dict[str, ExecutionException] = {}  # the errors of the host's own steps
        numbers: dict[str, int] = {}

        def attempt(step: Callable[..., Any], item: _CountedTile, *args: Any) -> Any:
            numbers[item.name] = item.tile.number
            try:
                result = step(item.tile, *args)
            except Exception as error:
                own[item.name] = host_failure(error)
                raise
            if args and result:
                del numbers[item.name]
            return result

        window: Any = TileWindow
        error: BaseException | None = window(
            self._options.pool,
            lambda item: attempt(job, item),
            lambda item, result: attempt(take, item, result),
            first_first=first_first,
        ).run(_CountedTile(number, tile.name, tile) for number, tile in enumerate(tiles))
        if isinstance(error, ExecutionException) and error.place in numbers:
            return at_item(own.get(error.place, error), numbers[error.place], error.place)
        return error


class _CountedTile(NamedTuple):
    """A tile as the window counts it: among those that run."""

    number: int
    name: str
    tile: Tile

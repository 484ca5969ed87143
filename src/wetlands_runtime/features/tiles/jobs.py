"""The jobs of one `map_tiles`. No other file of the feature knows the pool.

- After a failure no tile is started, and those that are running still finish.
- However it ends, no worker writes afterwards.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import Any, Callable

from ...background import WAIT_SLICE
from ...calls.options import CallOptions, arguments
from ...calls.target import named
from ...exceptions import at_item
from ...pool.control import JobControl
from ...pool.job import Job, Report
from ...tasks.state import INTERRUPT_GRACE
from ...tasks.status import TaskStatus
from ...wire.protocol import Canceled, Failed, Frame
from ..items.shared import SharedArguments
from ..items.window import JobWindow
from . import worker
from .failures import host_failure
from .grid import Tile

Make = Callable[[Tile], Any]  # gives the values for a tile's job, or None if it needs no job
Take = Callable[[Tile, Any], bool]  # is given the job's result, and says whether the tile is done

_JOBS_PER_WORKER = 2


class _TileJob(Job):
    """The job of one tile.

    Attributes:
        writers: How often it was sent, and did not end with the worker's word that it has written nothing.
    """

    in_worker = f"{worker.__name__}:run"
    writers = 0

    def send(self) -> None:
        self.writers += 1
        super().send()

    def receive(self, frame: Frame) -> Report | None:
        self.writers -= type(frame.message) in (Failed, Canceled)
        return super().receive(frame)


class TileJobs:
    """The function of one `map_tiles`, with its arguments staged until `close`.

    Attributes:
        passed: How many arguments the function gets by position, and the keywords that it gets.
        on_records: Is given the transfer records of each finished tile.
        waiters: As for a task's state.
    """

    def __init__(
        self, options: CallOptions, images: int, args: Any, kwargs: Mapping[str, Any] | None
    ) -> None:
        values, _, keywords = arguments(args, kwargs)
        self.name = options.call.function
        self.is_remote = options.pool.peer.remote
        self.passed = images + len(values) - len(keywords), keywords
        self.is_canceled = False
        self.on_records: Callable[[Any], object] | None = None
        self.waiters: set[Any] = set()
        self._untaken: dict[int, tuple[Tile, _TileJob]] = {}
        self._options = options
        self._images = images
        self._grace: float | None = None
        self._window: JobWindow[Tile] = JobWindow(self.waiters)
        self._shared = SharedArguments(options, args, kwargs, first=images)

    @property
    def is_closing(self) -> bool:
        return self._options.pool.closing.is_set

    def run_tiles(
        self, tiles: Iterable[Tile], make: Make, take: Take, *, first_first: bool
    ) -> BaseException | None:
        """Call the function on each tile, and return the error of the first tile that failed.

        With `first_first`, the first tile's result is taken before any other.
        """
        options, count = self._options, self._images
        places = ["the tile"] if count == 1 else map("the tile of image[{}]".format, range(count))
        paths, names = [*places, "its place"], [*options.names_for(range(count)), None]

        def start(tile: Tile) -> None:
            values = make(tile)
            if not self.is_canceled:
                control = options.job_of(lambda packer: packer.pack(values, paths, names), _TileJob)
                self._untaken[tile.number] = tile, control.job
                self._window.start(control, tile)
                if self.is_canceled:  # since the look above
                    control.cancel(self._grace)

        def taken(job: Job, tile: Tile) -> bool:
            if self.on_records is not None:
                self.on_records(job.state.records())
            is_done = take(tile, job.state.result)
            del self._untaken[tile.number]
            return is_done

        one_pass = _Pass(self._window, options, start, taken, first_first)
        return one_pass.run(tiles, lambda: self.is_canceled)

    def lost_tiles(self) -> list[Tile]:
        """Those that a worker may have written, though their results were never taken."""
        return [tile for tile, job in self._untaken.values() if job.writers]

    def renumber(self, tiles: Iterable[Tile], make: Make, take: Take) -> BaseException | None:
        """Run `worker.renumber` for each tile. Cancelling does not stop this, or labels would be mixed."""
        window: JobWindow[Tile] = JobWindow(self.waiters)

        def start(tile: Tile) -> None:
            if (values := make(tile)) is not None:
                # Never retried, since the numbers may have been replaced already.
                options = CallOptions(self._options.source, named(worker.__name__, worker.renumber.__name__))
                options.terms = options.terms._replace(may_refuse=False)
                window.start(options.job(values), tile)

        def taken(job: Job, tile: Tile) -> bool:
            return take(tile, job.state.result)

        return _Pass(window, self._options, start, taken, False).run(tiles, bool)

    def cancel(self, grace: float | None) -> None:
        """Start no more tiles, and ask those that run to stop: by force after `grace`, if that is given."""
        self._grace, self.is_canceled = grace, True
        self._window.cancel(grace)

    def close(self) -> None:
        self._shared.release()
        self._untaken.clear()
        del self._options, self._shared  # a finished task must not keep the workers alive


class _Pass:
    """One pass over tiles, on its caller's thread."""

    def __init__(
        self,
        window: JobWindow[Tile],
        options: CallOptions,
        start: Callable[[Tile], None],
        take: Callable[[Job, Tile], bool],
        first_first: bool,
    ) -> None:
        self._window, self._pool, self._start, self._take = window, options.pool, start, take
        self._first_first = first_first
        self._awaited: int | None = None
        self._finished: list[tuple[JobControl[Any], Tile]] = []  # and not yet taken
        self._errors: dict[int, BaseException] = {}

    def run(self, tiles: Iterable[Tile], is_stopped: Callable[[], bool]) -> BaseException | None:
        """Return the error of the first tile that failed."""
        window = self._window
        try:
            for count, tile in enumerate(tiles):
                if self._first_first and not count:
                    self._awaited = tile.number
                most = _JOBS_PER_WORKER * self._pool.size
                while window.is_starting or len(window.jobs) + len(self._finished) >= most:
                    self._take_finished(is_stopped)
                if self._errors or is_stopped():
                    break
                self._attempt(self._start, tile)
            while window.jobs or self._finished:
                self._take_finished(is_stopped)
        except BaseException:
            window.cancel(INTERRUPT_GRACE)
            for control in [*window.jobs]:
                control.job.state.wait(control.job.state.done, INTERRUPT_GRACE + 2)
            window.jobs.clear()
            raise
        errors, self._errors = self._errors, {}
        return errors[min(errors)] if errors else None

    def _take_finished(self, is_stopped: Callable[[], bool]) -> None:
        def is_due(tile: Tile) -> bool:
            return self._awaited in (None, tile.number) or bool(self._errors) or is_stopped()

        if not any(is_due(tile) for _, tile in self._finished):
            with self._window.waiting():
                self._finished += self._window.take(WAIT_SLICE)
        for control, tile in [each for each in self._finished if is_due(each[1])]:
            self._finished.remove((control, tile))
            self._attempt(functools.partial(self._finish, control.job), tile)

    def _finish(self, job: Job, tile: Tile) -> None:
        state = job.state
        if state.failure is not None:
            self._fail(tile, at_item(state.failure, tile.number, tile.name))
        elif state.status is TaskStatus.CANCELED:
            if not self._errors:
                self._fail(tile, state.error())
        elif self._take(job, tile):
            self._awaited = None
        elif not self._errors:
            self._start(tile)

    def _attempt(self, step: Callable[[Tile], None], tile: Tile) -> None:
        try:
            step(tile)
        except Exception as error:
            self._fail(tile, at_item(host_failure(error), tile.number, tile.name))

    def _fail(self, tile: Tile, error: BaseException) -> None:
        self._errors[tile.number] = error
        self._window.cancel(None, only_waiting=True)

"""Keep a few jobs for tiles under way, from the caller's own thread.

- After a failure no tile is started, and those that are running still finish.
- However it ends, no worker writes afterwards.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Callable

from ...background import WAIT_SLICE, Wakeup, run_whole
from ...calls.items import cancel_all
from ...exceptions import as_failure, at_item
from ...pool.control import JobControl
from ...pool.pool import Pool
from ...tasks.state import INTERRUPT_GRACE
from ...tasks.status import TaskStatus
from .grid import Tile

_JOBS_PER_WORKER = 2


class TileWindow:
    """One pass over tiles.

    Args:
        make: Gives a tile's job, or None if it has done all that there was to do.
        take: Is given a tile's result, and says whether the tile is done. If not, it gets another job.
        first_first: Whether the first tile's result has to be taken before any other.
    """

    def __init__(
        self,
        pool: Pool[Any],
        make: Callable[[Tile], JobControl[Any] | None],
        take: Callable[[Tile, Any], bool],
        *,
        first_first: bool = False,
    ) -> None:
        self._pool = pool
        self._make = make
        self._take = take
        self._awaited = 0 if first_first else None
        self._jobs: dict[Tile, JobControl[Any]] = {}
        self._arrival = Wakeup()
        self._errors: dict[int, BaseException] = {}

    def run(self, tiles: Iterable[Tile]) -> BaseException | None:
        """Return the error of the first tile that failed."""
        try:
            for tile in tiles:
                while len(self._jobs) >= _JOBS_PER_WORKER * self._pool.size:
                    self._take_finished()
                if self._errors:
                    break
                self._attempt(self._start, tile)
            while self._jobs:
                self._take_finished()
        except BaseException:
            controls = list(self._jobs.values())
            run_whole(cancel_all, controls, INTERRUPT_GRACE)
            for control in controls:
                control.job.state.wait(control.job.state.done, control, INTERRUPT_GRACE + 2)
            raise
        errors, self._errors = self._errors, {}
        return errors[min(errors)] if errors else None

    def _start(self, tile: Tile) -> None:
        control = self._make(tile)
        if control is not None:
            self._jobs[tile] = control
            control.job.may_refuse = False
            control.job.state.done.when_set(self._arrival.notify)
            control.submit()

    def _take_finished(self) -> None:
        finished = [
            tile
            for tile, control in self._jobs.items()
            if control.job.state.done.is_set and (self._errors or self._awaited in (None, tile.number))
        ]
        for tile in finished:
            self._attempt(self._finish, tile)
        if not finished and not self._arrival.wait(WAIT_SLICE):
            next(iter(self._jobs.values())).note_waiting(None)

    def _finish(self, tile: Tile) -> None:
        state = self._jobs.pop(tile).job.state
        if state.failure is not None:
            self._fail(tile, at_item(state.failure, tile.number, tile.name))
        elif state.status is TaskStatus.CANCELED:
            if not self._errors:
                self._fail(tile, state.error())
        elif self._take(tile, state.result):
            self._awaited = None
        elif not self._errors:
            self._start(tile)

    def _attempt(self, step: Callable[[Tile], None], tile: Tile) -> None:
        try:
            step(tile)
        except Exception as error:
            self._fail(tile, at_item(as_failure(error), tile.number, tile.name))

    def _fail(self, tile: Tile, error: BaseException) -> None:
        self._errors[tile.number] = error
        waiting = [each for each in self._jobs.values() if each.job.state.status is TaskStatus.PENDING]
        run_whole(cancel_all, waiting, None)

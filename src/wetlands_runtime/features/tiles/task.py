"""`submit_tiles`: a `map_tiles` on a thread of its own, shown as a task."""

from __future__ import annotations

import contextvars
import functools
import itertools
from typing import Any

from ... import background
from ...tasks.state import TaskState
from ...tasks.status import CANCELED, Outcome, Progress, TaskStatus
from ...tasks.task import Task
from .failures import host_failure
from .jobs import TileJobs
from .run import TiledRun


def submit(run: TiledRun, jobs: TileJobs) -> Task[Any]:
    state = TaskState(f"the tiles of {jobs.name}")
    state.waiters = jobs.waiters
    state.begin()
    state.update(Progress(None, 0, run.count))
    jobs.on_records = functools.partial(state.add_records, of_output=True)
    try:
        background.start("tiles", contextvars.copy_context().run, _finish, state, [run], jobs)
    except Exception:
        jobs.close()
        raise
    except BaseException:  # the thread may be running
        jobs.cancel(0)
        raise
    return Task(state, _TilesControl(jobs))


class _TilesControl:
    """The `TaskControl` of `submit_tiles`. It holds no array."""

    def __init__(self, jobs: TileJobs) -> None:
        self.cancel = jobs.cancel

    def start(self) -> None:
        """It has started already."""


def _finish(state: TaskState, runs: list[TiledRun], jobs: TileJobs) -> None:
    """The run comes in a list so that its images are let go before anyone sees the task finished."""
    done = itertools.count(1)
    try:
        value = runs.pop().run(jobs, lambda: state.update(Progress(None, next(done), None)))
        outcome = CANCELED if jobs.is_canceled else Outcome(TaskStatus.COMPLETED, value)
    except BaseException as error:
        outcome = CANCELED if jobs.is_canceled else Outcome(TaskStatus.FAILED, host_failure(error))
    state.finish(outcome)

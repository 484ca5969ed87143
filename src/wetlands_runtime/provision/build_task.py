"""A build on a thread of its own, shown as a task."""

from __future__ import annotations

import atexit
import os
import threading
from collections.abc import Callable, Iterable

from .. import background
from ..exceptions import ExecutionException, FailureCategory
from ..tasks.state import TaskState, failed
from ..tasks.status import CANCELED, Outcome, Progress, TaskStatus
from .errors import ProvisionError
from .tools.progress import BuildCanceled, Watcher, check_canceled, watched_by


class BuildFailure(ExecutionException, ProvisionError):
    """The error of a build in the background: both what a failed task raises, and what `create` does."""

    category = FailureCategory.ENVIRONMENT


class BackgroundBuild:
    """The control of a task whose work is a build. Canceling it kills the tool that is running."""

    def __init__(self, name: str, work: Callable[[], object]) -> None:
        self.state = TaskState(f"the build of {name!r}")
        self._work = [work]  # whoever takes it, to run or to cancel, finishes the task
        self._thread: threading.Thread | None = None
        self._is_canceled = False
        self._steps = 0

    def start(self) -> None:
        background.run_whole(self._start)

    def cancel(self, grace: float | None = None) -> None:
        self._is_canceled = True
        if self._take() is not None:
            self.state.finish(CANCELED)

    def join(self) -> None:
        is_here = _running.get(self) == os.getpid() and self._thread is not threading.current_thread()
        while is_here and not self.state.done.wait(background.WAIT_SLICE):
            pass

    def _take(self) -> Callable[[], object] | None:
        try:
            return self._work.pop()
        except IndexError:
            return None

    def _start(self) -> None:
        if (work := self._take()) is not None:
            self.state.begin()
            _running[self] = os.getpid()
            try:
                self._thread = background.start("build", self._run, work)
            except RuntimeError:  # no thread can be had
                self._run(work)

    def _run(self, work: Callable[[], object]) -> None:
        try:
            with watched_by(Watcher(self._on_step, self._on_amount, lambda: self._is_canceled)):
                check_canceled()
                outcome = Outcome(TaskStatus.COMPLETED, work())
        except BuildCanceled:
            outcome = CANCELED
        except ProvisionError as error:
            outcome = Outcome(TaskStatus.FAILED, BuildFailure(str(error), "ProvisionError"))
        except BaseException as error:
            outcome = failed(error)
        self.state.finish(outcome)
        del _running[self]

    def _on_step(self, message: str) -> None:
        self._steps += 1
        # An update alone would keep the maximum of the last download.
        self.state.progress = Progress(message, self._steps)
        self.state.update()

    def _on_amount(self, message: str, current: int, maximum: int) -> None:
        if (progress := Progress(message, current, maximum)) != self.state.progress:
            self.state.update(progress)


def stop(builds: Iterable[BackgroundBuild]) -> None:
    """Cancel the builds, and wait until their tools and their files are gone."""
    builds = list(builds)
    for build in builds:
        build.cancel()
    for build in builds:
        build.join()


# Each with its process: a forked child has none of the threads.
_running: dict[BackgroundBuild, int] = {}
atexit.register(lambda: stop(build for build, pid in _running.copy().items() if pid == os.getpid()))

"""`submit_launch`: a launch on a thread of its own, shown as a task."""

from __future__ import annotations

import contextvars
from typing import Any

from wetlands_transfer.system import locks

from .. import background
from ..background import WAIT_SLICE, Latch
from ..exceptions import environment_error
from ..launcher import Launcher
from ..pool.options import LaunchOptions
from ..provision.tools.progress import BuildCanceled, Watcher, check_canceled, watched_by
from ..tasks.state import TaskState, failed
from ..tasks.status import CANCELED, Outcome, Progress, TaskStatus
from ..tasks.task import Task


class _BackgroundLaunch:
    """The control of such a task. Canceling it stops the workers that it has started."""

    def __init__(self, name: str) -> None:
        self.state = TaskState(f"the launch of {name!r}")
        self._abort, self._over = Latch(), Latch()
        self._lock = locks.Lock()
        self._is_canceled = self._is_decided = False

    def start(self) -> None:
        """It has started already."""

    def cancel(self, grace: float | None) -> None:
        with self._lock:
            if not self._is_decided:
                self._is_canceled = True
                self._abort.set()

    def begin(self, launcher: Launcher, options: LaunchOptions | None, result: object) -> None:
        self.state.begin()
        self.state.update(Progress("Starting the workers"))
        earlier = [*launcher.announced]
        launcher.announced.append((self._abort, self._over))
        work = [(launcher, options, result, earlier)]  # so that it is let go before the task finishes
        background.run_soon("launch", contextvars.copy_context().run, self._run, work)

    def _show(self, step: str) -> None:
        self.state.update(Progress(step))

    def _run(self, work: list[Any]) -> None:
        self.state.finish(self._launch(*work.pop()))

    def _launch(self, launcher: Launcher, options: Any, result: object, earlier: list[Any]) -> Outcome:
        try:
            with watched_by(Watcher(self._show, lambda *_: None, lambda: self._abort.is_set)):
                while not all(over.wait(WAIT_SLICE) for _, over in earlier):
                    check_canceled()
                check_canceled()
                launcher.launch_now(options, self._abort)  # the watcher can end an activation script too
            with self._lock:
                self._is_decided = True
            if (pool := launcher.pool) is not None and pool.closing.is_set:  # it was aborted at the very end
                launcher.stop(pool)
            return CANCELED if self._is_canceled else Outcome(TaskStatus.COMPLETED, result)
        except BuildCanceled:
            exited = environment_error(
                f"The environment {launcher.installation.name!r} exited as it launched."
            )
            return CANCELED if self._is_canceled else failed(exited)
        except BaseException as error:
            return CANCELED if self._is_canceled else failed(error)
        finally:
            launcher.announced.remove((self._abort, self._over))
            self._over.set()


def submit_launch(launcher: Launcher, options: LaunchOptions | None, result: object) -> Task[Any]:
    control = _BackgroundLaunch(launcher.installation.name)
    background.run_whole(control.begin, launcher, options, result)
    return Task(control.state, control)

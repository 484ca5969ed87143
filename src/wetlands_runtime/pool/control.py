"""What a caller may do to a job. Ctrl-C at any point of it leaves the pool sound."""

from __future__ import annotations

from typing import Any, Generic, TypeVar

from wetlands_transfer.system import forks

from ..background import run_whole
from ..tasks.phases import Event, Phase
from ..tasks.state import INTERRUPT_GRACE, failed
from ..tasks.status import CANCELED
from ..tasks.task import Task
from .job import Job
from .pool import Pool

J = TypeVar("J", bound=Job)


class JobControl(Generic[J]):
    """A job together with its pool: the `TaskControl` of a call."""

    def __init__(self, job: J) -> None:
        self.pool: Pool[Any] = job.pool
        self.job = job

    def task(self) -> Task[Any]:
        return Task(self.job.state, self)

    def capture(self) -> None:
        """Have the pool accept the job, and capture its arguments. If that fails, release them and raise."""
        try:
            self.pool.accept(self.job)
            self.job.capture()
        except BaseException:
            self.cancel(None)
            raise

    def start(self) -> None:
        if self.pool.pid != forks.pid:
            raise RuntimeError(
                f"{self.job.state.name} belongs to the parent of this forked process. Submit it anew."
            )
        try:
            self.pool.submit(self.job)
        except Exception as error:
            self.fail(error)
            raise
        except BaseException:
            self.cancel(INTERRUPT_GRACE)
            raise

    def fail(self, error: BaseException) -> None:
        run_whole(self.pool.apply, self.job, Event.FAIL, failed(error))

    def cancel(self, grace: float | None) -> None:
        if self.job.lifecycle.phase is not Phase.FINISHED and self.pool.pid == forks.pid:
            event = Event.CANCEL if grace is None else Event.INTERRUPT
            run_whole(self.pool.apply, self.job, event, CANCELED, grace)

    def submit(self, *, start: bool = True) -> Task[Any]:
        """Capture the arguments, and return the task."""
        try:
            self.capture()
            if start or self.pool.closing.is_set:  # which fails it
                self.start()
            return self.task()
        except BaseException:
            self.cancel(INTERRUPT_GRACE)
            raise

    def run(self) -> Any:
        """Capture, start and wait. The caller has no task to cancel, so Ctrl-C must stop the job."""
        state = self.job.state
        try:
            self.pool.accept(self.job)
            self.job.capture()
            self.start()
            state.wait(state.done)
        except BaseException:
            self.cancel(INTERRUPT_GRACE)
            state.wait(state.done, INTERRUPT_GRACE + 2)
            raise
        return state.value()

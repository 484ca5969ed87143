"""Enforce timeouts. Only the time that this program runs is counted, and not time asleep or suspended."""

from __future__ import annotations

import time
from typing import Any, Callable

from ..background import Latch
from ..exceptions import ExecutionException, FailureCategory
from ..tasks.phases import Event, Phase
from ..tasks.state import failed
from .job import Job

CLEANUP_SECONDS = 3.0  # for how long the user's code on the host may hold up work that is being stopped
_STEP_SECONDS = 0.25
_MAX_LATENESS_SECONDS = 0.25  # a wait that ends later than this was not ours to make


def step(latch: Latch, seconds: float) -> float:
    """Wait a short while for the latch, and return how much of that time counts."""
    wanted, started = min(seconds, _STEP_SECONDS), time.monotonic()
    latch.wait(wanted)
    return min(time.monotonic() - started, wanted + min(wanted, _MAX_LATENESS_SECONDS))


def wait_awake(latch: Latch, seconds: float, is_stopped: Callable[[], bool] = bool) -> bool:
    """Wait until the latch is set, or this program has run for so long. Say whether it is set."""
    while seconds > 0 and not latch.is_set:
        passed = step(latch, seconds)
        seconds -= 0 if is_stopped() else passed
    return latch.is_set


def watch_job(job: Job, lost: Latch, seconds: float) -> None:
    """Kill a job's worker when its time is up. A job that is run again has the whole time again."""
    if not wait_awake(job.state.done, seconds, job.is_clock_stopped):
        if not lost.is_set:
            _time_out(job, f"it ran for {seconds:g} s", "Give it a longer timeout, or less to do.")
        end_task_soon(job)


def end_task_soon(job: Job) -> None:
    """Tell a stopped job's task its outcome, if unpickling or a strategy's hook keeps the job from that."""
    is_held_up = job.lifecycle.phase >= Phase.KILLING and not wait_awake(job.state.done, CLEANUP_SECONDS)
    if is_held_up and (outcome := job.lifecycle.outcome) is not None:
        job.state.finish(outcome)


def watch_silence(pool: Any, timeout: float) -> None:
    """Kill each worker that says nothing for so long during a job."""
    silences: dict[tuple[Any, ...], float] = {}
    while not pool.closing.is_set:
        seconds = step(pool.closing, timeout / 10)
        before, silences = silences, {}
        for slot in pool.slots:
            job = slot.job
            if job is None or slot.heard_at is None or job.terms.is_upkeep or job.is_excused():
                continue
            since = (job.state.id, slot.heard_at, job.sent_at)
            silences[since] = before[since] + seconds if since in before else 0.0
            if silences[since] > timeout:
                remedy = "Have it call task.update(), or raise worker_timeout."
                _time_out(job, f"it was silent for {timeout} s", remedy)
        job = None  # or its result would be kept while we wait


def _time_out(job: Job, cause: str, remedy: str) -> None:
    if (slot := job.slot) is not None:
        text = f"{job.state.name} timed out: {cause}, so worker {slot.index} of {job.pool.label} was killed."
        error = ExecutionException(f"{text} {remedy}", category=FailureCategory.TIMEOUT)
        job.pool.apply(job, Event.TIMEOUT, failed(error))

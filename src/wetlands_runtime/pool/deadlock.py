"""Find the jobs that wait in a pool whose every worker is held by a paused job."""

from __future__ import annotations

from typing import Any

from ..tasks.phases import Phase
from .job import Job
from .pool import Pool

PATIENCE_SECONDS = 2.0  # a paused job may be on its way to a thread that will resume it, which we cannot see


def blockade(pool: Pool[Any]) -> tuple[list[Job], list[Job]]:
    """The paused jobs and the waiting jobs. Both are empty if any worker is free, at work or on its way."""
    with pool.lock:
        paused = [slot.job for slot in pool.slots if slot.is_supervised]
        if not paused or pool.expects_workers() or not all(job and job.is_paused() for job in paused):
            return [], []
        return paused, [job for job in pool.accepted_jobs() if job.lifecycle.phase is Phase.QUEUED]

"""Open and close pools, and close those that are still open when the program ends."""

from __future__ import annotations

import atexit
import threading
import time
from typing import Any

from wetlands_transfer.engine import forks, trim_idle

from .. import background
from ..background import WAIT_SLICE, run_whole
from ..tasks.phases import Event
from ..wire.protocol import Exit
from . import timers
from .job import Job
from .pool import Pool
from .slot import Slot

_BUSY_EXIT_SECONDS = 1.0
_IDLE_EXIT_SECONDS = 5.0  # exit hooks may have work to do
_LEAVING_SECONDS = 10.0
_KILL_SECONDS = 30.0
_LOG_SECONDS = 2.0

_open: set[Pool[Any]] = set()
_inherited: list[Pool[Any]] = []  # a forked child keeps its parent's, untouched, so that no finalizer runs


def launch(pool: Pool[Any]) -> None:
    """Start a pool's workers and wait for them. If that fails, nothing is left of them."""
    try:
        _open.add(pool)
        pool.launch()
        if pool.options.worker_timeout is not None:
            background.start("timeouts", timers.watch_silence, pool, pool.options.worker_timeout)
    except BaseException:
        close(pool)
        raise


def close(pool: Pool[Any], may_stay: bool = False) -> None:
    """Fail what is waiting, ask the workers to stop, and kill those that do not.

    With `may_stay`, a pool that has a `leave` is closed by that, and so can let its idle workers live on.
    """
    if pool.pid != forks.pid:
        return
    hurry = background.Latch()
    try:
        run_whole(_close, pool, may_stay, hurry, threading.current_thread())
    except BaseException:  # Ctrl-C only hurries it
        hurry.set()
        run_whole(_close, pool, may_stay, hurry, threading.current_thread())
        raise


def _fail(pool: Pool[Any], jobs: list[Job]) -> None:
    for job in jobs:
        pool.apply(job, Event.SHUTDOWN, pool.exited(job))


def _is_at_worker(slot: Slot) -> bool:
    """Whether its supervisor waits for the worker, rather than handles a job's frame or end."""
    return slot.worker is not None and (slot.job is None or slot.heard_at is not None)


def _wait_for_the_end(pool: Pool[Any], jobs: list[Job], caller: threading.Thread) -> None:
    """Wait long for killed workers to go, but only briefly for the user's code, such as a cleanup hook."""
    supervisors = {slot: each for slot in pool.slots if (each := slot.supervisor) and each is not caller}
    deadline = time.monotonic() + _KILL_SECONDS
    for slot, thread in supervisors.items():
        while thread.is_alive() and _is_at_worker(slot) and time.monotonic() < deadline:
            thread.join(WAIT_SLICE)
    deadline = time.monotonic() + timers.CLEANUP_SECONDS
    if not all(timers.wait_awake(job.state.done, timers.CLEANUP_SECONDS) for job in jobs):
        for job in jobs:
            job.state.finish(job.lifecycle.outcome or pool.exited(job))
    for thread in supervisors.values():
        thread.join(max(deadline - time.monotonic(), WAIT_SLICE))


def _close(pool: Pool[Any], may_stay: bool, hurry: background.Latch, caller: threading.Thread) -> None:
    def wait_for(slot: Slot, seconds: float) -> None:
        while slot.supervisor not in (None, caller) and slot.is_supervised and not hurry.is_set:
            if (left := started + seconds - time.monotonic()) <= 0:
                return
            slot.supervisor.join(min(left, WAIT_SLICE))

    with pool.close_lock:
        if pool not in _open:
            return
        # Cleaning up after the jobs that wait may run the user's code, which must not delay the workers' end.
        leave = getattr(pool, "leave", None) if may_stay else None
        jobs = (leave or pool.stop_taking_jobs)()
        background.run_soon("close", _fail, pool, jobs)
        for slot in pool.slots:
            slot.send(Exit())
        started = time.monotonic()
        for slot in sorted(pool.slots, key=lambda slot: slot.job is None):
            wait_for(slot, _BUSY_EXIT_SECONDS)
            if (slot.job is None or slot.job.terms.is_upkeep) and slot.hello is not None:
                wait_for(slot, _LEAVING_SECONDS if leave else _IDLE_EXIT_SECONDS)
            job, worker = slot.job, slot.worker
            if job is not None:
                pool.apply(job, Event.GRACE_OVER)
            if worker is not None:
                worker.kill()
        _wait_for_the_end(pool, jobs, caller)
        slots = pool.slots
        pool.release()
        if pool.guardian is not None:
            pool.guardian.dismiss()
        trim_idle()
        _open.discard(pool)
    for slot in slots:  # outside the lock, since a log handler may be closing this pool too
        slot.logs.close(_LOG_SECONDS)


@atexit.register
def _close_all() -> None:
    for pool in list(_open):
        close(pool, may_stay=True)


def _disown_parents_pools() -> None:
    for pool in _open:
        if pool.guardian is not None:
            pool.guardian.disown()
    _inherited.extend(_open)
    _open.clear()


forks.at_fork(after_in_child=_disown_parents_pools)

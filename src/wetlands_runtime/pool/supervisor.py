"""The thread that keeps a worker in a slot: it starts one, reads all that it sends, and replaces it.

After a few failures in a row it gives up, until the pool has a new job for it.
"""

from __future__ import annotations

import time
from typing import Any

from wetlands_transfer.code.loaded_files import mixed_code_warnings

from .. import background
from ..exceptions import ExecutionException, FailureCategory, ProtocolError
from ..tasks.phases import Event
from ..tasks.state import failed
from ..wire.protocol import Frame, Hello, Loaded, Log
from .pool import Pool
from .slot import Slot
from .timers import wait_awake
from .worker import Worker

_START_SECONDS = 120.0
_PATIENCE_SECONDS = 5.0  # between the end of the channel and the end of the process
_MAX_FAILURES = 3
_SETTLED_SECONDS = 5.0  # a worker that dies sooner, without ever finishing a job, did not really start


def start(pool: Pool[Any], slot: Slot) -> None:
    slot.is_supervised = True
    slot.logs.is_hurried = lambda: pool.closing.is_set or not slot.is_ready
    slot.supervisor = background.start("supervisor", _keep_alive, pool, slot)


def _keep_alive(pool: Pool[Any], slot: Slot) -> None:
    failures = 0
    try:
        while not pool.closing.is_set:
            failures = 0 if _live(pool, slot) else failures + 1
            if failures == _MAX_FAILURES or slot.hello is None:  # a first start gets one try
                break
            pool.closing.wait(0.1 * failures)
    finally:
        pool.supervisor_ended(slot)


def _live(pool: Pool[Any], slot: Slot) -> bool:
    """Run one worker from its start to its end, and say whether it ever worked."""
    who = f"Worker {slot.index} of {pool.label}"
    try:
        worker = pool.new_worker(slot)
    except Exception as error:
        slot.trouble = f"{who} cannot start: {error}. Check or rebuild the environment."
        return False
    slot.take(worker)
    started, greeted, cause = time.monotonic(), False, ""
    try:
        slot.hello = _greet(pool, worker)
        greeted = True
        pool.worker_ready(slot)
        while True:
            # With jobs waiting, the other supervisors have better use for the GIL than we have for haste.
            _handle(pool, slot, worker, worker.channel.receive(in_haste=not pool.queue))
    except (EOFError, OSError):
        pass
    except Exception as error:
        cause = f" It was cut off because {error}."
        worker.kill()
    worked = greeted and (slot.freed_at > started or time.monotonic() - started > _SETTLED_SECONDS)
    job = pool.worker_lost(slot)
    worker.channel.shut()
    ending = worker.finish(_PATIENCE_SECONDS)
    slot.logs.flush()
    never_began = job is None or job.cannot_have_begun(worker.channel.unread)
    slot.take(None)
    state = (
        "could not start"
        if not greeted
        else f"died while running {job.state.name}"
        if job
        else "died while idle"
    )
    slot.trouble = f"{who} {state}.{cause} The process {ending}"
    if job is not None:
        job.lose_worker()
        job.retries -= not never_began
        may_repeat = (never_began or job.retries >= 0) and not job.terms.is_upkeep
        event = Event.RETRY if may_repeat or pool.closing.is_set else Event.DEATH
        category = FailureCategory.WORKER_CONNECTION if cause else FailureCategory.WORKER_DIED
        pool.apply(job, event, failed(ExecutionException(slot.trouble, category=category)))
    return worked or not never_began


def _greet(pool: Pool[Any], worker: Worker) -> Hello:
    answered = background.Latch()

    def kill_if_silent() -> None:
        if not wait_awake(answered, _START_SECONDS):
            worker.kill()

    background.start("start", kill_if_silent)
    try:
        if pool.closing.is_set:
            worker.kill()
        message = worker.channel.receive().message
    finally:
        answered.set()
    if not isinstance(message, Hello):
        raise ProtocolError("it did not begin with a greeting")
    return message


def _handle(pool: Pool[Any], slot: Slot, worker: Worker, frame: Frame) -> None:
    job = slot.job
    if job is None or frame.task != job.state.id:
        raise ProtocolError(f"it sent a {type(frame.message).__name__} message for a task that it lacks")
    slot.heard_at = None  # the time that we take is not the worker's silence
    job.has_exchanged_more, message = True, frame.message
    if type(message) is Log and message.topic:
        slot.logs.warn_once(message.topic, message.message)
    elif type(message) is Log:
        slot.logs.emit(message.level, message.message, job.state.name, "log")
    elif type(message) is Loaded:
        slot.files.update(message.checksums)
        for each in [*job.attachments.values()]:
            each.on_files(job, message.checksums)
        for warning in mixed_code_warnings(pool.label, pool.files, message.checksums):
            slot.logs.warn_once(*warning)
    elif (report := job.receive(frame)) is not None:
        if report[0] is Event.ANSWER or report[0] is Event.STOPPED:
            worker.flush_output()
            slot.logs.flush()
            return pool.apply(job, *report)
        pool.apply(job, *report)
    slot.heard_at = time.monotonic()

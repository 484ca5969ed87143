"""A pool that adopts the waiting workers which fit, starts the rest, and can leave its idle ones waiting."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
import threading
import time
from typing import Any

# ruff: noqa: E402 - what is imported below does not exist on Windows
assert sys.platform != "win32"

from wetlands_transfer.code import classes, search_path
from wetlands_transfer.code.file_versions import checksum_if_there
from wetlands_transfer.engine import warn_once

from ...pool import lifetime
from ...pool.job import Attachment, Job
from ...pool.local import LocalPool
from ...pool.options import LaunchOptions
from ...pool.slot import Slot
from ...processes.spawning import absolute
from ...provision.installation import Installation
from ...worker.main import CONNECTION_VARIABLE
from . import fitting, kept_worker, stopping, waiting
from .inputs import change_in, place_of
from .kept_worker import KeptWorker
from .option import Persistence
from .sources import drop_compiled

_UPKEEP_SECONDS = 5.0
_CONNECTION = f"{__package__}.connection:LastingConnection"

_log = logging.getLogger("wetlands_runtime")


class _FirstCall(Attachment):
    """A second look at an adopted worker's files, since a new worker would not import them until now.

    Attributes:
        slots: Those whose adopted worker has had no call from this program.
    """

    def __init__(self) -> None:
        self.slots: set[Slot] = set()

    def before_send(self, job: Job) -> bool:
        if (slot := job.slot) in self.slots:
            self.slots.discard(slot)
            if (change := _change_for(slot)) is not None:
                _log.info("An adopted worker of %s is replaced: %s.", job.pool.label, change)
                with job.pool.lock:
                    if slot.job is job:
                        slot.retire()  # and the pool gives the job to another worker
        return True


def _change_for(slot: Slot) -> str | None:
    """Since the launch, this program may have written files, changed directory or added to `sys.path`."""
    if edited := [
        path for path, checksum in slot.files.copy().items() if checksum_if_there(path) != checksum
    ]:
        drop_compiled(edited)
        return f"{edited[0]} has changed"
    about = worker.about if isinstance(worker := slot.worker, KeptWorker) else {}
    if "inputs" not in about:  # it has been replaced already
        return None
    before, now = about["note"]["folders"], _own_folders()
    for name in about["names"] if before != now else ():
        if place_of(name, now) != place_of(name, before):
            return f"this program has another module {name}"
    return change_in(about["inputs"])


def _own_folders() -> list[str]:
    return search_path.read(entry for entry in sys.path if isinstance(entry, str)).own


class PersistentPool(LocalPool):
    """A pool of processes that can outlive this program."""

    def __init__(self, installation: Installation, options: LaunchOptions) -> None:
        super().__init__(installation, options)
        (self._persistence,) = (each for each in options.features if isinstance(each, Persistence))
        self._folder = waiting.folder_in(self._persistence.root)
        self._prefix, self._code = str(installation.path), fitting.code()
        self._keys = [fitting.key(installation, options, variables) for variables in self.variables]
        self._candidates: list[waiting.WaitingWorker] = []
        self._left: list[KeptWorker] = []
        self.first_call = _FirstCall()
        classes.lasting_token = _lasting_token

    def launch(self) -> None:
        with contextlib.suppress(OSError):  # if that matters, a warning says so when the workers are left
            os.makedirs(self._persistence.root, exist_ok=True)
        similar = [worker for worker in waiting.find(self._folder) if worker.key in self._keys]
        stopping.stop([worker for worker in similar if worker.code != self._code])  # they can never fit again
        self._candidates = [worker for worker in similar if worker.code == self._code]
        try:
            super().launch()
        finally:
            self._candidates = []  # a worker that is replaced later is replaced by a new one
        if (util := sys.modules.get("multiprocessing.util")) and util.process.parent_process():
            self.closing.when_set(util.Finalize(None, self._leave_from_child, exitpriority=-1).cancel)

    def _leave_from_child(self) -> None:
        """A forked child of `multiprocessing` ends without its exit handlers."""
        if all(thread.daemon or thread is threading.current_thread() for thread in threading.enumerate()):
            lifetime.close(self, may_stay=True)

    def new_worker(self, slot: Slot) -> KeptWorker:
        assert self.guardian is not None
        variables = self.variables[slot.index]
        ends, keeper, about = self._adopt(slot) or kept_worker.start(
            self.python, {**variables, CONNECTION_VARIABLE: _CONNECTION}, self.label, self.is_host
        )
        self.guardian.watch(about["pid"], self.python, variables)
        return KeptWorker(ends, keeper, about, self.guardian, slot.logs.emit)

    def worker_ready(self, slot: Slot) -> None:
        assert isinstance(slot.worker, KeptWorker)
        if note := slot.worker.about["note"]:
            slot.modules.update(note["modules"])
            slot.files.update(note["files"])
            slot.job_count, slot.freed_at = note["job_count"], note["freed_at"]
            slot.has.update(slot.worker.about["has"])
            self.first_call.slots.add(slot)
        super().worker_ready(slot)

    def leave(self) -> list[Job]:
        """As `stop_taking_jobs`, but the idle workers are told to wait for the next program."""
        deadline = time.monotonic() + _UPKEEP_SECONDS  # so that what `cleanup` was called for is freed
        while any(map(_is_at_upkeep, self.slots)) and time.monotonic() < deadline:
            time.sleep(0.002)
        jobs = self.stop_taking_jobs()
        with self.lock:
            for slot in self.slots:
                is_idle = slot.is_ready and (slot.job is None or _is_at_upkeep(slot))
                if is_idle and isinstance(slot.worker, KeptWorker) and slot.worker not in self._left:
                    slot.worker.leave(self._terms(slot))
                    self._left.append(slot.worker)
        return jobs

    def release(self) -> None:
        for worker in self._left:
            if worker.trouble:
                text = f"The workers of {self.label} could not wait in {self._folder}: {worker.trouble}."
                warn_once(text, f"{text} Choose a root on a local disk.")
        self._left = []
        super().release()

    def _terms(self, slot: Slot) -> dict[str, Any]:
        """What the keeper needs in order to wait, with what the next host's slot is to know."""
        key = self._keys[slot.index]
        return {
            "seconds": self._persistence.seconds,
            "folder": self._folder,
            "record": {"environment": self.name, "prefix": self._prefix, "key": key, "code": self._code},
            "note": {
                "modules": [*slot.modules],
                "files": dict(slot.files),
                "folders": self._folders_of(slot),
                "job_count": slot.job_count,
                "freed_at": slot.freed_at,
            },
        }

    def _folders_of(self, slot: Slot) -> list[str]:
        """The user's folders along which the worker's modules were imported."""
        if (
            slot in self.first_call.slots
            and isinstance(slot.worker, KeptWorker)
            and slot.worker.about["note"]
        ):
            return list(slot.worker.about["note"]["folders"])
        return _own_folders()

    def _adopt(self, slot: Slot) -> tuple[kept_worker.Ends, Any, Any] | None:
        variables = {name: self.variables[slot.index].get(name) for name in fitting.CHANGING_VARIABLES}
        while (worker := self._next_candidate(slot)) is not None:
            try:
                adopted = kept_worker.adopt(worker, variables, next(iter(absolute([os.curdir])), None))
            except kept_worker.NotAdopted as cause:
                _log.info("Process %d of %s was not adopted: %s.", worker.pid, self.label, cause)
                if isinstance(cause, kept_worker.FrozenWorker):  # the others may be so too
                    break
            else:
                _log.info("Process %d of %s was adopted.", worker.pid, self.label)
                return adopted
        return None

    def _next_candidate(self, slot: Slot) -> waiting.WaitingWorker | None:
        with self.lock:
            for worker in [] if self.closing.is_set else self._candidates:
                if worker.key == self._keys[slot.index]:
                    self._candidates = [each for each in self._candidates if each is not worker]
                    return worker
        return None


def _is_at_upkeep(slot: Slot) -> bool:
    job = slot.job
    return job is not None and job.terms.is_upkeep


def _lasting_token(cls: type) -> str | None:
    from .class_tokens import token_for

    return token_for(cls)

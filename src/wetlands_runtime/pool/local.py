"""A pool whose workers are on this machine."""

from __future__ import annotations

import itertools

from wetlands_transfer.engine import scratch

from ..background import WAIT_SLICE
from ..exceptions import environment_error
from ..processes.guardian import Guardian
from ..processes.process import WorkerProcess
from ..provision.installation import Installation
from . import supervisor
from .options import LaunchOptions
from .pool import Pool
from .slot import Slot
from .worker import Worker


class LocalPool(Pool[Slot]):
    """A pool of processes, or of threads for a debugger."""

    def __init__(self, installation: Installation, options: LaunchOptions) -> None:
        super().__init__(installation.name, options)
        self.slots = [Slot(self.name, index) for index in range(options.max_workers)]
        self._installation: Installation | None = installation  # which keeps its build on disk
        self.python, self.is_host = str(installation.python), installation.is_host
        self._serials = itertools.count()
        if not options.in_process:
            common = installation.environ(options.activate_commands)
            ours = {scratch.DIRECTORY_VARIABLE: scratch.default_directory()}
            self.variables = [{**common, **options.variables_for(s.index), **ours} for s in self.slots]

    def launch(self) -> None:
        if not self.options.in_process:
            self.guardian = Guardian(self.mark, scratch.default_directory())
        for slot in self.slots:
            self.supervise(slot)
        scratch.sweep()
        for slot in self.slots:
            while not slot.is_ready:
                if self.closing.is_set:
                    raise environment_error(f"The {self.label} exited as it launched.")
                if not slot.is_supervised:
                    raise environment_error(slot.trouble)
                self.changed.wait(WAIT_SLICE)
        hello = self.slots[0].hello
        assert hello is not None
        obstacle = next(
            filter(None, (slot.hello and slot.hello.memory_obstacle for slot in self.slots)), None
        )
        python = (hello.python[0], hello.python[1])
        self.peer = self.peer._replace(
            python=python, lacks=frozenset(hello.lacks), zarr=hello.zarr, memory_obstacle=obstacle
        )

    def supervise(self, slot: Slot) -> None:
        supervisor.start(self, slot)

    def new_worker(self, slot: Slot) -> Worker:
        if self.guardian is None:
            from .thread import WorkerThread  # which loads the worker's whole side

            return WorkerThread(self.label)
        mark, variables = f"{self.mark}{next(self._serials)}_", self.variables[slot.index]
        return WorkerProcess(
            self.python, variables, self.label, mark, self.guardian, slot.logs.emit, is_host=self.is_host
        )

    def release(self) -> None:
        self._installation = None

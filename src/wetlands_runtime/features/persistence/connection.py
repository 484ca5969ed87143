"""The worker's side: let go of one host, wait, and begin with the next as a new worker would.

Of all that a worker has of its host, only its imports and its residents stay. A feature needs to do nothing
for that, if it keeps what it has in `WorkerState.kept`.
"""

from __future__ import annotations

import contextlib
import importlib
import os
import signal
import socket
import sys
import warnings
from typing import Any

from wetlands_transfer import registry
from wetlands_transfer.code import classes, scopes
from wetlands_transfer.engine import (
    current_table,
    describe,
    forget_warnings,
    let_go_of_peers,
    reach,
    watch_idle,
)
from wetlands_transfer.system import forks, signals

from ...logs.marks import TARGET_MARK
from ...wire.channel import Channel
from ...wire.protocol import Call, Frame
from ...worker.host_connection import HostConnection, HostGone
from ...worker.main import hello
from ...worker.state import WorkerState
from ..residents import worker as residents
from . import link, open_files
from .input_watch import InputWatch
from .inputs import change_in
from .left_residents import LeftResidents
from .sources import ImportedSources

assert sys.platform != "win32"


class LastingConnection(HostConnection):
    """A connection whose channel is replaced for each host."""

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self._keeper = link.prepared(
            socket.socket(fileno=int(os.environ.pop(link.DESCRIPTOR_VARIABLE))), None
        )
        forks.at_fork(after_in_child=self._keeper.close)
        self._pipes = [os.dup(1), os.dup(2)]  # a task may point the originals elsewhere
        self._hello, self._first_table = hello(), current_table(registry)
        self._sources = ImportedSources()
        self._watch = InputWatch()
        self._residents = residents.store = LeftResidents(self._watch)
        self._is_changing_host = self._is_unannounced = False

    def next_order(self) -> Frame | None:
        self._watch.of_imports.settle()
        return super().next_order()

    def opened(self, frame: Frame) -> Frame:
        message = frame.message
        if type(message) in (Call, residents.Keep):
            self._sources.note_called(message.module)
        if self._is_unannounced and type(message) is Call:  # the runner may have told only the last host
            self._is_unannounced = False
            for pipe in self._pipes:
                os.write(pipe, TARGET_MARK + message.name.encode("utf-8", "backslashreplace")[:400] + b"\n")
        return frame

    def close(self) -> None:
        super().close()
        if not self._is_changing_host:
            residents.store = None
            self._residents.close()

    def let_go(self, worker: WorkerState, seconds: float) -> None:
        """Keep nothing of the host's: no channel, strategy, class, folder, segment or file."""
        self._is_changing_host, context = True, worker.context
        try:
            worker.close()
        finally:
            self._is_changing_host, worker.context = False, context
        self._residents.leave(seconds)
        open_files.flush_open_files()
        worker.registry_copy.update(describe(self._first_table, worker.host))
        worker.table()
        self._sources.note_other_modules()
        scopes.forget_host()
        classes.forget_originals()
        let_go_of_peers()
        signals.survive(0)
        os.chdir(os.sep)

    def wait_for_host(self) -> dict[str, Any]:
        """The request of a program that this worker is fit for. If none comes, raise `HostGone`."""
        try:
            link.send(self._keeper, {"idle": True})
            request = link.receive(self._keeper)
            if request["do"] == "adopt":
                link.send(self._keeper, {"checks": True})  # so that a slow disk is not taken for a freeze
                if request["directory"] is not None:
                    with contextlib.suppress(OSError):
                        os.chdir(request["directory"])
                inputs = self._watch.of_imports.rows
                if (change := self._sources.change() or change_in(inputs)) is None:
                    about = {"has": self._residents.factories(), "inputs": inputs}
                    link.send(self._keeper, {"fits": True, "names": [*self._watch.names], **about})
                    return request
                link.send(self._keeper, {"stale": change})
        except link.BROKEN:  # the keeper was killed, so nobody else will end this worker and its children
            os.killpg(0, signal.SIGKILL)
        raise HostGone

    def begin(self, worker: WorkerState, request: dict[str, Any]) -> None:
        HostConnection.__init__(self, Channel(socket.socket(fileno=request["descriptors"][0])))
        for name, value in request["variables"].items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})
        signals.survive(request["signals"])
        importlib.invalidate_caches()
        forget_warnings()
        with warnings.catch_warnings():  # which makes Python forget the warnings that it has shown
            pass
        watch_idle()
        self._is_unannounced, obstacle = True, reach.obstacle(request["landmark"])
        worker.host = worker.host._replace(memory_obstacle=obstacle)
        self.send(self._hello._replace(memory_obstacle=obstacle))


def change_host(worker: WorkerState, frame: Frame) -> None:
    """Take a `Leave`. This returns when the next host has been greeted."""
    connection = worker.connection
    assert isinstance(connection, LastingConnection)
    connection.let_go(worker, frame.message.seconds)
    connection.begin(worker, connection.wait_for_host())

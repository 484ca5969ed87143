"""The worker's loop: take a call, run it, answer it.

- Every call gets exactly one of Result, Failed and Canceled, whatever the function raises.
- A call's arguments are dropped before it is answered, so the host finds their segments free again.
"""

from __future__ import annotations

import contextlib
import logging
import sys
from collections.abc import Sequence
from typing import Any, Callable

from wetlands_transfer.code import scopes
from wetlands_transfer.engine import forward_warnings, watch_temporary_folders
from wetlands_transfer.system import signals

from .. import hooks
from ..exceptions import ProtocolError
from ..loading import load
from ..wire.protocol import Call, Canceled, Failed, Frame, Hello, Log, Message, Released, Result, Strategies
from . import event_loop
from .host_connection import HostConnection, HostGone
from .running_task import Packed, RunningTask
from .state import WorkerState

_PLAIN_RESULT = Result(needs_release=False)


class Runner:
    """A worker's loop.

    Args:
        label: The environment, as errors name it.
        announce: Is told each call whose output differs in name or level. None for a worker on a thread.
    """

    def __init__(
        self, connection: HostConnection, label: str, announce: Callable[[Call], None] | None
    ) -> None:
        self.worker = WorkerState(connection, label, is_process=announce is not None)
        self._announce = announce
        self._announced = ("", False)

    def serve(self, hello: Hello) -> None:
        worker = self.worker
        worker.host = worker.host._replace(memory_obstacle=hello.memory_obstacle)
        hooks.prepare_worker()
        if worker.is_process:
            forward_warnings(self._warn)
            watch_temporary_folders()
        try:
            worker.connection.send(hello)
            while (frame := worker.connection.next_order()) is not None:
                if type(frame.message) is Call:
                    worker.context.copy().run(self._answer, frame.message, frame)
                elif type(frame.message) is Strategies:
                    worker.host = worker.host._replace(python=(*frame.message.python,))  # type: ignore[arg-type]
                    if worker.is_process:
                        worker.registry_copy.update(frame.blobs[0])
                else:
                    load(frame.message.taker)(worker, frame)
                del frame
        except HostGone as gone:
            if isinstance(gone.__cause__, ProtocolError):
                print(f"The worker stops, because {gone.__cause__}.", file=sys.stderr)
        finally:
            worker.close()
            event_loop.close()

    def _warn(self, topic: str, text: str) -> None:
        if (task := self.worker.task) is not None:
            task.send(Log(logging.WARNING, text, topic))

    def _answer(self, call: Call, frame: Frame) -> None:
        connection = self.worker.connection
        task = self.worker.task = RunningTask(self.worker, frame.task, call)
        answer: Message
        needs_release = False
        try:
            try:
                self._settle_in(call)
                blobs = _run_attached(task, frame.blobs) if call.attachments else _run(task, frame.blobs)
                needs_release = task.result.needs_release
                answer = (
                    Result(True, task.result.handles.cleanup_can_wait()) if needs_release else _PLAIN_RESULT
                )
            except HostGone:
                raise
            except BaseException as error:
                errors, blobs = task.describe(error)
                answer = Failed(errors)
            task.report_files()
            task.close()
            if task.is_canceled:
                answer, blobs = Canceled(), []
            needs_release = needs_release and type(answer) is Result
            if not needs_release:
                task.result.release()
            connection.send(answer, frame.task, blobs)
            confirm = needs_release and connection.wait_for_release()
        finally:
            self.worker.task, task.find, task.steps = None, None, []  # which may refer to the task
            if not task.result.is_released:
                task.result.release()
        if confirm:
            connection.send(Released(), frame.task)

    def _settle_in(self, call: Call) -> None:
        if self._announce is not None:
            scopes.begin(call.scope)
            signals.survive(call.signals)
            self.worker.enter_directory(call.directory)
            if self._announced != (call.name, call.debug):
                self._announced = (call.name, call.debug)
                self._announce(call)


def _run_attached(task: RunningTask, blobs: Sequence[Any]) -> Sequence[Any]:
    attachments = task.call.attachments or ()
    at = own = len(blobs) - sum([count for _, _, count in attachments])
    with contextlib.ExitStack() as stack:
        for name, options, count in attachments:
            manager, at = load(name)(task, options, blobs[at : at + count]), at + count
            if manager is not None:
                stack.enter_context(manager)
        return _run(task, blobs[:own])


def _run(task: RunningTask, blobs: Sequence[Any]) -> Sequence[Any]:
    """Do the call, and pack its result."""
    name = task.call.result_transfer
    result = load(task.call.kind)(task, blobs) if task.call.kind else task.invoke(*task.open(blobs))
    task.check_result(result)
    if type(result) is Packed:
        return result.blobs
    result = task.result.detach(result, name)
    return [] if task.is_canceled else task.result.pack([result], ["result"], [name])

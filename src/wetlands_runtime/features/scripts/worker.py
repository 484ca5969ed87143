"""Run a script, in the worker."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ...worker import targets
from ...worker.running_task import RunningTask


def run(task: RunningTask, blobs: Sequence[Any]) -> None:
    """The call's function is the name to run the file under, and its values are the program's arguments."""
    call = task.call
    task.settle("", call.directory)
    task.invoke(lambda *words: targets.run_script(call.module, call.function, words), task.unpack(blobs))

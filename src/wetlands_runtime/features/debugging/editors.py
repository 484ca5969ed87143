"""Tell the host while an editor's debugger holds the worker, so that no timeout counts that time.

VS Code's debugpy and PyCharm are both built on pydevd. It has no call for this, so a thread that pydevd
leaves running looks at the state that it keeps on each thread.
"""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
import time
from typing import Any

from ...worker.host_connection import HostGone
from ...worker.state import current_worker
from .messages import HeldByEditor

_LOOK_SECONDS = 0.05
_SUSPENDED = 2  # pydevd's STATE_SUSPEND


def is_attached() -> bool:
    """A notebook's kernel imports pydevd even if nobody debugs."""
    return getattr(sys.modules.get("pydevd"), "get_global_debugger", lambda: None)() is not None


@functools.lru_cache(maxsize=None)
def watch() -> None:
    """Start the thread, once."""
    thread: Any = threading.Thread(target=_report_changes, name="wetlands-editor", daemon=True)
    thread.pydev_do_not_trace = thread.is_pydev_daemon_thread = True
    thread.start()


def _report_changes() -> None:
    held = 0  # the id of the task that the host takes to be held
    with contextlib.suppress(HostGone):
        while True:
            time.sleep(_LOOK_SECONDS)
            held = _report(held)


def _report(held: int) -> int:
    worker = current_worker()
    task = None if worker is None else worker.task
    if task is None:
        return 0
    states = (getattr(each, "additional_info", None) for each in threading.enumerate())
    is_held = any(getattr(state, "pydev_state", None) == _SUSPENDED for state in states)
    if is_held != (held == task.id):
        task.send(HeldByEditor(is_held))
    return int(task.id) if is_held else 0

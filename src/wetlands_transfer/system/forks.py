"""Notice `os.fork`, which Windows does not have."""

from __future__ import annotations

import os
import sys
from typing import Callable


def at_fork(**hooks: Callable[[], object]) -> None:
    """Take the keywords of `os.register_at_fork`."""
    if sys.platform != "win32":
        os.register_at_fork(**hooks)


def _note_new_pid() -> None:
    global pid
    pid = os.getpid()


pid = os.getpid()
"""This process's id, for paths on which a system call is too slow. Read it as `forks.pid`."""
at_fork(after_in_child=_note_new_pid)

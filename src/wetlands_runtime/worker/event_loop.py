"""A worker's one event loop. Locks, queues and connections that a module keeps are tied to their loop."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections.abc import Coroutine
from typing import Any

_state = threading.local()  # a worker may be one of the host's threads


def run(coroutine: Coroutine[Any, Any, Any]) -> Any:
    """Run a coroutine to its end. Tasks that it leaves behind go on during the next one."""
    import asyncio

    pid, loop = getattr(_state, "made", (None, None))
    if loop is None or loop.is_closed() or pid != os.getpid():
        loop = _new_loop(is_first=loop is None)
        _state.made = os.getpid(), loop
    asyncio.set_event_loop(loop)  # a function that calls asyncio.run unsets it
    return loop.run_until_complete(coroutine)


def _new_loop(*, is_first: bool) -> Any:
    import asyncio

    if is_first and sys.version_info < (3, 10):  # there, a module's locks take their loop as it is imported
        with contextlib.suppress(RuntimeError):
            if not asyncio.get_event_loop().is_closed():
                return asyncio.get_event_loop()
    return asyncio.new_event_loop()


def close() -> None:
    """Cancel what is left, and close this thread's loop if it has one."""
    _, loop = vars(_state).pop("made", (None, None))
    if loop is not None and not loop.is_closed():
        import asyncio

        with contextlib.closing(loop):
            tasks = asyncio.all_tasks(loop)
            for task in tasks:
                task.cancel()
            if tasks:
                loop.run_until_complete(asyncio.wait(tasks, timeout=1))
            loop.run_until_complete(loop.shutdown_asyncgens())

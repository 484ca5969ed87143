"""What `breakpoint()`, `pdb.set_trace()` and a post-mortem do in a worker.

pdb is imported only once the host has said that somebody is there, so its import counts towards no timeout.
"""

from __future__ import annotations

import functools
import os
import sys
import threading
import traceback as tracebacks
from types import TracebackType
from typing import TYPE_CHECKING, Any

from wetlands_transfer.engine import warn_once

from ...worker.running_task import RunningTask
from ...worker.state import current_worker
from . import editors
from .frames import users_part
from .messages import INTERRUPTED, NOBODY
from .remote_prompt import Dismissal, RemotePrompt

if TYPE_CHECKING:
    from .debugger import WorkerPdb

# Values of PYTHONBREAKPOINT that name a debugger for a terminal, which a worker lacks.
_FOR_TERMINALS = ("", "pdb", "ipdb", "pudb", "IPython")

_threads = threading.local()


class DebuggerQuit(RuntimeError):
    """The error of a call that the user has ended at the debugger's prompt."""


class _Session:
    """One thread's stops during one task."""

    def __init__(self, task: RunningTask) -> None:
        self.prompt = RemotePrompt(task)
        self.has_nobody = False

    def may_stop(self) -> bool:
        """Not inside a command at the prompt, nor in the cleanup of a task that is being canceled."""
        return not (self.has_nobody or self.prompt.is_open or self.prompt.task.is_asked_to_stop())

    @functools.cached_property
    def debugger(self) -> WorkerPdb:
        return self.new_debugger()

    def new_debugger(self) -> WorkerPdb:
        from .debugger import WorkerPdb

        return WorkerPdb(self.prompt, self.dismiss)

    def dismiss(self, reason: str | None) -> None:
        task = self.prompt.task
        if reason == NOBODY:
            self.has_nobody = True
            return
        if reason is None:  # and not only now, since a stream would take the error for one of its cleanup
            task.on_error = lambda _: setattr(task, "is_canceled", True)
        how = "canceled" if reason is None else "ended with Ctrl-C" if reason == INTERRUPTED else "quit"
        # The function may catch the error, or this may be one of its threads. Its result is void anyway.
        text = f"{task.call.name} was {how} in the debugger, at a breakpoint. Type c there to let it finish."
        task.pending_error = DebuggerQuit(text)
        raise DebuggerQuit(text) from None


def choose(name: str, original: Any) -> Any:
    """What to call in the place of `sys.breakpointhook`, `pdb.set_trace` or `pdb.post_mortem`."""
    if current_worker() is None:
        return original
    if name == "breakpointhook":
        chosen = os.environ.get("PYTHONBREAKPOINT", "").partition(".")[0]
        if editors.is_attached():
            return original
        if chosen not in _FOR_TERMINALS:
            return sys.__breakpointhook__
    return _post_mortem if name == "post_mortem" else _set_trace


def attach(task: RunningTask, *_: object) -> None:
    """For `launch(post_mortem=True)`."""
    task.on_error = _examine_error


def _session() -> _Session | None:
    worker = current_worker()
    task = None if worker is None else worker.task
    if task is None or not task.is_open or task.connection.is_forked:
        return None
    session: _Session | None = getattr(_threads, "session", None)
    if session is None or session.prompt.task is not task:
        session = _threads.session = _Session(task)
    return session


def _set_trace(*_: object, header: str | None = None, **__: object) -> None:
    frame, session = sys._getframe(1), _session()
    if session is None:
        place = f"line {frame.f_lineno} of {frame.f_code.co_filename}"
        text = f"The breakpoint at {place} was passed over: it is in a child process, or its call has ended."
        return _warn_on_stderr(text)
    if not session.may_stop() or not users_part([frame.f_code.co_filename], str):
        return None
    try:
        session.prompt.open(frame.f_code, frame.f_lineno)
    except Dismissal as dismissal:
        session.prompt.close()
        return session.dismiss(dismissal.args[0])
    if header is not None:
        session.prompt.write(f"{header}\n")
    return session.debugger.set_trace(frame)


@functools.lru_cache(maxsize=None)
def _warn_on_stderr(text: str) -> None:
    """Once. Without a task there is no other way to the host."""
    print(text, file=sys.stderr)


def _post_mortem(t: Any = None) -> None:
    traceback = sys.exc_info()[2] if t is None else getattr(t, "__traceback__", t)
    if traceback is None:
        raise ValueError("pdb.post_mortem needs a traceback, or an exception that is being handled.")
    _examine(traceback, "")


def _examine_error(error: BaseException) -> None:
    if isinstance(error, Exception) and not isinstance(error, DebuggerQuit) and error.__traceback__:
        try:
            _examine(error.__traceback__, "".join(tracebacks.format_exception_only(type(error), error)))
        except Exception as failure:  # it must not take the place of the call's own error
            warn_once(repr(failure), f"post_mortem: the debugger failed with {failure!r}.")


def _examine(traceback: TracebackType, header: str) -> None:
    session = _session()
    stack = users_part(tracebacks.walk_tb(traceback), lambda each: each[0].f_code.co_filename)
    if session is None or not stack or not session.may_stop() or session.prompt.task.is_canceled:
        return
    try:
        session.prompt.open(stack[-1][0].f_code, stack[-1][1], is_post_mortem=True)
        session.prompt.write(header)
        session.new_debugger().examine(traceback)
    except Dismissal as dismissal:
        session.has_nobody = dismissal.args[0] == NOBODY
    finally:
        session.prompt.close()

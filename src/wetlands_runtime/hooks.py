"""The features that every environment has, though no call asks for them. Each is loaded when it is needed.

The kernel calls this module, so that it need not name them.
"""

from __future__ import annotations

import contextlib
import faulthandler
import functools
import os
import signal
import sys
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from .loading import load

_DEBUGGING = f"{__package__}.features.debugging"

# Has a worker write its stacks. Libraries take real-time signals from the bottom of their range.
if sys.platform == "linux":
    STACK_SIGNAL: int = signal.SIGRTMAX - 3
else:
    STACK_SIGNAL: int = getattr(signal, "SIGINFO", 0)


def prepare_process(stderr: int) -> None:
    """For a worker's process, which has neither a terminal nor a thread that listens to the host."""
    sys.meta_path.insert(0, _DebuggerFinder())
    if "pdb" in sys.modules:
        _redirect_pdb(sys.modules["pdb"])
    if "pydevd" in sys.modules:
        load(f"{_DEBUGGING}.editors:watch")()
    if sys.platform == "win32":
        load(f"{__package__}.logs.stack_event:listen")(stderr)
    elif STACK_SIGNAL:
        # faulthandler needs no GIL. The handler in Python runs after it, unless native code is stuck.
        signal.signal(STACK_SIGNAL, lambda *_: load(f"{_DEBUGGING}.stacks:write_coroutines")(stderr))
        faulthandler.register(STACK_SIGNAL, stderr, chain=True)


def prepare_worker() -> None:
    """For every worker, also one on a thread of the host's."""
    if type(sys.breakpointhook) is not _Redirection:
        sys.breakpointhook = _Redirection("breakpointhook", sys.breakpointhook)


def explain_timeout(error: Any, worker: Any) -> None:
    """Add to the error where the function is, before its worker is killed."""
    with contextlib.suppress(Exception):  # nothing may keep it from being killed
        load(f"{_DEBUGGING}.stacks:add_to_error")(error, worker)


class _Redirection:
    """A stand-in for a function that opens a debugger."""

    def __init__(self, name: str, original: Any) -> None:
        functools.update_wrapper(self, original, updated=())
        self._name, self._original = name, original

    @property
    def __call__(self) -> Any:
        """A property leaves no frame of ours on the stack, so each debugger finds the user's frame."""
        return load(f"{_DEBUGGING}.worker:choose")(self._name, self._original)


class _DebuggerFinder:
    """A finder that notices when a debugger is imported. To import pdb beforehand would slow every start."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if name == "pydevd":
            load(f"{_DEBUGGING}.editors:watch")()
        spec = PathFinder.find_spec(name) if name == "pdb" else None
        if spec is None or spec.origin != os.path.join(os.path.dirname(os.__file__), "pdb.py"):
            return None
        spec.loader = _PdbLoader(name, spec.origin)
        return spec


class _PdbLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _redirect_pdb(module)


def _redirect_pdb(module: ModuleType) -> None:
    for name in ("set_trace", "post_mortem"):
        if hasattr(module, name):
            setattr(module, name, _Redirection(name, getattr(module, name)))

"""The launch option `persistent`: check it, and see whether it can work here. Any system may import this."""

from __future__ import annotations

import math
import sys
import threading
import types
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wetlands_transfer.engine import warn_once

from ...calls.options import CallOptions
from ...launcher import Launcher
from ...pool.options import is_duration
from ...processes import hosts
from ...provision.opening import default_root

DEFAULT_SECONDS = 1800.0
_POOL_CLASS = f"{__package__}.pool:PersistentPool"


@dataclass(frozen=True)
class Persistence:
    """How long a launch's workers wait for the next program, and under which root."""

    seconds: float
    root: Path

    def attach(self, options: CallOptions) -> None:
        if (check := getattr(options.pool, "first_call", None)) is not None and check.slots:
            options.attach(check)


def persistence(value: Any, name: str, root: Path | None, arguments: dict[str, Any]) -> Persistence:
    """The feature for `persistent=value`. If it can work, its pool is added to the other `arguments`."""
    if value is not True and not (is_duration(value) and math.isfinite(value)):
        raise ValueError(
            f"launch: persistent is {value!r}. It must be True, False, or the seconds that the workers "
            "are to wait for the next program."
        )
    feature = Persistence(DEFAULT_SECONDS if value is True else float(value), root or default_root())
    if (cause := _obstacle_in(arguments) or obstacle(feature.root)) is None:
        arguments["pool_class"] = _POOL_CLASS
    else:
        text = f"The workers of environment {name!r} are not persistent, because {cause}."
        warn_once(text, text)
    return feature


def detach(launcher: Launcher) -> None:
    pool = launcher.pool
    if pool is not None and not any(isinstance(each, Persistence) for each in pool.options.features):
        raise RuntimeError(
            f"detach: the workers of {pool.label} are not persistent, so no program could adopt them. "
            "Launch them with persistent=True, or stop them with exit()."
        )
    with launcher.stopping_after("detach", may_stay=True):
        pass


def obstacle(root: Path) -> str | None:
    """Why this program cannot leave or adopt workers, if it cannot."""
    if sys.platform == "win32":
        return "on Windows a worker cannot outlive its program"
    from . import waiting

    if hosts.is_frozen():
        return "a frozen program's files may go when it ends"
    if _is_debugged():
        return "this program runs under a debugger, which could not follow a worker that it did not start"
    return waiting.obstacle(waiting.folder_in(root))


def _obstacle_in(arguments: dict[str, Any]) -> str | None:
    if arguments["cluster"] is not None:
        return "they run on a cluster"
    return "they are threads of this program (in_process)" if arguments["in_process"] else None


def _is_debugged() -> bool:
    """Notebooks import debugpy whether or not they debug, and coverage traces as a debugger does."""
    tracer: Any = sys.gettrace()
    owner = getattr(tracer, "__module__", None) or type(tracer).__module__
    if tracer is not None and not owner.startswith("coverage"):
        return True
    if "pydevd" in sys.modules:
        from ..debugging.editors import is_attached

        if is_attached():
            return True
    if sys.version_info >= (3, 12) and sys.monitoring.get_tool(sys.monitoring.DEBUGGER_ID):
        return True
    # After `continue` with no breakpoint, pdb traces nothing, but it still runs the program.
    frame: types.FrameType | None = sys._current_frames().get(threading.main_thread().ident or 0)
    while frame is not None and frame.f_globals.get("__name__") != "bdb":
        frame = frame.f_back
    return frame is not None

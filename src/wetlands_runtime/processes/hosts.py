"""What kind of program the host is, where that matters to starting a process."""

from __future__ import annotations

import os
import sys

_PATCHED_MODULES = ("threading", "thread", "socket", "select", "subprocess")


def is_frozen() -> bool:
    """Whether the host is a packaged application. Running its `sys.executable` would start it again."""
    return bool(getattr(sys, "frozen", False))


def own_python() -> str | None:
    """The host's interpreter, or None if it is frozen or embedded in another program."""
    # On Windows a venv's python.exe only starts the real one, as a child.
    python: str = getattr(sys, "_base_executable", "") if sys.platform == "win32" else sys.executable
    return python if python and is_interpreter(python) and os.path.exists(python) else None


def is_interpreter(executable: str) -> bool:
    """Whether the host's executable is Python itself. A link to Python may have any name."""
    names = (os.path.basename(path).lower() for path in (executable, os.path.realpath(executable)))
    return not is_frozen() and any(name.startswith(("python", "pypy", "platform-python")) for name in names)


def refuse_green_threads() -> None:
    """Our threads wait in system calls, so as greenlets they would stop the whole program for ever."""
    for library, module, question in (
        ("gevent", "gevent.monkey", "is_module_patched"),
        ("eventlet", "eventlet.patcher", "is_monkey_patched"),
    ):
        is_patched = getattr(sys.modules.get(module), question, None)
        if is_patched is not None and any(map(is_patched, _PATCHED_MODULES)):
            raise RuntimeError(
                f"{library} has monkey-patched this program, and workers need real threads and sockets. "
                "Launch them from a process that is not patched (in Gunicorn or Celery, a threads pool)."
            )

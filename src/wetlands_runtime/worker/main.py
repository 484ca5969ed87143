"""Set up a worker process, and tell the host what it has."""

from __future__ import annotations

import faulthandler
import importlib.util
import io
import os
import socket
import sys
from typing import Any

from wetlands_transfer import registry
from wetlands_transfer.engine import reach, skip_plugins

from .. import hooks
from ..loading import load
from ..logs.marks import PID_MARK, TARGET_MARK
from ..logs.records import RecordSender
from ..wire.channel import Channel
from ..wire.protocol import Call, Hello
from .host_connection import HostConnection
from .runner import Runner

CONNECTION_VARIABLE = "WETLANDS_CONNECTION"  # may name a subclass of HostConnection, as "module:class"
_LIBRARIES = ("numpy", "zarr", "tifffile", "imageio", "PIL")


def main(settings: dict[str, Any]) -> None:
    # So that a crash leaves its Python stack on standard error. The C stack would push it out of the error.
    options: dict[str, Any] = {"c_stack": False} if sys.version_info >= (3, 14) else {}
    faulthandler.enable(**options)
    for output in (sys.stdout, sys.stderr):
        if isinstance(output, io.TextIOWrapper):
            output.reconfigure(encoding="utf-8", errors="backslashreplace")
    _undo_inherited_settings()
    pipes = [os.dup(1), os.dup(2)]  # a task may point the originals elsewhere
    hooks.prepare_process(pipes[1])

    records = RecordSender(pipes[1])

    def announce(call: Call) -> None:
        records.show_debug(call.debug)
        for pipe in pipes:
            os.write(pipe, TARGET_MARK + call.name.encode("utf-8", "backslashreplace")[:400] + b"\n")

    skip_plugins(registry)
    greeting = hello()._replace(memory_obstacle=reach.obstacle(settings["landmark"]))
    kind = load(name) if (name := os.environ.pop(CONNECTION_VARIABLE, None)) else HostConnection
    connection = kind(Channel(_connect(settings["channel"])))
    Runner(connection, settings["label"], announce).serve(greeting)


def _undo_inherited_settings() -> None:
    """What the host chose for itself would change how a task behaves."""
    if sys.platform == "win32":
        import ctypes

        ctypes.windll.kernel32.SetDllDirectoryW(None)  # a frozen host's own libraries


def _connect(descriptor: int) -> socket.socket:
    if sys.platform == "win32":
        os.write(1, f"\n{PID_MARK}{os.getpid()}\n".encode())
        return socket.fromshare(sys.stdin.buffer.read())
    return socket.socket(fileno=descriptor)


def hello() -> Hello:
    """Describe this interpreter, without importing any of its libraries."""
    found = {name: _origin(name) for name in _LIBRARIES}
    numpy, zarr = (_installed_version(name, found[name]) for name in ("numpy", "zarr"))
    lacks = [name for name, origin in found.items() if origin is None]
    return Hello(os.getpid(), list(sys.version_info[:3]), numpy, lacks, zarr)


def _origin(name: str) -> str | None:
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    return None if spec is None else spec.origin


def _installed_version(name: str, origin: str | None) -> str | None:
    if origin is None:
        return None
    try:
        entries = os.listdir(os.path.dirname(os.path.dirname(origin)))
    except OSError:
        entries = []
    stems = (os.path.splitext(entry)[0] for entry in entries if entry.endswith(".dist-info"))
    return next((stem.partition("-")[2] for stem in stems if stem.startswith(f"{name}-")), "unknown")

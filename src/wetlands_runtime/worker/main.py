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
from wetlands_transfer.engine import skip_plugins

from ..wire.channel import Channel
from ..wire.protocol import Hello
from .host_connection import HostConnection
from .relayed import RELAYED_VARIABLE, RelayedConnection
from .runner import Runner

# Written to standard output and error, so that the host knows whose lines follow.
TARGET_MARK = b"\0wetlands\0"
_LIBRARIES = ("numpy", "zarr", "tifffile", "imageio", "PIL")


def main(settings: dict[str, Any]) -> None:
    faulthandler.enable()  # so that a crash leaves its Python stack on standard error
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    pipes = [os.dup(1), os.dup(2)]  # a task may point the originals elsewhere

    def announce(target: str) -> None:
        for pipe in pipes:
            os.write(pipe, TARGET_MARK + target.encode("utf-8", "backslashreplace")[:400] + b"\n")

    skip_plugins(registry)
    kind = RelayedConnection if os.environ.pop(RELAYED_VARIABLE, None) else HostConnection
    connection = kind(Channel(socket.socket(fileno=settings["channel"])))
    Runner(connection, settings["label"], announce).serve(hello())


def hello() -> Hello:
    """Describe this interpreter, without importing any of its libraries."""
    found = {name: _origin(name) for name in _LIBRARIES}
    numpy = found["numpy"] and _installed_version("numpy", found["numpy"])
    lacks = [name for name, origin in found.items() if origin is None]
    return Hello(os.getpid(), list(sys.version_info[:3]), numpy, lacks)


def _origin(name: str) -> str | None:
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    return None if spec is None else spec.origin


def _installed_version(name: str, origin: str) -> str:
    try:
        entries = os.listdir(os.path.dirname(os.path.dirname(origin)))
    except OSError:
        entries = []
    stems = (os.path.splitext(entry)[0] for entry in entries if entry.endswith(".dist-info"))
    return next((stem.partition("-")[2] for stem in stems if stem.startswith(f"{name}-")), "unknown")

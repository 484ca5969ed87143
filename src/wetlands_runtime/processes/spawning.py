"""Start an interpreter as a worker, with one end of a private channel. This is where systems differ."""

from __future__ import annotations

import contextlib
import json
import os
import site
import socket
import subprocess
import sys
from collections.abc import Iterable
from typing import Any

import cloudpickle

import wetlands_transfer
from wetlands_transfer.engine import descriptors, reach
from wetlands_transfer.system import signals

from ..worker import boot
from . import hosts

if sys.platform == "win32":
    from .windows_job import CREATE_SUSPENDED

_Ends = tuple[socket.socket, socket.socket]

# Out of the terminal's reach: Ctrl-C is for the host, which then decides what its workers do.
DETACHED: dict[str, Any]
if sys.platform == "win32":
    DETACHED = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
else:
    DETACHED = {"start_new_session": True}


def socket_pair() -> tuple[socket.socket, socket.socket]:
    hosts.refuse_green_threads()
    descriptors.fill_standard_streams()
    ours, theirs = socket.socketpair()
    if sys.platform == "win32":
        # There the pair comes from a short-lived loopback listener, which a stranger could reach first.
        secret = os.urandom(32)
        try:
            for end in (ours, theirs):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                end.settimeout(5)
            theirs.sendall(secret)
            if ours.recv(len(secret)) != secret:
                raise ConnectionError("another program connected to the worker's channel")
            theirs.settimeout(None)
        except BaseException:
            ours.close()
            theirs.close()
            raise
    return ours, theirs


def worker_command(
    python: str, variables: dict[str, str], label: str, ends: _Ends, is_host: bool
) -> tuple[list[str], dict[str, str]]:
    """The command and the variables that start a worker for the second of the `ends`."""
    if python == sys.executable and not hosts.is_interpreter(python):
        raise RuntimeError(
            "a frozen program, or one that embeds Python, has no Python of its own to run workers in. "
            "Create or load an environment, or launch with in_process=True"
        )
    ours, theirs = ends
    settings = {
        "channel": theirs.fileno(),
        "label": label,
        "packages": package_folders(),
        "extra_path": hosts_extra_path() if is_host else [],
        "landmark": reach.landmark(ours.fileno()),
        "signals": signals.handled(),
    }
    if sys.platform == "win32":
        # With its own hidden console, which pythonw.exe would lack, a worker's children open none either.
        with_console = os.path.join(os.path.dirname(python), "python.exe")
        if os.path.basename(python).lower() == "pythonw.exe" and os.path.exists(with_console):
            python = with_console
    # -s: no user site. -u: unbuffered output, for native code too.
    command = [python, "-s", "-u", source_of(boot.__file__)]
    return command, {**variables, boot.SETTINGS_VARIABLE: json.dumps(settings)}


def spawn(
    python: str, variables: dict[str, str], label: str, ends: _Ends, is_host: bool
) -> subprocess.Popen[bytes]:
    """Start a worker. On Windows it is suspended, and needs `hand_over` too."""
    command, variables = worker_command(python, variables, label, ends, is_host)
    options: dict[str, Any]
    if sys.platform == "win32":
        options = {"stdin": subprocess.PIPE, "creationflags": DETACHED["creationflags"] | CREATE_SUSPENDED}
    else:
        options = {"stdin": subprocess.DEVNULL, "pass_fds": [ends[1].fileno()], **DETACHED}
    pipe = subprocess.PIPE
    with signals.held_back():
        return subprocess.Popen(command, env=variables, stdout=pipe, stderr=pipe, bufsize=0, **options)


if sys.platform == "win32":

    def hand_over(theirs: socket.socket, pid: int, process: subprocess.Popen[bytes]) -> None:
        """Give the worker its socket, which on Windows must be duplicated for it and not inherited.

        `pid` is what the worker says it is: a venv's python.exe runs the interpreter as a child.
        """
        assert process.stdin is not None
        with contextlib.suppress(OSError), process.stdin:  # if it has died, its reaper will say so
            process.stdin.write(theirs.share(pid))


def package_folders() -> dict[str, str]:
    """The folder that holds each package that another interpreter loads from the host."""
    return {
        "wetlands_transfer": _folder_of(wetlands_transfer.__file__),
        "wetlands_runtime": _folder_of(os.path.dirname(boot.__file__)),
        "cloudpickle": _folder_of(cloudpickle.__file__),
    }


def source_of(module_file: str) -> str:
    """The script for another interpreter to run. In a frozen program, `__file__` may name bytecode."""
    path = os.path.splitext(module_file)[0] + ".py"
    if not os.path.isfile(path):
        raise FileNotFoundError(
            f"{path} is missing. A packaged program must have wetlands_runtime, wetlands_transfer, "
            "cloudpickle and psutil as source files, outside any archive"
        )
    return path


def absolute(folders: Iterable[object]) -> list[str]:
    """The folders' full paths. A relative one has none if the working directory has been deleted."""
    found = []
    for folder in folders:
        if isinstance(folder, str) and folder:
            with contextlib.suppress(FileNotFoundError):
                found.append(os.path.abspath(folder))
    return found


def _folder_of(inside_package: str) -> str:
    return os.path.dirname(os.path.dirname(os.path.abspath(inside_package)))


def hosts_extra_path() -> list[str]:
    """The host's own interpreter may keep its packages in these. They come last, so they shadow nothing."""
    named = absolute(os.environ.get("PYTHONPATH", "").split(os.pathsep))
    return [folder for folder in (*named, site.getusersitepackages()) if folder in sys.path]

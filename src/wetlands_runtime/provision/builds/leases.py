"""Who is using a build, so that a rebuild or a removal does not pull it from under them.

A lease is an empty file beside the build, named for the build, a process and its machine. It costs
no descriptor and needs no release: it is void once its process is gone.
"""

from __future__ import annotations

import contextlib
import os
import re
import time
from pathlib import Path

from wetlands_transfer.engine import machine

_NAME = re.compile(
    r"(?P<build>build-[0-9a-f]{8})\.(?P<pid>\d+)\.(?P<machine>[0-9a-f]{8})\.[0-9a-f]{8}\.lease"
)
# A process on another machine that shares the disk cannot be looked up, so its lease expires instead.
_FOREIGN_SECONDS = 30 * 24 * 3600
# How far a file server's clock, or a corrected one, may be from the clock that dates processes.
_CLOCK_SLACK_SECONDS = 60


def take(build: Path, pid: int) -> Path:
    lease = build.with_name(f"{build.name}.{pid}.{_machine()}.{os.urandom(4).hex()}.lease")
    with contextlib.suppress(OSError):  # environments on a read-only disk can still be used
        lease.touch()
    return lease


def drop(lease: Path) -> None:
    """End a lease of this process. A forked child leaves its parent's alone."""
    if lease.name.split(".")[1] == str(os.getpid()):
        with contextlib.suppress(OSError):
            lease.unlink()


def holders(folder: Path) -> dict[str, set[int]]:
    """The processes that use each build in `folder`. Void leases are removed on the way."""
    found: dict[str, set[int]] = {}
    for lease in folder.glob("*.lease"):
        if match := _NAME.fullmatch(lease.name):
            with contextlib.suppress(OSError):
                if _is_live(int(match["pid"]), match["machine"], lease.stat().st_mtime):
                    found.setdefault(match["build"], set()).add(int(match["pid"]))
                else:
                    lease.unlink()
    return found


def _is_live(pid: int, machine: str, taken: float) -> bool:
    if machine != _machine():
        return time.time() - taken < _FOREIGN_SECONDS
    if pid == os.getpid():
        return True
    import psutil

    try:
        process = psutil.Process(pid)
        # A process younger than the lease has only inherited the number.
        is_holder = process.create_time() <= taken + _CLOCK_SLACK_SECONDS
        return is_holder and process.status() != psutil.STATUS_ZOMBIE
    except (psutil.AccessDenied, SystemError):  # psutil raises the second on macOS
        return True
    except psutil.NoSuchProcess:
        return False


def _machine() -> str:
    import zlib

    namespace = ""
    with contextlib.suppress(OSError):  # containers can share a host name and not their process numbers
        namespace = os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(os.fsencode(machine.name() + namespace)):08x}"

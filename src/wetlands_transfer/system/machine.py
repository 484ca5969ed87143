"""What tells this machine from others that see the same network folder."""

from __future__ import annotations

import ctypes
import os
import socket
import sys


def name() -> str:
    """A name that lasts. It is the host name, except on macOS, where each network may change that."""
    if sys.platform == "darwin":
        uuid, timeout = ctypes.create_string_buffer(16), (ctypes.c_long * 2)(5, 0)
        read_uuid = getattr(ctypes.CDLL(None), "gethostuuid", None)
        if read_uuid is not None and read_uuid(uuid, timeout) == 0:
            return uuid.raw.hex()
    return socket.gethostname()


def kernel() -> str:
    """What all processes that see each other's file locks have in common, in any container, until a restart.

    Where the system has no such thing, it is `name`.
    """
    try:
        with open("/proc/sys/kernel/random/boot_id", "rb") as file:
            return os.fsdecode(file.read())
    except OSError:
        return name()

"""Messages between a keeper and its host or its worker. Each is a JSON object, and may bring descriptors."""

from __future__ import annotations

import array
import contextlib
import json
import os
import socket
import struct
import sys
from collections.abc import Sequence
from typing import Any

from wetlands_transfer.system.descriptors import fill_standard_streams

assert sys.platform != "win32"

DESCRIPTOR_VARIABLE = "WETLANDS_KEEPER_LINK"  # tells a worker which descriptor leads to its keeper
BROKEN = (EOFError, OSError, ValueError)  # what a link raises if the other side is gone, silent or garbled

_LENGTH = struct.Struct("<I")
_MAX_BYTES = 16 << 20
_MAX_DESCRIPTORS = 4
_SO_NOSIGPIPE, _SOL_LOCAL, _LOCAL_PEERCRED, _XUCRED_BYTES = 0x1022, 0, 1, 76  # of macOS
_NO_SIGNAL = int(getattr(socket, "MSG_NOSIGNAL", 0))
_CLOSE_ON_EXEC = int(getattr(socket, "MSG_CMSG_CLOEXEC", 0))


def new_socket(seconds: float | None) -> socket.socket:
    fill_standard_streams()
    return prepared(socket.socket(socket.AF_UNIX), seconds)


def prepared(link: socket.socket, seconds: float | None) -> socket.socket:
    """The same socket, which now waits so long at most, and is not inherited."""
    link.settimeout(seconds)
    link.set_inheritable(False)
    if sys.platform == "darwin":
        with contextlib.suppress(OSError):
            link.setsockopt(socket.SOL_SOCKET, _SO_NOSIGPIPE, 1)
    return link


def is_same_user(link: socket.socket) -> bool:
    """Whether the system says that the other side is this user. Ask before reading anything from it."""
    try:
        if hasattr(socket, "SO_PEERCRED"):
            credentials = link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        else:
            credentials = link.getsockopt(_SOL_LOCAL, _LOCAL_PEERCRED, _XUCRED_BYTES)
    except OSError:
        return False
    user: int = struct.unpack_from("II", credentials)[1]  # it follows a process id, or on macOS a version
    return user == os.geteuid()


def send(link: socket.socket, message: dict[str, Any], descriptors: Sequence[int] = ()) -> None:
    body = json.dumps(message).encode()
    data = _LENGTH.pack(len(body)) + body
    rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", descriptors))] if descriptors else []
    if rest := data[link.sendmsg([data], rights, _NO_SIGNAL) :]:
        link.sendall(rest, _NO_SIGNAL)


def receive(link: socket.socket) -> dict[str, Any]:
    """The next message. The caller owns the descriptors that it lists under "descriptors"."""
    descriptors = array.array("i")
    try:
        (length,) = _LENGTH.unpack(_read(link, _LENGTH.size, descriptors))
        message = json.loads(_read(link, length, descriptors)) if length <= _MAX_BYTES else None
        if not isinstance(message, dict):
            raise ValueError("it is no message of a keeper's")
    except BaseException:
        for descriptor in descriptors:
            os.close(descriptor)
        raise
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    return {**message, "descriptors": [*descriptors]}


def _read(link: socket.socket, size: int, descriptors: array.array[int]) -> bytes:
    data, room = b"", socket.CMSG_SPACE(_MAX_DESCRIPTORS * descriptors.itemsize)
    while len(data) < size:
        piece, extras, _, _ = link.recvmsg(size - len(data), room, _CLOSE_ON_EXEC)
        for level, kind, numbers in extras:
            if (level, kind) == (socket.SOL_SOCKET, socket.SCM_RIGHTS):
                descriptors.frombytes(numbers[: len(numbers) - len(numbers) % descriptors.itemsize])
        if not piece:
            raise EOFError
        data += piece
    return data

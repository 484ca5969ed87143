"""The two pipes beside a *run*: a job of many items that keeps them as separate as single calls.

- The host fills one pipe with a token for each item but the first. The worker takes a token before each of
  those items, and the host may take the rest at any time. Each token that the host gets is an item, counted
  from the end, that will never start there. That needs nothing of the worker, which may be holding the GIL.
- The worker writes each result to the other pipe before it begins the next item. So after a crash, the tokens
  left and the results written tell which item was running.

The worker opens both through /proc, so this is for Linux. A worker that cannot does only the first item.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import sys
from typing import Any

from wetlands_transfer.engine import PROTOCOL

from .batch import SMALL_BYTES

IS_SUPPORTED = sys.platform == "linux"
MAX_ITEMS = 4096  # no pipe is too small for so many tokens
_NO_WAIT = getattr(os, "O_NONBLOCK", 0)


class HostPipes:
    """The ends that the host reads.

    Attributes:
        address: How a worker finds them.
    """

    def __init__(self, items: int) -> None:
        self._ends: list[int] = []
        self._rest = b""
        try:
            for content in (bytes(items - 1), b""):
                ours, theirs = os.pipe()
                self._ends.append(ours)
                try:
                    if sys.platform != "win32":
                        os.set_blocking(ours, False)
                    os.write(theirs, content)
                finally:
                    os.close(theirs)
            self.address = [
                [f"/proc/{os.getpid()}/fd/{end}", *_identity(os.fstat(end))] for end in self._ends
            ]
        except BaseException:
            self.close()
            raise

    def take_tokens(self) -> int:
        return len(_read(self._ends[0]))

    def take_entries(self) -> list[Any]:
        """The results that have been written since the last time."""
        data, at, entries = self._rest + _read(self._ends[1]), 0, []
        size, loads = len(data), pickle.loads
        while at + 1 < size and (stop := at + 2 + data[at] + 256 * data[at + 1]) <= size:
            entries.append(loads(data[at + 2 : stop]))
            at = stop
        self._rest = data[at:]
        return entries

    def close(self) -> None:
        while self._ends:
            os.close(self._ends.pop())


class WorkerPipes:
    """The worker's own descriptors of them. It has none if it cannot reach them."""

    def __init__(self, address: list[Any]) -> None:
        self._ends: list[int] = []
        try:
            for (path, *identity), mode in zip(address, (os.O_RDONLY, os.O_WRONLY)):
                if _identity(os.stat(path)) != identity:  # in a container, that process id is another's
                    raise FileNotFoundError(path)
                self._ends.append(os.open(path, mode | _NO_WAIT))
        except OSError:
            self.close()

    def take_token(self) -> bool:
        try:
            return bool(os.read(self._ends[0], 1))
        except OSError:
            return False

    def write(self, entry: Any) -> bool:
        """Say whether the entry has gone, which it does whole or not at all."""
        data = pickle.dumps(entry, PROTOCOL)
        try:
            is_possible = self._ends and len(data) <= SMALL_BYTES
            return bool(is_possible and os.write(self._ends[1], len(data).to_bytes(2, "little") + data))
        except OSError:  # the pipe is full
            return False

    def close(self) -> None:
        while self._ends:
            with contextlib.suppress(OSError):
                os.close(self._ends.pop())


def _identity(status: os.stat_result) -> list[int]:
    return [status.st_dev, status.st_ino]


def _read(end: int) -> bytes:
    data = b""
    with contextlib.suppress(BlockingIOError):
        while piece := os.read(end, 1 << 16):
            data += piece
    return data

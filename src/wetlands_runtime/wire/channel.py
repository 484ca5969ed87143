"""Frames over a connected socket. Any thread may send; one thread at a time receives."""

from __future__ import annotations

import contextlib
import io
import mmap
import os
import select
import socket
import sys
import threading
import time
import weakref
from typing import Any, Sequence

from wetlands_transfer import NoSpaceError
from wetlands_transfer.engine import check_room, forks, limits

from ..exceptions import ProtocolError
from . import protocol
from .protocol import Call, Frame, Message, Step

SMALL_BYTES = 1 << 16
# A host may have restored SIGPIPE's default action, which would end it when a worker dies.
_NO_SIGNAL = getattr(socket, "MSG_NOSIGNAL", 0)
_open: weakref.WeakSet[Channel] = weakref.WeakSet()


class Channel:
    """One end of a connection.

    Attributes:
        unread: After the end of the stream, whether the other side went without reading all that we sent.
    """

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(None)  # whatever the program's default is
        connection.set_inheritable(False)
        self.unread = False
        self.closed = False
        self._socket = connection
        self._send_lock = threading.Lock()
        self._buffer = b""
        self._at = 0
        if sys.platform != "win32":
            self._poll = select.poll()  # select cannot take high descriptor numbers
            self._poll.register(connection, select.POLLIN)
        _open.add(self)

    def send(self, message: Message, task: int = 0, blobs: Sequence[Any] = ()) -> None:
        """Raise OSError if the other side has gone."""
        head, total = protocol.encode(message, task, blobs)
        with self._send_lock:
            try:
                if total < SMALL_BYTES:
                    self._socket.sendall(b"".join((head, *blobs)), _NO_SIGNAL)
                else:
                    self._send_large(head, blobs)
            except BaseException as error:
                self.unread = self.unread or isinstance(error, ConnectionError)
                self.shut(socket.SHUT_WR)  # after half a frame, nothing more could be understood
                raise

    def send_unless_busy(self, message: Message) -> None:
        """Send if that needs no waiting for another sender, who may be stuck. Ignore a closed channel."""
        if self._send_lock.acquire(timeout=0.1):
            try:
                with contextlib.suppress(OSError):
                    flags = _NO_SIGNAL | getattr(socket, "MSG_DONTWAIT", 0)
                    self._socket.send(protocol.encode(message)[0], flags)
            finally:
                self._send_lock.release()

    def receive(self) -> Frame:
        """Raise EOFError if the other side has gone, and ProtocolError if it makes no sense."""
        if self._at == len(self._buffer):
            try:
                self._buffer, self._at = self._socket.recv(SMALL_BYTES), 0
            except ConnectionError:
                self.unread = True
                raise EOFError from None
            if not self._buffer:
                raise EOFError
        header = protocol.decode_header(self._read(protocol.HEADER_BYTES))
        stop = self._at + 8 * header.blob_count + header.control_bytes + header.blob_bytes
        if stop <= len(self._buffer):  # it is all here
            body, self._at = io.BytesIO(self._buffer[self._at : stop]), stop
            return protocol.decode(header, body.read)
        if header.blob_bytes > 2 * limits.total_memory():
            raise ProtocolError(f"a frame of {header.blob_bytes:,} bytes cannot fit in this machine's memory")
        try:
            check_room(header.blob_bytes)
        except NoSpaceError as error:
            message = protocol.decode_without_blobs(header, self._read)
            place = "the arguments" if isinstance(message, (Call, Step)) else "the result"
            blobs = _Skipped(header.blob_count, f"Cannot receive {place}: {error}")
            return Frame(message, header.task, blobs)
        return protocol.decode(header, self._read)

    def is_readable(self, spin_until: float = 0.0) -> bool:
        """Whether a frame, or the end of the stream, has begun to arrive.

        Until `spin_until` on the monotonic clock, keep looking, but let anyone else have the core.
        """
        if self._at < len(self._buffer):
            return True
        if sys.platform == "win32":
            return bool(select.select([self._socket], [], [], 0)[0])
        while not self._poll.poll(0):
            if time.monotonic() > spin_until:
                return False
            os.sched_yield()
        return True

    def shut(self, how: int = socket.SHUT_RDWR) -> None:
        """Wake whoever is blocked on the channel. What has arrived can still be received."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(how)

    def close(self) -> None:
        self.closed = True
        self.shut()
        with self._send_lock:  # a sender must not be left with a descriptor number that gets reused
            self._socket.close()

    def _send_large(self, head: bytes, blobs: Sequence[Any]) -> None:
        """Join small blobs, to save system calls, and send each large one from where it lies."""
        small = [head]
        for piece in blobs:
            if len(piece) < SMALL_BYTES:
                small.append(piece)
            else:
                self._socket.sendall(b"".join(small), _NO_SIGNAL)
                small.clear()
                self._socket.sendall(piece, _NO_SIGNAL)
        if small:
            self._socket.sendall(b"".join(small), _NO_SIGNAL)

    def _read(self, size: int) -> Any:
        """The next `size` bytes, or fewer at the end. A large read goes straight into a new buffer."""
        data = self._buffer[self._at : self._at + size]
        self._at += len(data)
        if len(data) == size:
            return data
        try:
            if size >= SMALL_BYTES:
                return self._read_large(data, size)
            while len(data) < size:
                self._buffer, self._at = self._socket.recv(SMALL_BYTES), 0
                if not self._buffer:
                    break
                self._at = min(size - len(data), len(self._buffer))
                data += self._buffer[: self._at]
        except ConnectionError:
            self.unread = True
        return data

    def _read_large(self, start: bytes, size: int) -> Any:
        view = memoryview(_allocate(size))
        done = len(start)
        view[:done] = start
        while done < size:
            count = self._socket.recv_into(view[done:], min(size - done, 1 << 30))
            if not count:
                return view[:done]
            done += count
        return view.obj


class _Skipped(Sequence[Any]):
    """Blobs that there was no room for. Whoever opens them gets the error, so only their task fails."""

    def __init__(self, count: int, cause: str) -> None:
        self._count = count
        self._cause = cause

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, at: Any) -> Any:
        raise NoSpaceError(self._cause)


def _allocate(size: int) -> Any:
    """A writable buffer. A large one costs memory only as it fills, so a false length does no harm."""
    if size < 1 << 22:
        return bytearray(size)
    if sys.platform == "win32":
        return mmap.mmap(-1, size)
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


def _close_parents_channels() -> None:
    for channel in list(_open):
        channel._send_lock = threading.Lock()
        channel._socket.close()  # not `shut`, which would act on the parent's end too


forks.at_fork(after_in_child=_close_parents_channels)

"""Frames over a connected socket. Any thread may send; one thread at a time receives.

Only Linux says reliably that a peer died with data unread, and lets a socket be shut for reading without
losing what has arrived. macOS reports a plain end, and Windows a reset whatever was read. So there the
host keeps the worker's end open too, and looks into it when the worker has died.
"""

from __future__ import annotations

import contextlib
import errno
import io
import mmap
import os
import select
import socket
import sys
import threading
import time
import weakref
from typing import Any, Callable, Sequence

from wetlands_transfer import NoSpaceError
from wetlands_transfer.engine import check_room, forks, limits, locks

from ..exceptions import ProtocolError
from . import protocol
from .outbox import Outbox
from .protocol import Frame, Message

SMALL_BYTES = 1 << 16
_PIECE_BYTES = 1 << 30  # macOS refuses to send more than INT_MAX at once
_BUFFER_BYTES = 1 << 18  # about Linux's default, where macOS has 8 KiB
_SURE_BYTES = 2048  # any system's socket takes so much at once, if it says that it is writable
_LOOK_SECONDS = 0.25
_SPIN_SECONDS, _QUICK_SECONDS = 0.00025, 0.001
_SO_NOSIGPIPE, _MADV_HUGEPAGE = 0x1022, 14  # of macOS and of Linux; many builds of Python lack the names
# A host may have restored SIGPIPE's default action, which would end it when a worker dies.
_NO_SIGNAL = int(getattr(socket, "MSG_NOSIGNAL", 0)) if sys.platform == "linux" else 0
_AT_ONCE = _NO_SIGNAL | int(getattr(socket, "MSG_DONTWAIT", 0))
_spinning = threading.Lock()  # several threads at it would only fight for the GIL
_open: weakref.WeakSet[Channel] = weakref.WeakSet()


class Channel:
    """One end of a connection.

    Attributes:
        may_spin: Whether `receive` may keep a core awake for a moment, if it is `in_haste`.
        has_ended: Whether a read has met the channel's end.
        fault: Why a send failed, if that was not the other side's doing.
        unread: After the channel's end, whether the other side went without reading all that we sent.
    """

    def __init__(self, connection: socket.socket, far_end: socket.socket | None = None) -> None:
        """Take over the sockets. Whoever gives the `far_end` calls `hang_up` when its user has died."""
        _configure(connection)
        self._far_end = far_end
        self._is_shut = False
        self.may_spin = True
        self._is_quick = False  # whether the last frame came soon
        self.has_ended = False
        self.fault: ProtocolError | None = None
        self.unread = False
        self._socket = connection
        self._send_lock = locks.Lock()
        self._outbox: Outbox | None = None
        self._buffer = b""
        self._at = 0
        self._readable = _watch(connection)
        _open.add(self)

    def send_in_background(self) -> None:
        """Make `send` never wait, as the host needs. A blob must then stay unchanged until it is sent."""
        self._outbox = Outbox(self._write)

    def send(self, message: Message, task: int = 0, blobs: Sequence[Any] = ()) -> None:
        """Raise OSError if the other side is known to have gone."""
        head, total = protocol.encode(message, task, blobs)
        pieces = [b"".join((head, *blobs))] if total < SMALL_BYTES else [head, *blobs]
        with self._send_lock:
            try:
                if self._outbox is None:
                    is_small = len(pieces) == 1
                    return self._socket.sendall(pieces[0], _NO_SIGNAL) if is_small else self._write(pieces)
                if len(pieces) == 1 and not self._outbox.frames:
                    pieces[0] = pieces[0][self._send_at_once(pieces[0]) :]
                if pieces[0]:
                    self._outbox.put(pieces)
            except BaseException as error:
                self._give_up(error)
                raise

    def receive(self, *, in_haste: bool = True) -> Frame:
        """Raise EOFError if the other side has gone, and ProtocolError if it makes no sense."""
        if self._at == len(self._buffer):
            asked = time.monotonic()
            if self._is_quick and in_haste:
                self._spin(asked + _SPIN_SECONDS)
            self._refill()
            self._is_quick = self.may_spin and time.monotonic() - asked < _QUICK_SECONDS
            if not self._buffer:
                raise self.fault or EOFError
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
            place = "the arguments" if self._outbox is None else "the result"
            blobs = _Skipped(header.blob_count, f"Cannot receive {place}: {error}")
            return Frame(message, header.task, blobs)
        return protocol.decode(header, self._read)

    def is_readable(self) -> bool:
        """Whether a frame, or the channel's end, has begun to arrive."""
        return self._at < len(self._buffer) or bool(self._readable(0))

    def shut(self) -> None:
        """Wake whoever is blocked on the channel. What has arrived can still be received."""
        self._is_shut = True
        _shut(self._socket, socket.SHUT_RDWR if sys.platform == "linux" else socket.SHUT_WR)

    def hang_up(self) -> None:
        """End the channel for a peer that has died, even if its children hold its socket."""
        far_end, self._far_end = self._far_end, None
        if far_end is not None:
            with far_end:
                _shut(self._socket, socket.SHUT_WR)  # first, so that a send either fails or is seen here
                with contextlib.suppress(OSError):
                    if _watch(far_end)(0) and far_end.recv(1, socket.MSG_PEEK):
                        self.unread = True
                _shut(far_end, socket.SHUT_WR)
        self.shut()

    def close(self) -> None:
        self.hang_up()
        with self._send_lock:  # a sender must not be left with a descriptor number that gets reused
            if self._outbox is not None:
                self._outbox.close()
            self._socket.close()

    def _spin(self, until: float) -> None:
        """Poll for a moment, since waking up is much of a small call's time. Each turn yields the core."""
        if sys.platform != "win32" and _spinning.acquire(blocking=False):
            try:
                while not self._readable(0) and time.monotonic() < until:
                    os.sched_yield()
            finally:
                _spinning.release()

    def _send_at_once(self, data: bytes) -> int:
        """Send what needs no waiting, and say how many bytes that was."""
        if sys.platform != "linux":  # the others do not heed MSG_DONTWAIT
            is_sure = len(data) <= _SURE_BYTES and self._socket.fileno() >= 0
            return self._socket.send(data) if is_sure and _watch(self._socket, writing=True)(0) else 0
        try:
            return self._socket.send(data, _AT_ONCE)
        except BlockingIOError:
            return 0

    def _write(self, pieces: Sequence[Any]) -> None:
        """Join small pieces, to save system calls, and send each large piece from where it lies."""
        small: list[Any] = []
        try:
            for piece in pieces:
                if len(piece) < SMALL_BYTES and len(small) < _PIECE_BYTES // SMALL_BYTES:
                    small.append(piece)
                    continue
                self._socket.sendall(b"".join(small), _NO_SIGNAL)
                small.clear()
                with memoryview(piece) as view:
                    self._write_large(view)
            if small:
                self._socket.sendall(b"".join(small), _NO_SIGNAL)
        except BaseException as error:
            self._give_up(error)
            raise

    def _write_large(self, view: memoryview) -> None:
        at = 0
        while at < len(view):
            try:
                at += self._socket.send(view[at : at + _PIECE_BYTES], _NO_SIGNAL)
            except OSError as error:
                if error.errno != errno.EFAULT:  # the system calls no fault handler that brings pages in
                    raise
                at += self._socket.send(bytes(view[at : at + _BUFFER_BYTES]), _NO_SIGNAL)

    def _give_up(self, error: BaseException) -> None:
        """A send has failed. After half a frame, nothing more could be understood."""
        self.unread = self.unread or isinstance(error, ConnectionError)
        if isinstance(error, OSError) and error.errno in (errno.ENOBUFS, errno.ENOMEM):
            # There is no trying again: the error hides how much has gone.
            self.fault = ProtocolError(f"the system had no memory for a message ({error.strerror})")
        _shut(self._socket, socket.SHUT_WR)

    def _read(self, size: int) -> Any:
        """The next `size` bytes, or fewer at the end. A large read goes straight into a new buffer."""
        data = self._buffer[self._at : self._at + size]
        self._at += len(data)
        if len(data) == size:
            return data
        if size >= SMALL_BYTES:
            return self._read_large(data, size)
        while len(data) < size and self._refill():
            self._at = min(size - len(data), len(self._buffer))
            data += self._buffer[: self._at]
        return data

    def _read_large(self, start: bytes, size: int) -> Any:
        view = memoryview(_allocate(size))
        done = len(start)
        view[:done] = start
        while done < size:
            count = self._take(self._socket.recv_into, view[done : done + _PIECE_BYTES])
            if not count:
                self.has_ended = True
                return view[:done]
            done += count
        return view.obj

    def _refill(self) -> bytes:
        self._buffer, self._at = self._take(self._socket.recv, SMALL_BYTES) or b"", 0
        self.has_ended = not self._buffer
        return self._buffer

    def _take(self, receive: Callable[[Any], Any], argument: Any) -> Any:
        """Wait for data, and read it with a method of the socket. At the channel's end, nothing is read."""
        if sys.platform != "linux":
            while not self._readable(0 if self._is_shut else _LOOK_SECONDS):
                if self._is_shut and not self._readable(0):
                    return None
        try:
            return receive(argument)
        except ConnectionError:
            self.unread = self.unread or sys.platform == "linux"
            return None


class _Skipped(Sequence[Any]):
    """The blobs that there was no room for. Whoever opens them gets the error, so only their task fails."""

    def __init__(self, count: int, cause: str) -> None:
        self._count = count
        self._cause = cause

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, at: Any) -> Any:
        raise NoSpaceError(self._cause)


def _configure(connection: socket.socket) -> None:
    connection.settimeout(None)  # whatever the program's default is
    connection.set_inheritable(False)
    if sys.platform == "darwin":
        options = {_SO_NOSIGPIPE: 1, socket.SO_SNDBUF: _BUFFER_BYTES, socket.SO_RCVBUF: _BUFFER_BYTES}
        for option, value in options.items():
            with contextlib.suppress(OSError):
                connection.setsockopt(socket.SOL_SOCKET, option, value)


def _watch(connection: socket.socket, *, writing: bool = False) -> Callable[[float], object]:
    """A function that waits some seconds at most, and says whether the socket is ready."""
    if sys.platform != "win32" and hasattr(select, "poll"):  # select cannot take high descriptor numbers
        poll = select.poll()
        poll.register(connection, select.POLLOUT if writing else select.POLLIN)
        return lambda seconds: poll.poll(1000 * seconds)
    readers, writers = ([], [connection]) if writing else ([connection], [])
    return lambda seconds: connection.fileno() < 0 or any(select.select(readers, writers, [], seconds))


def _shut(connection: socket.socket, how: int) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(how)


def _allocate(size: int) -> Any:
    """A writable buffer. It costs memory only as it fills, so a false length does no harm."""
    if size < 1 << 22:
        return bytearray(size)
    if sys.platform == "win32":
        return mmap.mmap(-1, size)
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            memory.madvise(_MADV_HUGEPAGE)
    return memory


def _close_parents_channels() -> None:
    global _spinning
    _spinning = threading.Lock()
    for channel in list(_open):
        channel._send_lock = locks.Lock()
        channel._socket.close()  # not `shut`, which would act on the parent's end too
        if channel._far_end is not None:
            channel._far_end.close()


forks.at_fork(after_in_child=_close_parents_channels)

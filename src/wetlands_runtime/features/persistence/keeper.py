"""The parent of one persistent worker. It belongs to no program, and this file is its script.

A worker cannot do these things for itself, since it may crash, or be stuck in code that holds the GIL:

- The keeper tells the host how the worker ended, which only a parent can know.
- It owns the worker's output pipes. It lends them to each host, and empties them between hosts.
- It kills the worker if a host goes without having told it to wait.
- It listens while the worker waits, and stops listening before it answers a host. So there is one at a time.
- It ends the worker and its descendants on time, and then itself.

It imports all that it needs at the start, because those files may have gone by the end.
"""

from __future__ import annotations

import os
import sys

# ruff: noqa: E402 - what is imported below does not exist on Windows
assert sys.platform != "win32"

if __name__ == "__main__":
    if os.fork():  # so that it is no child of the first host, which would have to reap it
        os._exit(0)
    sys.path += sys.argv[2:]

import contextlib
import select
import signal
import socket
import subprocess
import time
from typing import Any

from wetlands_runtime.features.persistence import link, waiting
from wetlands_runtime.processes.process_tree import ProcessTree
from wetlands_transfer.system import scratch

_MESSAGE_SECONDS = 2.0  # for the rest of a message that has begun to come
_EXIT_SECONDS = 3.0  # for the worker's exit hooks
_LOOK_SECONDS = 60.0  # timers stand still while the machine sleeps, so the clock is read too
_MAX_CALLERS = 64
_DRAINED_READS = 64


class Keeper:
    """A worker's process, and the way to it."""

    def __init__(self, order: dict[str, Any]) -> None:
        self._signals, alarm = os.pipe()
        os.set_blocking(alarm, False)
        self._link, theirs = socket.socketpair()
        link.prepared(self._link, _MESSAGE_SECONDS)
        self._mark = f"WETLANDS_WORKER_{os.urandom(8).hex().upper()}_KEPT_"
        variables = {**order["variables"], self._mark: "1", link.DESCRIPTOR_VARIABLE: str(theirs.fileno())}
        signal.signal(signal.SIGCHLD, lambda *_: None)
        with theirs:
            self._process = subprocess.Popen(
                order["command"],
                env=variables,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                pass_fds=[order["channel"], theirs.fileno()],
                start_new_session=True,
            )
        self._tree = ProcessTree(self._process.pid, self._mark)
        os.close(order["channel"])
        os.chdir(os.sep)
        self._pipes = [pipe.fileno() for pipe in (self._process.stdout, self._process.stderr) if pipe]
        for pipe in self._pipes:
            os.set_blocking(pipe, False)
        # Every other signal stays blocked, so that one which is sent to a whole job leaves it to clean up.
        signal.signal(signal.SIGTERM, lambda *_: None)
        signal.set_wakeup_fd(alarm, warn_on_full_buffer=False)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, (signal.SIGCHLD, signal.SIGTERM))
        self._note: dict[str, Any] = {}  # from the last host, for the next
        self._last_words: list[socket.socket] = []  # links that stay open until this process ends

    def run(self, first: socket.socket) -> None:
        host: socket.socket | None = first
        try:
            self._introduce(first, {})
            import psutil  # while the worker starts

            self._started = [psutil.Process(pid).create_time() for pid in (self._process.pid, os.getpid())]
            while host is not None and (terms := self._serve(host)) is not None:
                host = self._wait(host, terms)
        finally:
            if not self._has_ended():
                self._tree.kill()
            self._tree.clear()
            code = self._process.wait()
            scratch.sweep()
            if host is not None:
                _tell(host, {"code": code})

    def _introduce(self, host: socket.socket, news: dict[str, Any]) -> None:
        about = {"pid": self._process.pid, "keeper": os.getpid(), "mark": self._mark, "note": self._note}
        _tell(host, {**news, **about}, self._pipes)

    def _serve(self, host: socket.socket) -> dict[str, Any] | None:
        """Stand between a host and the worker. Return the terms on which it is to wait, if it is."""
        sources = [host.fileno(), self._link.fileno(), self._signals]
        while not self._has_ended():
            ready = _readable(sources, None)
            if self._signals in ready:
                os.read(self._signals, 256)
            if host.fileno() in ready:
                return _hear(host) or None
            if self._link.fileno() in ready:
                news = _hear(self._link)
                if not news:
                    sources.remove(self._link.fileno())
                elif "fits" in news:
                    self._introduce(host, news)
                else:
                    _tell(host, news)
                    if "stale" in news:
                        self._ask_to_end()
                        break
        return None

    def _wait(self, last: socket.socket, terms: dict[str, Any]) -> socket.socket | None:
        """Wait for the next host, and return its link. If there is none, have the worker end."""
        self._note, now = terms["note"], time.time()
        record = waiting.WaitingWorker(
            **terms["record"],
            pid=self._process.pid,
            started=self._started[0],
            keeper=os.getpid(),
            keeper_started=self._started[1],
            mark=self._mark,
            since=now,
            until=now + terms["seconds"],
        )
        try:
            listener, path = waiting.publish(terms["folder"], record)
        except OSError as error:
            _tell(last, {"error": str(error)})
            self._last_words.append(last)
            self._ask_to_end()
            return None
        try:
            with last:
                _tell(last, {"waits": True})
            caller, request = self._listen(listener, record.until)
        finally:
            listener.close()
            waiting.remove(path)
        if caller is not None and request.get("do") == "adopt":
            self._drain()
            _tell(self._link, request, request["descriptors"])
            for descriptor in request["descriptors"]:
                os.close(descriptor)
            return caller
        if caller is not None:
            _tell(caller, {"stops": True})
            self._last_words.append(caller)
        self._ask_to_end()
        return None

    def _listen(self, listener: socket.socket, until: float) -> tuple[socket.socket | None, dict[str, Any]]:
        """The first of this user's programs to ask for anything. One that says nothing delays no other."""
        callers: dict[int, socket.socket] = {}
        deadline = time.monotonic() + until - time.time()
        pipes = self._pipes
        try:
            while (
                left := min(until - time.time(), deadline - time.monotonic())
            ) > 0 and not self._has_ended():
                ready = _readable(
                    [listener.fileno(), self._signals, *pipes, *callers], min(left, _LOOK_SECONDS)
                )
                if self._signals in ready and signal.SIGTERM in os.read(self._signals, 256):
                    break
                pipes = self._drain()
                for caller in [callers.pop(number) for number in [*callers] if number in ready]:
                    if request := _hear(caller):
                        return caller, request
                    caller.close()
                if listener.fileno() in ready:
                    _accept(listener, callers)
            return None, {}
        finally:
            for caller in callers.values():
                caller.close()

    def _drain(self) -> list[int]:
        """Throw away what the worker has printed for nobody. Return the pipes that have not ended."""
        still_open = []
        for pipe in self._pipes:
            with contextlib.suppress(BlockingIOError):
                if not all(os.read(pipe, 1 << 16) for _ in range(_DRAINED_READS)):
                    continue
            still_open.append(pipe)
        return still_open

    def _ask_to_end(self) -> None:
        """Give a worker that has no host a while to end as a program does."""
        _tell(self._link, {"do": "end"})
        deadline = time.monotonic() + _EXIT_SECONDS
        while not self._has_ended() and (left := deadline - time.monotonic()) > 0:
            if self._signals in _readable([self._signals, *self._drain()], left):
                os.read(self._signals, 256)

    def _has_ended(self) -> bool:
        if sys.platform == "linux":  # as a zombie it keeps its session's id, until the session is cleared
            return os.waitid(os.P_PID, self._process.pid, os.WEXITED | os.WNOWAIT | os.WNOHANG) is not None
        return self._process.poll() is not None


def _accept(listener: socket.socket, callers: dict[int, socket.socket]) -> None:
    with contextlib.suppress(OSError):
        caller = link.prepared(listener.accept()[0], _MESSAGE_SECONDS)
        if not link.is_same_user(caller):
            return caller.close()
        callers[caller.fileno()] = caller
        if len(callers) > _MAX_CALLERS:
            callers.pop(next(iter(callers))).close()


def _readable(descriptors: list[int], seconds: float | None) -> list[int]:
    poll = select.poll()
    for descriptor in descriptors:
        poll.register(descriptor, select.POLLIN)
    return [descriptor for descriptor, _ in poll.poll(None if seconds is None else 1000 * seconds)]


def _tell(other: socket.socket, message: dict[str, Any], descriptors: Any = ()) -> None:
    with contextlib.suppress(OSError):  # the next read shows that it has gone
        link.send(other, message, descriptors)


def _hear(other: socket.socket) -> dict[str, Any]:
    try:
        return link.receive(other)
    except link.BROKEN:
        return {}


def _keep(descriptor: int) -> None:
    host = link.prepared(socket.socket(fileno=descriptor), None)
    order = link.receive(host)
    host.settimeout(_MESSAGE_SECONDS)
    try:
        keeper = Keeper(order)
    except (OSError, ValueError) as error:
        return _tell(host, {"error": str(error)})
    keeper.run(host)
    os._exit(0)  # before the links close, so that their end means that nothing is left


if __name__ == "__main__":
    _keep(int(sys.argv[1]))

"""Survive a signal that a job scheduler sends to every process of a job, as a warning for the host.

- A worker always ignores the signals that mean only what a program makes of them, such as SIGUSR1. A host
  that does not handle them dies, and its workers too.
- It survives the others for as long as the host handles them, as each call tells it.
- What it ignores, its children ignore too. But `terminate()` and `alarm()` have to end them, so for those
  signals the worker has a handler that does nothing, and its children do not.
- A handler that a task's own code has set is left alone.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found] # without `signal`'s enums, which take microseconds each
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from .forks import at_fork

if sys.platform == "win32":
    _ENDING_CHILDREN: tuple[int, ...] = ()
    _AS_THE_HOST: tuple[int, ...] = ()
else:
    _ALWAYS: tuple[int, ...] = (signal.SIGUSR1, signal.SIGUSR2)
    if sys.platform == "linux":
        _ALWAYS += (signal.SIGPWR, *range(signal.SIGRTMIN, signal.SIGRTMAX + 1))
    _ENDING_CHILDREN = (signal.SIGTERM, signal.SIGINT, signal.SIGALRM)
    _AS_THE_HOST = (*_ENDING_CHILDREN, signal.SIGHUP, signal.SIGQUIT, signal.SIGXCPU)
    _ALL = tuple(signal.valid_signals() - {signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL})

# For each signal, the handler that it had and the one that we set.
_surviving: dict[int, tuple[Any, Any]] = {}
_current = 0
_forking = threading.local()


def handled() -> int:
    """The signals that this process handles or ignores, with a bit for each."""
    bits = 0
    for number in _AS_THE_HOST:
        handler = _signal.getsignal(number)
        if handler != _signal.SIG_DFL and handler is not signal.default_int_handler:
            bits |= 1 << number
    return bits


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    """A block in which a new process starts with signals blocked, so that none kills it as it starts."""
    if sys.platform == "win32":
        yield
    else:
        before = signal.pthread_sigmask(signal.SIG_BLOCK, ())
        try:
            signal.pthread_sigmask(signal.SIG_BLOCK, _ALL)
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def start_worker(bits: int) -> None:
    """Set a new worker's signals, and let in those that were held back."""
    if sys.platform != "win32":
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if ignored, every subprocess would seem to succeed
        for number in _ALWAYS:
            signal.signal(number, signal.SIG_IGN)
        survive(bits)
        at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_forked_child)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())


def survive(bits: int) -> None:
    """On the main thread: survive the signals in the host's `handled`, and no longer the others."""
    global _current
    if bits == _current:
        return
    _current = bits
    for number in _AS_THE_HOST:
        if not bits >> number & 1:
            _restore(number)
        elif (before := signal.getsignal(number)) in (signal.SIG_DFL, signal.default_int_handler):
            ours = _do_nothing if number in _ENDING_CHILDREN else signal.SIG_IGN
            _surviving[number] = before, ours
            signal.signal(number, ours)
            if sys.platform != "win32":
                signal.siginterrupt(number, False)  # native code may not expect a system call to be cut short


def _do_nothing(number: int, frame: object) -> None:
    pass


def _restore(number: int) -> None:
    before, ours = _surviving.pop(number, (None, None))
    if ours is not None and signal.getsignal(number) == ours:
        signal.signal(number, before)


def _before_fork() -> None:
    """A child may be terminated before it has had the time to give up our handler."""
    if sys.platform != "win32" and _surviving:
        _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _ENDING_CHILDREN)


def _after_fork() -> None:
    if sys.platform != "win32" and (mask := vars(_forking).pop("mask", None)) is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _in_forked_child() -> None:
    for number in _ENDING_CHILDREN:
        _restore(number)
    _after_fork()

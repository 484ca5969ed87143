"""Run something on a thread of its own, where running it in place could block, deadlock or be cut short."""

from __future__ import annotations

import functools
import queue
import threading
from typing import Any, Callable

from wetlands_transfer.system import limits

# Waits are cut into slices, between which Windows notices Ctrl-C.
WAIT_SLICE = 0.1

# While a debugger's prompt is open, it has an entry here. That is called for a Ctrl-C which ends a wait.
interrupt_takers: list[Callable[[], object]] = []


class _Thread(threading.Thread):
    """A thread that keeps no program from ending, and that belongs to no notebook cell.

    ipykernel 6 patches the standard `run`, to show all of a thread's output under the cell that started it.
    """

    def __init__(self, name: str, work: Callable[[], object]) -> None:
        super().__init__(name=f"wetlands-{name}", daemon=True)
        self._work = [work]

    def run(self) -> None:
        self._work.pop()()


def start(name: str, function: Callable[..., object], *args: Any) -> threading.Thread:
    limits.spare_addresses_for_threads()
    thread = _Thread(name, functools.partial(function, *args))
    thread.start()
    return thread


def run_soon(name: str, function: Callable[..., object], *args: Any) -> None:
    """Like `start`, but in place when no thread can be had, as at interpreter exit."""
    try:
        start(name, function, *args)
    except RuntimeError:
        function(*args)


def on_main_thread() -> bool:
    """Only the main thread gets Ctrl-C."""
    return threading.get_ident() == threading.main_thread().ident


def hand_over_interrupt() -> bool:
    """Give a Ctrl-C to its taker, so that the wait may go on. False if it has none."""
    try:
        take = interrupt_takers.pop()
    except IndexError:
        return False
    take()
    return True


def run_whole(function: Callable[..., object], *args: Any) -> None:
    """Call a function and wait for it. Ctrl-C can end the wait, but never leaves the work half done."""
    if not on_main_thread():
        function(*args)
        return
    done, errors = Latch(), []

    def run() -> None:
        try:
            function(*args)
        except BaseException as error:
            errors.append(error)
        done.set()

    run_soon("whole", run)
    while not done.wait(WAIT_SLICE):
        pass
    if errors:
        raise errors.pop()


# Ctrl-C inside the Python code of threading's Event and Condition can leave their lock held for ever. So
# a caller's thread waits only on these two, which no interrupt can harm.


class Latch:
    """A flag that is set once, with a value."""

    def __init__(self) -> None:
        self.is_set = False
        self.value: Any = None
        self._callbacks: list[Callable[[], object]] = []
        self._gate = threading.Lock()
        self._gate.acquire()

    def set(self, value: Any = None) -> None:
        self.value, self.is_set = value, True
        try:
            self._call_back()
        finally:
            self._open()

    def wait(self, seconds: float) -> bool:
        try:
            if not self.is_set and self._gate.acquire(timeout=seconds):
                self._open()
        except KeyboardInterrupt:
            if not hand_over_interrupt():
                raise
        return self.is_set

    def when_set(self, callback: Callable[[], object]) -> None:
        """Have a quick function called once: now, or on the thread that sets the latch."""
        self._callbacks.append(callback)
        if self.is_set:
            self._call_back()

    def _call_back(self) -> None:
        while self._callbacks:
            try:
                callback = self._callbacks.pop(0)
            except IndexError:  # another thread took it
                return
            callback()

    def _open(self) -> None:
        try:  # noqa: SIM105 - suppress is slower than the call
            self._gate.release()
        except RuntimeError:  # it is open already
            pass


class Wakeup:
    """A hint to one waiting thread that it should look again. A hint that comes early is kept."""

    def __init__(self) -> None:
        self._hints: queue.SimpleQueue[None] = queue.SimpleQueue()

    def notify(self) -> None:
        if self._hints.empty():
            self._hints.put(None)

    def wait(self, seconds: float | None) -> bool:
        try:
            self._hints.get(timeout=seconds)
        except queue.Empty:
            return False
        return True

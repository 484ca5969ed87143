"""Functions for the tests that use several features at once."""

import asyncio
import contextvars
import ctypes
import decimal
import os
import signal
import sys
import threading
import time

from wetlands_runtime import routine

offset = contextvars.ContextVar("offset", default=0)
notes = contextvars.ContextVar("notes", default=None)
kept = {}


def note(journal, word):
    descriptor = os.open(journal, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(descriptor, f"{word}\n".encode())
    os.close(descriptor)


def is_first_time(marker):
    try:
        os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
    except FileExistsError:
        return False
    return True


def die():
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    time.sleep(60)


def hold_the_gil(seconds):
    if sys.platform == "win32":
        ctypes.PyDLL("kernel32").Sleep(1000 * seconds)
    else:
        ctypes.PyDLL(None).sleep(seconds)


def freeze_soon(marker):
    """After this call, a thread keeps the worker from reading anything."""

    def freeze():
        note(marker, "frozen")
        hold_the_gil(600)

    threading.Timer(0.1, freeze).start()


class Scale:
    def __init__(self, factor, inner=None):
        self.factor = factor * (1 if inner is None else inner.factor)

    def times(self, value):
        return value * self.factor

    def pid(self):
        return os.getpid()


class Counter:
    calls = -1

    def count(self, seconds, size):
        if seconds:
            time.sleep(seconds)
        self.calls += 1
        return self.calls, "x" * size


class SlowToFree:
    def __init__(self, gate):
        self.gate = gate

    def pid(self):
        return os.getpid()

    def __del__(self):
        note(f"{self.gate}.freeing", "")
        while not os.path.exists(self.gate):
            time.sleep(0.01)


def half_a_model(how, marker, task):
    """A factory that is canceled the first time."""
    if not is_first_time(marker):
        return "whole"
    task.update("loading")
    while how != "by itself" and not task.cancel_requested:
        time.sleep(0.005)
    if how != "without a word":
        task.cancel()
    return "half"


def compute(value, model=None, extra=0):
    """What most of the mixed calls do."""
    if isinstance(value, int) and value % 13 == 12:
        raise ValueError(f"unlucky {value}")
    extra = extra if isinstance(extra, int) else int(extra.sum())
    return (value if model is None else model.times(value)) + extra + offset.get()


def logged(item, journal, model=None, extra=0):
    name, value = item
    note(journal, name)
    return compute(value, model, extra)


def slowly(seconds, value, task):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if task.cancel_requested:
            return task.cancel()
        time.sleep(0.002)
    task.set_output("value", value)
    return value


def running_sum(model=None):
    total = 0
    while True:
        total += compute((yield total) or 1, model)


@routine
def below(value, model=None):
    return compute(value, model)


@routine
def counting(count):
    yield from range(count)


@routine
def relayed(count):
    for number in counting(count):
        yield number + 100


@routine
def die_once(marker):
    return die() if is_first_time(marker) else "alive"


@routine
def numbers_that_die_once(marker):
    yield 1
    yield die() if is_first_time(marker) else 2


@routine
async def counting_async(count, journal):
    try:
        for number in range(count):
            yield number
    finally:
        note(journal, "closed")


async def first_of_async(journal, keeps):
    numbers = counting_async(3, journal)
    if keeps:
        kept["async"] = numbers
    return await numbers.__anext__()


def drop_kept():
    kept.clear()


def list_of(function, *args):
    return list(function(*args))


@routine
def directory():
    return os.getcwd(), os.getpid()


def directory_after_moving(folder):
    os.chdir(folder)
    return (*directory(), os.getpid())


def above(value, model=None):
    return below(value, model) + sum(counting(3))


def call(function, *args):
    return function(*args)


def next_of_kept(count):
    if "numbers" not in kept:
        kept["numbers"] = counting(count)
    return next(kept["numbers"], None)


def blur(tile, model=None):
    return tile * (1 if model is None else model.factor)


def item(number, journal, slow=None, fatal=(), gate=None):
    """An item of a map that may keep the GIL until a file is there, or kill its worker."""
    note(journal, number)
    if number in fatal and (gate is None or is_first_time(f"{gate}{number}")):
        die()
    if number == slow:
        holding = ctypes.PyDLL(None)
        while holding.access(os.fsencode(gate), 0):
            holding.usleep(2000)
    return number


def disturbing(number, how, task):
    """Every seventh item leaves something behind, and the others report what they find."""
    if number % 7 == 0:
        if how == "context":
            decimal.getcontext().prec = 3
        elif how == "directory":
            os.chdir("..")
        elif how == "variable":
            notes.get().append(number)
        elif how == "cancel":
            task.cancel()
        else:
            kept["handle"] = task
    elif how == "late cancel" and "handle" in kept:
        kept["handle"].cancel()
    return [number, str(decimal.Decimal(1) / 3), os.getcwd(), len(notes.get() or ())]


async def type_of_what_is_sent():
    await asyncio.sleep(0)
    yield type((yield)).__name__


def report_then_die(marker, task):
    if is_first_time(marker):
        task.update("lost", current=9, maximum=10)
        task.set_output("lost", 1)
        die()
    task.set_output("kept", 2)


def shout(lines, seconds=0):
    for number in range(lines):
        print(f"line {number}")
    time.sleep(seconds)
    return lines

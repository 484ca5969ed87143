"""Functions that stop in a debugger, fail, or get stuck."""

import os
import threading
import time
import weakref

watched = []


def double(value):
    return value * 2


def scale(value):
    factor = 3
    print("about to stop")
    breakpoint()
    doubled = double(value)
    return doubled * factor


def twice(value):
    breakpoint()
    breakpoint()
    return value


def with_pdb(value):
    import pdb

    pdb.set_trace()
    return value + 1


def forgiving(value):
    try:
        breakpoint()
        value += 1
    except Exception:
        pass
    return value


def on_a_thread(value):
    found = []

    def work():
        breakpoint()
        found.append(value)

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    return found


async def later(value):
    import asyncio

    breakpoint()
    await asyncio.sleep(0)
    return value + 1


def count(value):
    for item in range(2):
        breakpoint()
        yield item + value


def only_at(value, wanted=1):
    if value == wanted:
        breakpoint()
    return value


def tile(image):
    if image.flat[0] == 0:
        breakpoint()
    return image + 1


class Model:
    def __init__(self, value):
        breakpoint()
        self.value = value

    def get(self):
        return self.value


def watch(value):
    held = Model.__new__(Model)
    watched.append(weakref.ref(held))
    breakpoint()
    return value


def is_let_go():
    import sys

    return watched[-1]() is None and sys.gettrace() is None


def in_a_child(value):
    if (pid := os.fork()) == 0:
        breakpoint()
        os._exit(value)
    return os.waitpid(pid, 0)[1] >> 8


def divide(value):
    top = 12
    return top / value


def fail(value):
    return divide(value)


def fail_later(value):
    yield divide(value)


def nap():
    time.sleep(600)  # napping


def stuck_in_python():
    nap()


def stuck_with_the_gil():
    import re

    re.match("(a*)*b", "a" * 100)  # matching


def stuck_in_c():
    import ctypes

    mutex = ctypes.create_string_buffer(128)
    for _ in range(2):  # no signal ends this wait, and it keeps the GIL
        ctypes.PyDLL(None).pthread_mutex_lock(mutex)  # in c


def stuck_in_a_thread():
    thread = threading.Thread(target=nap)
    thread.start()
    thread.join()


async def stuck_in_a_coroutine():
    import asyncio

    await asyncio.sleep(600)  # awaiting

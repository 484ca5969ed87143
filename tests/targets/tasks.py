"""Functions that use their task handle."""

import asyncio
import ctypes
import logging
import os
import sys
import threading
import time


def count(steps, *, task=None):
    for step in range(steps):
        task.update(f"step {step}", current=step + 1, maximum=steps)
    return steps


def publish(size, times, task):
    import numpy as np

    for number in range(times):
        task.set_output("latest", np.full(size, number % 256, np.uint8))
    return "published"


def publish_value(value, task):
    task.set_output("value", value)
    value.append("changed afterwards")


def report_from_threads(task):
    import numpy as np

    def work(number):
        for _ in range(20):
            task.set_output(str(number), np.full(1 << 20, number, np.uint8))
            task.update(current=np.int64(number))

    threads = [threading.Thread(target=work, args=(number,)) for number in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def stash_handle(task):
    stash_handle.old = task


def use_stale_handle():
    stash_handle.old.update("stale")
    stash_handle.old.set_output("stale", 1)
    return stash_handle.old.cancel_requested


def kind_of_task(first=None, task=None):
    return type(task).__name__


def positional_only(task, /):
    return type(task).__name__


def ignore_cancel(task):
    task.update("waiting")
    while not task.cancel_requested:
        time.sleep(0.005)
    return "finished anyway"


def cancel_and_raise(task):
    task.cancel()
    raise RuntimeError


async def asynchronous(value, task):
    await asyncio.sleep(0)
    task.update("awaited")
    return value * 2


def heartbeat(beats, task):
    for _ in range(beats):
        time.sleep(0.1)
        task.update()
    return "alive"


def chatter(word, task):
    print(f"out {word}")
    print(f"err {word}", file=sys.stderr)
    ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).puts(f"native {word}".encode())
    task.log(f"log {word} 100%s", logging.ERROR)
    sys.stdout.write(f"unfinished {word}")


def chained():
    try:
        {}["inner"]
    except KeyError as error:
        raise RuntimeError("outer") from error


def die(how, last_words="my last words"):
    print(last_words, file=sys.stderr)
    if how == "segfault":
        ctypes.string_at(0)
    if how == "kill":
        os.kill(os.getpid(), 9)
    os._exit(7)


def die_once(path, array):
    if not os.path.exists(path):
        open(path, "w").close()
        array[...] = 0
        os._exit(1)
    return int(array.sum())


def touch(path):
    open(path, "w").close()
    return path


def square_or_fail(number):
    if number % 10 == 7:
        raise ValueError(f"item {number}")
    return number * number


def append_one(items):
    items.append(1)
    return items

"""Routines that call routines."""

import asyncio
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from pathlib import Path

from wetlands_runtime import routine

user = ContextVar("user", default=None)


class Refusal(Exception):
    pass


@routine
def call(function, *args):
    return os.getpid(), function(*args)


@routine
def pid():
    return os.getpid()


@routine
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


@routine
async def tree(depth):
    below = await asyncio.gather(tree(depth - 1), tree(depth - 1)) if depth else []
    return [os.getpid(), *(each for pids in below for each in pids)]


@routine
def on_threads(count):
    with ThreadPoolExecutor(count) as threads:
        return os.getpid(), list(threads.map(lambda n: call(fibonacci, n), range(count)))


@routine
def add_one(array):
    array += 1
    return array


@routine
def add_one_below(array):
    return array, add_one(array)


@routine
def refuse():
    raise Refusal("no", 7)


@routine
def survive(function, *args):
    try:
        function(*args)
    except Exception as error:
        return type(error).__name__, getattr(error, "category", error.args), pid()


@routine
def die_once(marker):
    if not os.path.exists(marker):
        Path(marker).touch()
        os._exit(1)
    return "alive"


@routine
def hang(marker):
    Path(f"{marker}~").write_text(str(os.getpid()))
    os.replace(f"{marker}~", marker)
    time.sleep(600)


@routine
async def hang_async(marker):
    try:
        Path(marker).touch()
        await asyncio.sleep(600)
    finally:
        Path(marker).unlink()


@routine
async def give_up_on(marker):
    waiting = asyncio.ensure_future(hang_async(marker))
    while not os.path.exists(marker):
        await asyncio.sleep(0.01)
    waiting.cancel()
    while os.path.exists(marker):
        await asyncio.sleep(0.01)
    return "went on"


@routine
def rename_user(name):
    before = user.get()
    user.set(name)
    return before


@routine
def users():
    inherited = rename_user("child")
    user.set("parent")
    return inherited, rename_user("child"), user.get()


@routine
def totals(array, marker):
    try:
        while True:
            array = array + (yield os.getpid(), array)
    finally:
        Path(marker).touch()


@routine
def drive(array, marker):
    generator = totals(array, marker)
    items = [next(generator), generator.send(array), generator.send(1)]
    generator.close()
    return os.getpid(), items, os.path.exists(marker)


@routine
async def count(stop):
    for number in range(stop):
        yield number


@routine
async def collect(stop):
    return [number async for number in count(stop)]


@routine
def weights_of(model):
    return os.getpid(), model.weights

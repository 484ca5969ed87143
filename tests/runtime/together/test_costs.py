"""Costs grow in proportion. These count steps and threads, since times depend on the machine."""

import asyncio
import gc
import sys
import threading
import time

import pytest

from support import TARGETS, TASKS, wait_until

pytestmark = pytest.mark.portable


def steps_of(action):
    """How many calls this thread makes, to Python functions and native ones."""
    steps = []
    sys.setprofile(lambda *_: steps.append(None))
    try:
        action()
    finally:
        sys.setprofile(None)
    return len(steps)


def test_awaited_tasks_take_no_step_while_they_wait(env):
    async def main():
        blocker = env.submit(TARGETS, "until_canceled")
        waiting = asyncio.gather(*[env.submit("operator", "neg", number) for number in range(1000)])
        await asyncio.sleep(0.1)
        steps = []
        sys.setprofile(lambda *_: steps.append(None))
        await asyncio.sleep(0.35)
        sys.setprofile(None)
        assert len(steps) < 500
        blocker.cancel()
        assert sum(await waiting) == -sum(range(1000))

    asyncio.run(main())


def test_residents_in_one_argument_take_steps_in_proportion(env):
    wells = [env.resident("builtins", "dict", kwargs={"well": number}) for number in range(1100)]
    few = steps_of(lambda: env.execute("builtins", "len", [wells[:100]]))
    many = steps_of(lambda: env.execute("builtins", "len", [wells[100:]]))
    assert many < 12 * few


def test_residents_that_are_dropped_at_once_take_few_threads_and_few_collections(env):
    collections = "__import__('gc').get_stats()[2]['collections']"
    wells = [env.resident("builtins", "dict", kwargs={"well": number}) for number in range(1000)]
    env.execute("builtins", "len", [wells])
    before, threads, most = env.execute("builtins", "eval", collections), threading.active_count(), 0
    del wells
    gc.collect()
    while env._launcher.pool.slots[0].has:
        most = max(most, threading.active_count())
        time.sleep(0.001)
    assert most <= threads + 12
    assert 0 < env.execute("builtins", "eval", collections) - before < 100


def test_a_listener_keeps_its_thread_and_ends_it(env):
    heard = []
    task = env.submit(TASKS, "count", 200, start=False)
    task.listen(lambda event: heard.append(threading.current_thread())).start().wait_for()
    wait_until(lambda: heard and not heard[0].is_alive())
    assert len(heard) > 200
    assert len(set(heard)) == 1

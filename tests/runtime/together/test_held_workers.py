"""Every way of waiting for a worker that streams hold ends in the results, or in the error that says so."""

import asyncio
import concurrent.futures as futures
import gc
import sys
import threading
import time

import numpy as np
import pytest
from targets import mixing

from wetlands_runtime import ExecutionException
from wetlands_runtime.features.streams import deadlocks
from wetlands_runtime.pool import deadlock

from support import wait_until

MIXING = mixing.__file__

pytestmark = pytest.mark.portable


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(deadlock, "PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(deadlocks, "_TICK_SECONDS", 0.02)


def stuck():
    return pytest.raises(ExecutionException, match="would wait for ever")


def held(env):
    return env.stream("builtins", "iter", [range(50)])


def call(env):
    return env.submit("builtins", "abs", -1)


def test_each_way_in_which_a_thread_waits(env):
    ways = [
        lambda: list(env.map("builtins", "abs", range(99), chunksize=5)),
        lambda: list(env.map("builtins", "abs", range(99), return_exceptions=True)),
        lambda: list(env.executor().map(abs, range(9))),
        lambda: futures.wait([call(env).future]).done.pop().result(),
        lambda: next(futures.as_completed([env.executor().submit(abs, 1)])).result(),
        lambda: list(env.map("builtins", "abs", env.map("builtins", "abs", range(99)))),
        lambda: asyncio.run(awaited(call(env))),
        lambda: env.map_tasks("builtins", "abs", [1])[0].wait_for(),
        lambda: env.map_tiles("builtins", "abs", np.ones(4), 2),
        lambda: env.submit_tiles("builtins", "abs", np.ones(4), 2).wait_for(),
    ]
    with held(env) as stream:
        for wait in ways:
            with stuck():
                wait()
        assert list(stream) == list(range(50))


def test_each_way_of_waiting_for_another_thread(env):
    def absolute(number=-1):
        return env.execute("builtins", "abs", number)

    def by_join():
        task = call(env)
        thread = threading.Thread(target=lambda: task.wait_for(check=False))
        thread.start()
        thread.join()
        raise task.exception

    with futures.ThreadPoolExecutor(2) as threads, held(env) as stream:
        for wait in [
            by_join,
            lambda: threads.submit(lambda: threads.submit(absolute).result()).result(),
            lambda: next(futures.as_completed([threads.submit(absolute) for _ in range(3)])).result(),
            lambda: threads.submit(next, stream).result() + absolute(),
        ]:
            with stuck():
                wait()
        assert list(stream) == list(range(1, 50))


@pytest.mark.needs("long")
def test_a_thread_that_can_still_move_is_left_alone(env):
    with futures.ThreadPoolExecutor(2) as threads, held(env):
        behind, elsewhere = call(env).future, threads.submit(env.execute, "builtins", "abs", -1)
        futures.wait([behind, threads.submit(time.sleep, 0.25)], return_when=futures.FIRST_COMPLETED)
        futures.wait([elsewhere], timeout=0.25)
        for _ in futures.as_completed([threads.submit(int), behind]):
            time.sleep(0.25)
            break
        assert not behind.done()
        assert not elsewhere.done()
    assert behind.result() == elsewhere.result() == 1


@pytest.mark.parametrize("chunksize", [1, 3])
@pytest.mark.parametrize("max_pending", [None, 0])
def test_a_map_over_a_stream(env, chunksize, max_pending):
    env.launch(max_pending=max_pending)
    with held(env) as stream, stuck():
        list(env.map("builtins", "abs", stream, chunksize=chunksize))


async def awaited(task):
    return await task


async def by_gather(env):
    await asyncio.gather(call(env), awaited(call(env)), asyncio.sleep(0))


async def by_wait(env):
    done, _ = await asyncio.wait([asyncio.ensure_future(call(env))])
    done.pop().result()


async def by_as_completed(env):
    for each in asyncio.as_completed([awaited(call(env))]):
        await each


async def by_events(env):
    async for event in call(env).events():
        event.task.wait_for()


async def by_blocking_the_loop(env):
    call(env).future.result()


async def by_task_group(env):
    try:
        async with asyncio.TaskGroup() as group:
            group.create_task(awaited(call(env)))
    except Exception as errors:
        raise errors.exceptions[0] from None


def test_each_way_in_which_a_coroutine_waits(env):
    ways = [
        by_gather,
        by_wait,
        by_as_completed,
        by_events,
        by_blocking_the_loop,
        lambda env: asyncio.to_thread(env.execute, "builtins", "abs", -1),
        lambda env: asyncio.wait_for(call(env), 60),
        lambda env: asyncio.shield(call(env)),
        lambda env: asyncio.ensure_future(call(env)),
        lambda env: asyncio.wrap_future(call(env).future),
        lambda env: asyncio.get_running_loop().run_in_executor(env.executor(), abs, 1),
        *([by_task_group] if sys.version_info >= (3, 11) else []),
    ]

    async def main():
        async with held(env):
            for wait in ways:
                with stuck():
                    await wait(env)

    asyncio.run(main())


def test_a_coroutine_that_can_still_move_is_left_alone(env):
    async def main():
        async with held(env) as stream:
            behind = asyncio.ensure_future(call(env))
            await asyncio.gather(anext(stream))  # in an asyncio task that then ends
            await asyncio.sleep(0.4)
            await asyncio.wait(
                [behind, asyncio.ensure_future(asyncio.sleep(0.4))], return_when="FIRST_COMPLETED"
            )
        return await behind

    assert asyncio.run(main()) == 1


@pytest.mark.needs("long")
def test_a_stream_that_was_dropped_in_a_cycle_holds_up_no_call(env, monkeypatch):
    monkeypatch.setattr(deadlock, "PATIENCE_SECONDS", 10)
    cycle = [held(env)]
    cycle.append(cycle)
    gc.collect()  # so that it is old, and no routine collection finds it
    del cycle
    assert call(env).wait_for().result == 1


def test_a_generator_that_reads_from_a_nested_one(env):
    env.launch(max_workers=2)
    with env.dispatching(nested=True), mixing.relayed(3) as stream:
        assert next(stream) == 100
        with stuck():
            mixing.below(1)
        assert list(stream) == [101, 102]


def test_two_environments_whose_consumers_wait_for_each_other(manager):
    first, second = manager.main_environment, manager.load("second", sys.executable)
    both_hold, outcomes = threading.Barrier(2), []

    def consume(own, other):
        with held(own):
            both_hold.wait()
            outcomes.append(call(other).wait_for(check=False).error)

    with futures.ThreadPoolExecutor(2) as threads:
        list(threads.map(consume, (first, second), (second, first)))
    assert any("would wait for ever" in (error or "") for error in outcomes)


def test_a_wait_that_cannot_be_seen_gets_a_warning(env, monkeypatch, caplog):
    monkeypatch.setattr(deadlocks, "_WARN_SECONDS", 0.2)
    with futures.ThreadPoolExecutor(1) as threads:
        with held(env):
            future = threads.submit(env.execute, "builtins", "abs", -1)
            wait_until(lambda: caplog.messages)
            time.sleep(0.1)
        assert future.result() == 1
    (message,) = caplog.messages
    assert "paused streams hold every worker" in message

import asyncio
import os
import threading
import time

import numpy as np
import pytest

from wetlands_runtime import ExecutionException, TaskStatus
from wetlands_runtime.pool import deadlock
from wetlands_transfer import TransferError

from support import LARGE, ROOT, SILENCE, TARGETS, assert_same, wait_until
from support.leaks import mapped_segments

pytestmark = pytest.mark.system

GENERATORS = ROOT / "tests" / "targets" / "generators.py"
BOTH = pytest.mark.parametrize("kind", ["", "async_"])


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log").touch()
    return tmp_path / "log"


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(deadlock, "PATIENCE_SECONDS", 0.3)


@pytest.mark.parametrize("prefetch", [0, 2, 50])
def test_a_stream_gives_the_items_and_the_return_value(old_env, prefetch):
    stream = old_env.stream(GENERATORS, "numbers", 5, prefetch=prefetch)
    assert [next(stream) for _ in range(5)] == [0, 1, 2, 3, 4]
    with pytest.raises(StopIteration, match="the end"):
        next(stream)
    assert (stream.result, stream.task.current, list(stream)) == ("the end", 4, [])
    assert list(old_env.stream(GENERATORS, "async_numbers", 3, prefetch=prefetch)) == [0, 1, 2]


@BOTH
@pytest.mark.parametrize("prefetch", [0, 3])
def test_the_generator_runs_ahead_by_exactly_prefetch(env, log, kind, prefetch):
    with env.stream(GENERATORS, f"{kind}numbers", (None, str(log)), prefetch=prefetch) as stream:
        assert [next(stream), next(stream)] == [0, 1]
        wait_until(lambda: len(log.read_text().split()) >= 2 + prefetch)
        time.sleep(0.1)
        assert len(log.read_text().split()) == 2 + prefetch


@BOTH
def test_send_and_throw_carry_values_in(env, kind):
    stream, array = env.stream(GENERATORS, f"{kind}doubler"), np.arange(LARGE)
    with pytest.raises(TypeError, match=r"next\(stream\)"):
        stream.send(1)
    assert (next(stream), stream.send(4), stream.throw(KeyError(5))) == (0, 8, 10)
    assert_same(stream.send(array), array * 2)
    assert {record.strategy for record in stream.transfers if record.nbytes == array.nbytes} == {
        "shared_memory"
    }
    with pytest.raises(TransferError, match="the sent value"):
        stream.send(threading.Lock())
    with pytest.raises(ExecutionException, match="OSError: uncaught"):
        stream.throw(OSError("uncaught"))


@BOTH
def test_the_async_side_does_all_the_same(env, log, kind):
    async def main():
        assert [n async for n in env.stream(GENERATORS, f"{kind}numbers", 3)] == [0, 1, 2]
        async with env.stream(GENERATORS, f"{kind}doubler") as stream:
            assert [await anext(stream), await stream.asend(2), await stream.athrow(KeyError(3))] == [0, 4, 6]
        stream = env.stream(GENERATORS, f"{kind}numbers", (None, str(log)))
        await anext(stream)
        await stream.aclose()
        assert log.read_text() == "0 finally "

    asyncio.run(main())


def test_an_item_is_not_lost_when_the_wait_for_it_is_canceled(env):
    async def main():
        with env.submit(TARGETS, "until_canceled"):
            stream = env.stream(GENERATORS, "numbers", 2)
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(anext(stream), 0.05)
        return [number async for number in stream]

    assert asyncio.run(main()) == [0, 1]


def test_send_is_refused_when_the_generator_runs_ahead(env):
    with env.stream(GENERATORS, "numbers", 9, prefetch=2) as stream:
        next(stream)
        with pytest.raises(ValueError, match="without prefetch"):
            stream.send(1)
        assert next(stream) == 1


@BOTH
@pytest.mark.parametrize("prefetch", [0, 2])
@pytest.mark.parametrize("how", ["close", "drop"])
def test_closing_or_dropping_runs_the_finally_and_frees_the_worker(env, log, kind, how, prefetch):
    worker = env.execute(TARGETS, "pid")
    stream = env.stream(GENERATORS, f"{kind}numbers", (None, str(log)), prefetch=prefetch)
    next(stream)
    stream.close() if how == "close" else (stream := None)
    assert env.execute(TARGETS, "pid") == worker
    assert log.read_text().endswith("finally ")


def test_an_error_in_the_finally_is_raised_by_close(env):
    stream = env.stream(GENERATORS, "bad_cleanup")
    next(stream)
    with pytest.raises(ExecutionException, match="the cleanup failed"):
        stream.close()


@pytest.mark.parametrize("prefetch", [0, 3])
@pytest.mark.parametrize(
    ("what", "message"),
    [("raise", "the generator failed"), ("die", "exit code 9"), ("strange", "Cannot receive item")],
)
def test_errors_and_deaths_are_raised_in_the_consumer_after_the_good_items(env, prefetch, what, message):
    with env.stream(GENERATORS, "then", what, prefetch=prefetch) as stream:
        assert next(stream) == 1
        with pytest.raises(ExecutionException, match=message):
            next(stream)
    assert env.execute(TARGETS, "identity", 1) == 1


@pytest.mark.needs("long")
def test_two_thousand_frames_of_8_mib_run_in_constant_memory(env):
    segments = set()
    for number, frame in enumerate(env.stream(GENERATORS, "frames", (2000, 8 << 20), prefetch=2)):
        assert frame[0] == frame[-4096] == number % 256
        if number % 100 == 0:
            segments |= mapped_segments()
    assert number == 1999
    assert 1 <= len(segments) <= 6


def test_items_take_the_named_strategy_and_leave_no_file(env, scratch_directory):
    stream = env.stream(GENERATORS, "frames", (3, LARGE), transfer="file")
    assert [frame[0] for frame in list(stream)] == [0, 1, 2]
    assert [record[1:3] for record in stream.transfers] == [("item", "file")] * 3
    assert not os.listdir(scratch_directory)


@pytest.mark.parametrize(
    "wait",
    [
        lambda env: env.execute(TARGETS, "nothing"),
        lambda env: env.submit(TARGETS, "nothing").future.result(),
        lambda env: next(env.map(TARGETS, "nothing", [1])),
        lambda env: next(env.stream(GENERATORS, "numbers", 1)),
    ],
)
def test_a_call_that_could_only_wait_behind_open_streams_is_an_error(env, impatient, wait):
    with env.stream(GENERATORS, "numbers", 3) as stream:
        with pytest.raises(ExecutionException, match=r"would wait for ever.*Close a stream"):
            wait(env)
        assert list(stream) == [0, 1, 2]


def test_the_same_holds_for_await_and_for_a_full_queue(env, impatient):
    async def main():
        async with env.stream(GENERATORS, "numbers", 3):
            await env.submit(TARGETS, "nothing")

    with pytest.raises(ExecutionException, match="would wait for ever"):
        asyncio.run(main())
    env.launch(max_pending=0)
    with env.stream(GENERATORS, "numbers", 3), pytest.raises(ExecutionException, match="would wait for ever"):
        env.submit(TARGETS, "nothing")


def test_a_call_may_wait_behind_a_stream_that_someone_else_is_consuming(env, impatient):
    opened = threading.Event()

    def consume():
        with env.stream(GENERATORS, "numbers", 3) as stream:
            next(stream)
            opened.set()
            time.sleep(1)

    thread = threading.Thread(target=consume)
    thread.start()
    opened.wait()
    assert env.execute(TARGETS, "identity", 1) == 1
    thread.join()


def test_a_paused_stream_is_not_a_silent_worker(env, tmp_path):
    (tmp_path / "two.py").write_text("def numbers():\n    yield from range(2)")  # no import that takes time
    env.launch(worker_timeout=SILENCE)
    stream = env.stream(tmp_path / "two.py", "numbers")
    next(stream)
    time.sleep(1.3 * SILENCE)
    assert list(stream) == [1]


def test_exit_runs_the_finally_and_tells_the_consumer(env, log):
    stream = env.stream(GENERATORS, "numbers", (None, str(log)))
    next(stream)
    env.exit()
    assert log.read_text().endswith("finally ")
    with pytest.raises(ExecutionException, match="exited before"):
        next(stream)
    assert stream.task.status is TaskStatus.FAILED


@BOTH
def test_execute_on_a_generator_says_to_use_stream(env, kind):
    with pytest.raises(ExecutionException, match=r"Use env\.stream"):
        env.execute(GENERATORS, f"{kind}numbers", 1)


def test_stream_on_a_plain_function_says_to_use_execute(env):
    with pytest.raises(ExecutionException, match="call it with execute"):
        next(env.stream(TARGETS, "pid"))

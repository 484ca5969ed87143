import concurrent.futures
import itertools
import os
import threading
import time

import numpy as np
import pytest

from wetlands_runtime import ExecutionException, TaskStatus
from wetlands_runtime.features.maps import feeder as map_module
from wetlands_transfer import TransferError

from support import LARGE, TARGETS, TASKS, wait_until

pytestmark = [pytest.mark.portable, pytest.mark.system]

CHUNKS = pytest.mark.parametrize("chunksize", [1, 4, "auto"])


@pytest.fixture(autouse=True)
def two_workers(env):
    env.launch(max_workers=2)


class Source:
    """An endless iterable that counts what is taken from it."""

    def __init__(self, make):
        self.taken = 0
        self.make = make

    def __iter__(self):
        for self.taken in itertools.count(1):
            yield self.make(self.taken - 1)

    def settled(self):
        while True:
            before = self.taken
            time.sleep(0.2)
            if self.taken == before:
                return before


def outcomes(results):
    while True:
        try:
            yield next(results)
        except StopIteration:
            return
        except ExecutionException as error:
            yield error.exception


@CHUNKS
@pytest.mark.parametrize("count", [0, 1, 1003])
def test_results_come_in_order(env, chunksize, count):
    assert list(env.map(TARGETS, "identity", range(count), chunksize=chunksize)) == list(range(count))


@CHUNKS
def test_each_item_is_the_single_argument(env, chunksize):
    assert list(env.map(TARGETS, "echo", [(1, 2), [3]], chunksize=chunksize)) == [
        (((1, 2),), {}),
        (([3],), {}),
    ]


def test_unordered_results_come_as_they_are_ready(env, tmp_path):
    results = env.map(
        TARGETS, "wait_for_file", [str(tmp_path / "slow"), str(tmp_path)], ordered=False, timeout=3
    )
    assert next(results) is None
    with pytest.raises(TimeoutError):
        next(results)
    (tmp_path / "slow").touch()
    assert len(list(results)) == 1


def test_work_starts_when_map_is_called(env, tmp_path):
    results = env.map(TASKS, "touch", [str(tmp_path / name) for name in "abcdef"])
    wait_until(lambda: len(os.listdir(tmp_path)) == 6)
    assert len(list(results)) == 6


def test_an_endless_iterable_is_taken_only_a_little_ahead(env):
    source = Source(int)
    results = env.map(TARGETS, "identity", source)
    assert list(itertools.islice(results, 100)) == list(range(100))
    assert source.settled() <= 100 + 32


@CHUNKS
@pytest.mark.parametrize(
    ("function", "make"),
    [("identity", lambda n: np.zeros(LARGE, "u1")), ("evaluate", lambda n: f"bytes({LARGE})")],
)
def test_the_bytes_in_flight_are_bounded_for_large_items_and_for_large_results(
    env, monkeypatch, chunksize, function, make
):
    monkeypatch.setattr(map_module, "MAX_BYTES_IN_FLIGHT", 4 * LARGE)
    monkeypatch.setattr(map_module, "_CHUNK_BYTES", LARGE)
    source = Source(make)
    results = env.map(TARGETS, function, source, chunksize=chunksize)
    assert len(next(results)) == LARGE
    assert source.settled() <= (6 * 4 if chunksize == 4 else 8)


def test_a_source_that_blocks_does_not_hold_back_results(env):
    release = threading.Event()

    def camera():
        yield 1
        release.wait()
        yield 2

    results = env.map(TARGETS, "identity", camera())
    assert next(results) == 1
    release.set()
    assert list(results) == [2]


@CHUNKS
@pytest.mark.parametrize("size", [3, LARGE // 32, LARGE])
def test_a_source_may_reuse_its_buffer(env, chunksize, size):
    def frames(buffer):
        for number in range(12):
            buffer[...] = number
            yield buffer

    results = env.map(TARGETS, "identity", frames(np.zeros(size, np.uint8)), chunksize=chunksize)
    assert [set(result.tolist()) for result in results] == [{number} for number in range(12)]


@CHUNKS
def test_items_share_nothing(env, chunksize):
    assert list(env.map(TASKS, "append_one", [[]] * 9, chunksize=chunksize)) == [[1]] * 9


@CHUNKS
def test_each_item_keeps_its_own_error(env, chunksize):
    items = [*range(30), threading.Lock(), 31]
    got = list(outcomes(env.map(TASKS, "square_or_fail", items, chunksize=chunksize)))
    assert "args[0]: this lock cannot be pickled" in got.pop(30)
    assert got == [f"ValueError: item {n}" if n % 10 == 7 else n * n for n in (*range(30), 31)]


@CHUNKS
def test_a_result_that_cannot_cross_fails_only_its_item(env, chunksize):
    results = env.map(TARGETS, "evaluate", ["1", "sys.stdout.buffer", "3"], chunksize=chunksize)
    assert next(results) == 1
    with pytest.raises(TransferError, match="Cannot send result"):
        next(results)
    assert list(results) == [3]


@CHUNKS
def test_the_sources_own_error_comes_after_the_results_before_it(env, chunksize):
    results = env.map(TARGETS, "identity", (1 // n for n in (1, 1, 0)), chunksize=chunksize)
    assert [next(results), next(results)] == [1, 1]
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_auto_batches_tiny_items(env):
    first = int(env.submit(TARGETS, "nothing").id)
    results = env.map(TARGETS, "identity", Source(int), chunksize="auto")
    assert sum(itertools.islice(results, 50_000)) == sum(range(50_000))
    tasks = int(env.submit(TARGETS, "nothing").id) - first
    assert 50_000 / tasks > 50


@CHUNKS
@pytest.mark.parametrize("stop", ["drop", "close"])
def test_dropping_or_closing_the_iterator_cancels_the_rest(env, chunksize, stop):
    source = Source(int)
    results = env.map(TARGETS, "until_canceled", source, chunksize=chunksize)
    wait_until(lambda: all(slot.job for slot in env._launcher.pool.slots))
    results.close() if stop == "close" else (results := None)
    wait_until(lambda: not env._launcher.pool.is_busy())
    assert source.settled() <= 16


def test_exit_ends_a_map_with_a_clear_error(env):
    results = env.map(TARGETS, "identity", itertools.count())
    next(results)
    env.exit()
    with pytest.raises(ExecutionException, match="exited before"):
        list(results)


def test_bad_arguments_are_refused_by_the_call(env):
    with pytest.raises(ValueError, match="chunksize"):
        env.map(TARGETS, "identity", [], chunksize=0)
    with pytest.raises(TypeError, match="not iterable"):
        env.map(TARGETS, "identity", 5)


def test_map_tasks_captures_each_item_only_when_its_turn_comes(env, scratch_directory):
    tasks = env.map_tasks(TARGETS, "until_canceled", [np.zeros(3)] * 10, transfer="file")
    assert [task.status for task in tasks] == [TaskStatus.RUNNING] * 2 + [TaskStatus.PENDING] * 8
    assert sum(name.endswith(".npy") for _, _, names in os.walk(scratch_directory) for name in names) == 2
    for task in reversed(tasks):
        task.cancel()
    assert {task.wait_for().status for task in tasks} == {TaskStatus.CANCELED}


def test_map_tasks_fails_only_the_item_that_cannot_be_captured(env):
    tasks = env.map_tasks(TARGETS, "identity", [threading.Lock(), 1, 2, 3, threading.Lock(), 5])
    assert [task.wait_for(check=False).status.name[0] for task in tasks] == list("FCCCFC")


def test_threads_may_share_the_iterator(env):
    results = env.map(TARGETS, "identity", range(5000))
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        assert sorted(itertools.chain(*threads.map(list, [results] * 4))) == list(range(5000))

import sys

import numpy as np
import pytest
from targets import everyday

from wetlands_runtime import ExecutionException
from wetlands_transfer import TransferError, registry
from wetlands_transfer.strategies import SharedMemoryTransfer

from support import LARGE

EVERYDAY = everyday.__file__

pytestmark = pytest.mark.portable
chunksizes = pytest.mark.parametrize("chunksize", [1, 3, "auto"])


@chunksizes
def test_the_other_arguments_follow_the_item(env, chunksize):
    def run(items, **options):
        return list(env.map(EVERYDAY, "echo", items, chunksize=chunksize, **options))

    assert run([(1, 2)], args=("a", None), kwargs={"b": [3]}) == [(((1, 2), "a", None), {"b": [3]})]
    assert run([(1, 2), [], range(1)], args="a", star=True) == [
        ((1, 2, "a"), {}),
        (("a",), {}),
        ((0, "a"), {}),
    ]
    assert run([7], star=True, return_exceptions=True)[0].type_name == "TypeError"


@chunksizes
@pytest.mark.parametrize("size", [4, LARGE])
def test_a_constant_is_captured_at_once_and_each_call_has_its_own(env, chunksize, size):
    array = np.ones(size)
    results = env.map(EVERYDAY, "scribble", range(7), (array,), chunksize=chunksize)
    array[:] = 5
    assert list(results) == [size] * 7


def test_a_large_constant_is_staged_once_and_freed_with_the_last_task(env):
    events = []

    class Counting(SharedMemoryTransfer):
        def prepare(self, value):
            events.append("prepare")
            return super().prepare(value)

        def cleanup_transfer(self, handle):
            events.append("cleanup")
            super().cleanup_transfer(handle)

    registry.register_strategy("counting", Counting())
    tasks = env.map_tasks(EVERYDAY, "scribble", range(5), (np.ones(LARGE),), transfer={1: "counting"})
    assert [task.wait_for().result for task in tasks] == [LARGE] * 5
    assert events == ["prepare", "cleanup"]
    assert [(each.path, each.strategy) for each in tasks[-1].transfers] == [("args[1]", "counting")]


@chunksizes
def test_an_items_error_has_its_index(env, chunksize):
    items = [1, 2, 4, 5, 0, (n for n in ()), 8]
    results = list(env.map(EVERYDAY, "inverse", items, chunksize=chunksize, return_exceptions=True))
    assert [getattr(each, "index", each) for each in results] == [1, 0.5, 0.25, 0.2, 4, 5, 0.125]
    assert [each.category for each in results[4:6]] == ["remote_exception", "serialization"]
    with pytest.raises(ExecutionException, match=r"division by zero \[item 4\]"):
        list(env.map(EVERYDAY, "inverse", items[:5], chunksize=chunksize, ordered=False))


def test_a_death_has_the_index_of_each_item_that_it_took(env):
    results = list(env.map(EVERYDAY, "inverse", [1, 1, 1, "die", 2], chunksize=2, return_exceptions=True))
    assert [getattr(each, "index", each) for each in results] == [1, 1, 2, 3, 0.5]
    assert env.map_tasks(EVERYDAY, "inverse", [1, "die"])[1].wait_for(check=False).exception.index == 1


def test_what_ends_a_map_early_is_raised_even_with_return_exceptions(env):
    with pytest.raises(ZeroDivisionError):
        list(env.map("builtins", "abs", (1 / n for n in (1, 0)), return_exceptions=True))
    results = env.map("builtins", "abs", iter(int, 1), return_exceptions=True)
    env.exit()
    with pytest.raises(ExecutionException, match="exited"):
        list(results)


def test_bad_constants_are_refused_before_any_item_is_taken(env):
    items = iter(range(3))
    with pytest.raises(TransferError, match=r'kwargs\["b"\]'):
        env.map(EVERYDAY, "echo", items, kwargs={"b": (n for n in ())})
    with pytest.raises(TypeError, match="kwargs is a list"):
        env.map(EVERYDAY, "echo", items, kwargs=[1])
    assert next(items) == 0


def test_an_executors_map_sends_chunks_and_raises_at_the_items_place(env):
    env.launch(max_tasks_per_worker=1)

    def divide(a, b):
        import os

        return os.getpid(), a / b

    results = env.executor().map(divide, range(9), [1, 1, 1, 1, 0], chunksize=3)
    pids, values = zip(*(next(results) for _ in range(4)), strict=True)
    assert values == (0, 1, 2, 3)
    assert pids[0] == pids[1] == pids[2] != pids[3]
    with pytest.raises(ZeroDivisionError):
        next(results)
    with pytest.raises(ValueError, match="chunksize is 0"):
        env.executor().map(abs, [1], chunksize=0)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a segment may outlast its maker for a moment")
@pytest.mark.parametrize("retries", [0, 1])
def test_a_chunk_whose_worker_dies_as_it_is_opened_is_a_death(env, tmp_path, retries):
    options = {"args": str(tmp_path / "ran"), "chunksize": 2, "retries": retries, "return_exceptions": True}
    results = list(env.map(EVERYDAY, "fatal_once", [LARGE] * 2, **options))
    if retries:
        assert [array.sum() for array in results] == [LARGE] * 2
    else:
        assert [error.category for error in results] == ["worker_died"] * 2

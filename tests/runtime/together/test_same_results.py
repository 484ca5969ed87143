"""A call gives the same result nested or not, chunked or not, in process or not, retried or not."""

import os
import threading
from concurrent.futures import CancelledError

import pytest
from targets import mixing

from wetlands_runtime import ExecutionException, TaskStatus

from support import wait_until

MIXING = mixing.__file__

pytestmark = pytest.mark.portable


@pytest.mark.parametrize("chunksize", [1, 5, "auto"])
def test_no_item_sees_what_another_has_left(env, chunksize):
    env.launch(context_vars=[mixing.notes])
    token = mixing.notes.set([])
    for how in ("context", "directory", "variable", "cancel", "late cancel"):
        results = list(
            env.map(MIXING, "disturbing", range(200), how, chunksize=chunksize, return_exceptions=True)
        )
        others = [each for number, each in enumerate(results) if number % 7]
        assert others == [[number, "0." + "3" * 28, os.getcwd(), 0] for number in range(200) if number % 7]
        assert {type(each) for each in results[::7]} == {CancelledError if how == "cancel" else list}
    mixing.notes.reset(token)


@pytest.mark.parametrize("chunksize", [1, 50])
def test_a_function_that_goes_by_value_starts_afresh_for_each_item(env, chunksize):
    seen, count = [], 0

    def appends(number):
        seen.append(number)
        return len(seen)

    def counts(number):
        nonlocal count
        count += 1
        return count

    def marks(number):
        marks.count = getattr(marks, "count", 0) + 1
        return marks.count

    for function in (appends, counts, marks, lambda number, kept=[]: kept.append(1) or len(kept)):
        assert set(env.executor().map(function, range(200), chunksize=chunksize)) == {1}


@pytest.mark.parametrize("how", ["as asked", "without a word", "by itself"])
def test_a_canceled_factory_leaves_no_resident(env, tmp_path, how):
    model = env.resident(MIXING, "half_a_model", (how, str(tmp_path / "tried")))
    task = env.submit("builtins", "str", (model,))
    if how != "by itself":
        wait_until(lambda: task.message)
        task.cancel()
    assert task.wait_for().status is TaskStatus.CANCELED
    assert env.execute("builtins", "str", (model,)) == "whole"


def test_a_factory_that_cancels_itself_cancels_one_item_of_a_chunk(env, tmp_path):
    model = env.resident(MIXING, "half_a_model", ("by itself", str(tmp_path / "tried")))
    results = list(env.map("operator", "add", "ab", (model,), chunksize=2, return_exceptions=True))
    assert (type(results[0]), results[1]) == (CancelledError, "bwhole")


@pytest.mark.parametrize("workers", [1, 2])
def test_the_callers_retries_hold_wherever_a_routine_runs(env, tmp_path, workers):
    env.launch(max_workers=workers)
    with env.dispatching(nested=True):
        assert env.execute(MIXING, "call", (mixing.die_once, str(tmp_path / "a")), retries=1) == "alive"
        with pytest.raises(ExecutionException, match="died"):
            env.execute(MIXING, "call", (mixing.die_once, str(tmp_path / "b")))


@pytest.mark.needs("long")
def test_the_callers_retries_hold_for_a_generator_on_another_worker(env, tmp_path):
    env.launch(max_workers=2)
    with env.dispatching(nested=True):
        args = (mixing.numbers_that_die_once, str(tmp_path / "died"))
        assert env.execute(MIXING, "list_of", args, retries=1) == [1, 2]


def test_a_routine_runs_in_the_directory_that_its_caller_has_moved_to(env, tmp_path):
    env.launch(max_workers=2)
    with env.dispatching(nested=True):
        found, callee, caller = env.execute(MIXING, "directory_after_moving", str(tmp_path))
    assert tmp_path.samefile(found)
    assert callee != caller


@pytest.mark.needs("long")
@pytest.mark.parametrize("keeps", [False, True])
def test_an_async_generator_that_is_dropped_frees_its_worker(env, tmp_path, keeps):
    env.launch(max_workers=2)
    with env.dispatching(nested=True):
        assert env.execute(MIXING, "first_of_async", (str(tmp_path / "journal"), keeps)) == 0
    env.execute(MIXING, "drop_kept")
    assert (tmp_path / "journal").read_text() == "closed\n"
    with env.stream("itertools", "count"):
        assert env.execute("builtins", "abs", -1) == 1


@pytest.mark.needs("long")
def test_worker_timeout_is_a_limit_on_each_item_of_a_chunk(env):
    env.launch(worker_timeout=2)
    assert list(env.map("time", "sleep", [0.1] * 30, chunksize=30)) == [None] * 30


@pytest.mark.parametrize("workers", [1, 2])
def test_a_generator_that_a_module_keeps_goes_on_in_later_calls(env, workers):
    env.launch(max_workers=workers)
    with env.dispatching(nested=True):
        assert [env.execute(MIXING, "next_of_kept", 4) for _ in range(2)] == [0, 1]
    assert [env.execute(MIXING, "next_of_kept", 4) for _ in range(3)] == [2, 3, None]
    with env.stream("builtins", "iter", [[]]), env.stream("builtins", "iter", [[]]) as second:
        assert workers == 1 or list(second) == []  # so the other worker is free again


def test_a_kept_generator_stands_in_the_way_of_no_restart(env):
    env.launch(max_workers=2)
    with env.dispatching(nested=True):
        env.execute(MIXING, "next_of_kept", 4)
    env.launch(max_workers=1)
    assert env.execute(MIXING, "next_of_kept", 4) == 0


@pytest.mark.parametrize("in_process", [False, True])
def test_a_resident_reaches_an_async_generator(env, in_process):
    env.launch(in_process=in_process)
    with env.stream(MIXING, "type_of_what_is_sent") as stream:
        next(stream)
        assert stream.send(env.resident(MIXING, "Scale", 2)) == "Scale"


def test_a_retried_task_shows_nothing_of_its_lost_run(env, tmp_path):
    task = env.submit(MIXING, "report_then_die", str(tmp_path / "died"), retries=1).wait_for()
    assert (task.outputs, task.message, task.progress) == ({"kept": 2}, None, None)


@pytest.mark.parametrize("how", ["limit", "death", "late import"])
def test_workers_never_mix_old_and_new_code_without_a_warning(env, tmp_path, caplog, how):
    path = tmp_path / "measure.py"
    path.write_text("def measure(): return 'old'")
    env.launch(
        max_workers=2 if how == "late import" else 1, max_tasks_per_worker=1 if how == "limit" else None
    )
    assert env.execute(path, "measure") == "old"
    path.write_text("def measure(): return 'newer'")
    if how == "death":
        env.submit("os", "_exit", 1).wait_for(check=False)
    with env.stream("itertools", "count") if how == "late import" else threading.Lock():
        assert env.execute(path, "measure") == "newer"
    (message,) = caplog.messages
    assert "measure.py has been edited" in message


def test_one_worker_does_the_items_in_their_order(env):
    """Slow items and large results end runs early, so the items after them are sent again."""
    model = env.resident(MIXING, "Counter")
    items = [(0.03 * (number % 400 == 150), 9000 * (number % 300 == 99)) for number in range(1000)]
    assert [count for count, _ in env.map(model, "count", items, star=True)] == list(range(1000))

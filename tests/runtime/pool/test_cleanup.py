"""Every handle is released exactly once, on the side that made it, before the task is seen to finish."""

import gc
import os
import threading
import weakref

import numpy as np
import pytest
from targets.ledger import Ledger

from wetlands_runtime import ExecutionException, routine
from wetlands_transfer import TransferError, registry

from support import LARGE, STRATEGIES, TARGETS, wait_until

pytestmark = [pytest.mark.portable, pytest.mark.system]

HOST = os.getpid()


@pytest.fixture
def ledger(tmp_path):
    ledger = Ledger(tmp_path / "ledger")
    registry.register_strategy(ledger)
    registry.register_type(set, "ledger")
    return ledger


def test_on_success(env, ledger):
    assert env.execute(TARGETS, "evaluate", ("[{'c'}, {'d'}]", {"a"}, {"b"})) == [{"c"}, {"d"}]
    assert ledger.words("cleanup", HOST) == ["a", "b"]
    assert ledger.words("cleanup", env._launcher.pool.slots[0].hello.pid) == ["c", "d"]


def test_on_a_remote_exception(env, ledger):
    with pytest.raises(ExecutionException, match="on purpose"):
        env.execute(TARGETS, "fail", ({"a"}, {"b"}))
    assert ledger.words("cleanup", HOST) == ["a", "b"]


def test_when_preparing_the_third_of_five_arguments_fails(env, ledger):
    with pytest.raises(TransferError, match=r"args\[2\].*'ledger'.*prepare failed on purpose"):
        env.execute(TARGETS, "nothing", [{word} for word in ("a", "b", "bad-prepare", "d", "e")])
    assert ledger.words("cleanup", HOST) == ["a", "b"]


def test_when_an_argument_cannot_be_decoded(env, ledger):
    with pytest.raises(TransferError, match=r"args\[1\].*finalize failed on purpose"):
        env.execute(TARGETS, "nothing", ({"a"}, {"bad-finalize"}))
    assert ledger.words("cleanup", HOST) == ["a", "bad-finalize"]


def test_when_the_result_cannot_be_decoded(env, ledger):
    worker = env.execute(TARGETS, "pid")
    with pytest.raises(TransferError, match=r"result\[1\].*finalize failed on purpose") as caught:
        env.execute(TARGETS, "evaluate", ("[{'b'}, {'bad-finalize'}]", {"a"}))
    assert isinstance(caught.value, ExecutionException)
    assert ledger.words("cleanup", HOST) == ["a"]
    assert ledger.words("cleanup", worker) == ["b", "bad-finalize"]
    assert env.execute(TARGETS, "pid") == worker


def test_when_the_result_cannot_be_prepared(env, ledger):
    with pytest.raises(TransferError, match=r"result\[1\]"):
        env.execute(TARGETS, "evaluate", "[{'b'}, {'bad-prepare'}]")
    assert ledger.words("cleanup", env._launcher.pool.slots[0].hello.pid) == ["b"]


def test_when_a_cleanup_hook_raises(env, ledger, caplog):
    assert env.execute(TARGETS, "evaluate", ("args[1]", {"a"}, {"bad-cleanup"}, {"c"})) == {"bad-cleanup"}
    assert ledger.words("cleanup", HOST) == ["a", "bad-cleanup", "c"]
    assert "cleanup failed on purpose" in caplog.text


def test_when_a_task_is_canceled_before_it_runs(env, ledger):
    with env.submit(TARGETS, "until_canceled"):
        for start in (True, False):
            env.submit(TARGETS, "nothing", {f"start-{start}"}, start=start).cancel()
        assert ledger.words("cleanup", HOST) == ["start-False", "start-True"]


def test_when_an_unstarted_task_is_dropped(env, ledger):
    env.submit(TARGETS, "nothing", {"a"}, start=False)
    gc.collect()
    wait_until(lambda: ledger.words("cleanup", HOST) == ["a"])


@pytest.mark.parametrize("name", ["file", *STRATEGIES[3:]])
def test_no_file_is_left_when_a_listener_hears_the_end(env, scratch_directory, name):
    left = []
    task = env.submit(TARGETS, "invert", np.zeros((9, 9), np.uint8), transfer=name, start=False)
    task.listen(lambda event: event.type.name == "COMPLETION" and left.append(os.listdir(scratch_directory)))
    task.start()
    assert wait_until(lambda: left) == [[]]


@routine
def refuse(array):
    raise ValueError("no")


def call_routine(env, array):
    with env.dispatching():
        refuse(array)


@pytest.mark.parametrize(
    "call",
    [
        lambda env, array: env.execute("builtins", "chr", array),
        lambda env, array: env.execute("builtins", "chr", (array, threading.Lock())),
        lambda env, array: env.submit("builtins", "chr", array).wait_for(),
        lambda env, array: list(env.map("builtins", "chr", [array])),
        lambda env, array: env.executor().submit(chr, array).result(),
        call_routine,
    ],
    ids=["execute", "unpicklable", "submit", "map", "executor", "routine"],
)
def test_a_failed_call_lets_go_of_its_arguments_without_the_garbage_collector(env, call):
    array = np.ones(LARGE, np.uint8)
    alive = weakref.ref(array)
    gc.disable()
    try:
        with pytest.raises((ExecutionException, TransferError, TypeError, ValueError)):
            call(env, array)
        del array
        wait_until(lambda: alive() is None, timeout=5)
    finally:
        gc.enable()

"""A timeout, a cancel and exit() take effect while unpickling or a strategy's hook blocks on the host."""

import os
import threading

import pytest
from targets import blocking

from wetlands_runtime import ExecutionException, TaskStatus
from wetlands_runtime.pool import timers
from wetlands_transfer import registry

from support import is_alive, wait_until

BLOCKING = blocking.__file__

pytestmark = [pytest.mark.portable, pytest.mark.needs("long")]


@pytest.fixture(autouse=True)
def gate(env, monkeypatch):
    monkeypatch.setattr(timers, "CLEANUP_SECONDS", 0.5)
    monkeypatch.setattr(blocking, "entered", threading.Event())
    monkeypatch.setattr(blocking, "gate", threading.Event())
    registry.register_strategy(blocking.SlowToCleanUp())
    yield blocking.gate
    blocking.gate.set()


@pytest.mark.parametrize("how", ["timeout", "cancel", "exit"])
@pytest.mark.parametrize("where", ["unpickling", "cleanup"])
def test_a_task_ends(env, gate, how, where):
    pid = env.execute(BLOCKING, "pid")
    call = (BLOCKING, "slow_to_open", os.getpid()) if where == "unpickling" else (BLOCKING, "sleep", [{1}])
    task = env.submit(*call, timeout=2 if how == "timeout" else None)
    assert where == "cleanup" or blocking.entered.wait(20)
    if how != "timeout":
        task.cancel(force=True, grace=0) if how == "cancel" else env.exit()
    task.wait_for(20, check=False)
    expected = {"timeout": "timeout", "exit": "environment"}
    assert task.status is TaskStatus.CANCELED if how == "cancel" else task.exception.category == expected[how]
    assert blocking.entered.wait(20)
    assert not blocking.has_given_up
    wait_until(lambda: not is_alive(pid))
    gate.set()
    assert env.execute("builtins", "abs", -1) == 1
    assert task.status is not TaskStatus.COMPLETED


def test_a_stream_ends(env):
    stream = env.stream(BLOCKING, "items_slow_to_open", os.getpid(), prefetch=3)
    assert next(stream) == "first"
    assert blocking.entered.wait(20)
    stream.task.cancel(force=True, grace=0)
    assert list(stream) == []
    assert not blocking.has_given_up


def test_other_calls_go_to_another_worker(env):
    env.launch(max_workers=2)
    env.submit("builtins", "len", [{1}])
    assert blocking.entered.wait(20)
    assert env.execute("builtins", "len", "ab", timeout=10) == 2
    with pytest.raises(ExecutionException, match="timed out"):
        env.execute("time", "sleep", 600, timeout=0.1)


def test_another_task_s_cleanup_counts_against_no_timeout(env, gate):
    env.submit("builtins", "len", [{1}])
    assert blocking.entered.wait(20)
    threading.Timer(1.5, gate.set).start()
    assert env.execute("builtins", "len", "ab", timeout=1) == 2


def test_exit_ends_the_tasks_that_are_queued_behind_a_hook(env):
    tasks = [env.submit("time", "sleep", 600), *(env.submit("builtins", "len", [each]) for each in ({1}, ""))]
    env.exit()
    assert all("exited before" in task.error for task in tasks)
    assert not blocking.has_given_up

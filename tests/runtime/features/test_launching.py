"""`submit_launch`."""

import gc
import sys
import threading
import time

import psutil
import pytest

from wetlands_runtime import EnvironmentManager, ExecutionException, TaskStatus

from support import ENVIRONMENTS, is_alive, run_program, wait_until

long = pytest.mark.needs("long")
posix = pytest.mark.skipif(sys.platform == "win32", reason="its commands are for a POSIX shell")


def children():
    return [each.pid for each in psutil.Process().children(recursive=True) if is_alive(each.pid)]


class Gate:
    """A `worker_env` that holds a launch back."""

    def __init__(self):
        self.reached, self.opened = threading.Event(), threading.Event()

    def __call__(self, index):
        self.reached.set()
        assert self.opened.wait(60)
        return {"GATED": "yes"}


def test_it_returns_at_once_and_a_call_right_after_it_gets_its_workers(env):
    task = env.submit_launch(max_workers=2, worker_env=(gate := Gate()))
    assert task.status is TaskStatus.RUNNING and not env.launched()
    threading.Timer(0.1, gate.opened.set).start()
    assert env.execute("os", "getenv", "GATED") == "yes"
    assert task.wait_for().result is env and env.worker_count == 2
    pid = env.execute("os", "getpid")
    again = env.submit_launch()
    again.cancel()
    again.wait_for()
    assert is_alive(pid) and env.worker_count == 2  # it stops only the workers that it has started


def test_bad_arguments_raise_at_once_and_a_failure_is_the_tasks(env):
    with pytest.raises(ValueError, match="max_workers"):
        env.submit_launch(max_workers=0)
    task = env.submit_launch(worker_env=lambda _: {"PYTHONHOME": "nowhere"})
    with pytest.raises(ExecutionException, match="could not start"):
        task.wait_for()
    assert not env.launched()
    assert env.execute("operator", "neg", 1) == -1


@long
@pytest.mark.parametrize("stop", ["cancel", "exit"])
def test_stopping_it_at_any_moment_leaves_no_worker(env, stop):
    before, began = children(), time.monotonic()
    env.launch(max_workers=2)
    seconds, endings = time.monotonic() - began, []
    env.exit()
    for part in (0, 0.001, 0.01, 0.05, 0.2, 0.5, 0.8, 0.9, 1, 1.1):
        task = env.submit_launch(max_workers=2)
        time.sleep(seconds * part)
        task.cancel() if stop == "cancel" else env.exit()
        if stop == "exit":
            assert children() == before
        endings.append(task.wait_for(30, check=False).status)
        if endings[-1] is TaskStatus.COMPLETED and stop == "cancel":  # it came too late
            assert env.execute("operator", "neg", 1) == -1
            env.exit()
        assert children() == before and not env.launched()
    assert (TaskStatus.CANCELED if stop == "cancel" else TaskStatus.FAILED) in endings


@long
@posix
@pytest.mark.parametrize("stop", ["cancel", "exit"])
def test_stopping_it_ends_a_slow_activation(env, tmp_path, stop):
    before = children()
    task = env.submit_launch([f"touch '{tmp_path}/began'", "sleep 100"])
    wait_until((tmp_path / "began").exists)
    began = time.monotonic()
    task.cancel() if stop == "cancel" else env.exit()
    assert task.wait_for(30, check=False).status is not TaskStatus.COMPLETED
    assert time.monotonic() - began < 30 and children() == before


@long
def test_launches_take_turns_and_one_that_waits_can_be_canceled(env):
    first = env.submit_launch(worker_env=(gate := Gate()))
    second, third = env.submit_launch(max_workers=3), env.submit_launch(max_workers=2)
    second.cancel()
    try:
        assert second.wait_for(20).status is TaskStatus.CANCELED
    finally:
        gate.opened.set()
    assert first.wait_for().result is third.wait_for().result is env
    assert env.worker_count == 2


@long
def test_a_canceled_launch_leaves_no_options_behind_and_a_busy_environment_refuses(env):
    task = env.submit_launch(max_workers=2, worker_env=(gate := Gate()))
    assert gate.reached.wait(20)
    task.cancel()
    gate.opened.set()
    assert env.execute("os", "getenv", "GATED") is None
    assert task.wait_for().status is TaskStatus.CANCELED
    busy = env.submit("time", "sleep", 60)
    with pytest.raises(ExecutionException, match="unfinished tasks"):
        env.submit_launch(max_workers=2).wait_for()
    assert busy.status is TaskStatus.RUNNING


@long
def test_a_listener_may_call_the_environment_and_dropping_all_stops_the_workers():
    pids = []
    task = EnvironmentManager(ENVIRONMENTS).main_environment.submit_launch()
    task.listen(lambda event: event.task.result and pids.append(event.task.result.execute("os", "getpid")))
    wait_until(lambda: pids)
    del task
    wait_until(lambda: gc.collect() < 0 or not is_alive(pids[0]))


@long
@pytest.mark.parametrize("seconds", [0, 0.02, 0.1])
def test_a_program_may_end_during_it(tmp_path, seconds):
    program = f"""
        import time, wetlands_runtime
        wetlands_runtime.EnvironmentManager().main_environment.submit_launch(max_workers=2)
        time.sleep({seconds})
    """
    assert run_program(program, tmp_path).stderr == ""

import asyncio
import os
import signal
import threading

import numpy as np
import psutil
import pytest
from targets import everyday, nesting

from wetlands_runtime import ExecutionException, TaskStatus
from wetlands_transfer import shared_copy

from support import LARGE, is_alive, run_program, wait_until

EVERYDAY = everyday.__file__

pytestmark = pytest.mark.portable


@pytest.fixture(params=[1, 2])
def workers(request, env):
    """With one worker every nested call runs in place, and with two the first goes to the other."""
    env.launch(max_workers=request.param, context_vars=[nesting.user])
    with env.dispatching(nested=True):
        yield request.param


def test_a_routine_goes_to_an_idle_worker_or_runs_in_place(env, workers):
    assert len({*nesting.call(nesting.pid)}) == workers
    assert len({*env.execute(nesting.__file__, "call", nesting.pid)}) == workers
    with env.dispatching():
        assert len({*nesting.call(nesting.pid)}) == 1


def test_recursion_does_not_deadlock(workers):
    assert nesting.fibonacci(12) == 144
    pids = asyncio.run(nesting.tree(4))
    assert (len(pids), len(set(pids))) == (31, workers)
    parent, results = nesting.on_threads(8)
    assert [value for _, value in results] == [0, 1, 1, 2, 3, 5, 8, 13]
    assert len({parent, *(pid for pid, _ in results)}) == workers


def test_arrays_keep_their_contract_wherever_it_runs(workers):
    for size in (3, LARGE):
        own, returned = nesting.add_one_below(np.zeros(size))
        assert (own.sum(), returned.sum()) == (0, size)
    shared = shared_copy(np.zeros(LARGE))
    nesting.add_one_below(shared)
    assert shared.sum() == LARGE


def test_errors_keep_their_type(workers):
    assert nesting.survive(nesting.refuse)[:2] == ("Refusal", ("no", 7))
    with pytest.raises(nesting.Refusal) as caught:
        nesting.call(nesting.call, nesting.refuse)
    assert 'raise Refusal("no", 7)' in "".join(map(str, (caught.value.__cause__, *causes(caught.value))))


def causes(error):
    while (error := error.__cause__) is not None:
        yield error


def test_context_variables_go_down_and_never_up(workers):
    token = nesting.user.set("host")
    assert nesting.users() == ("host", "parent", "parent")
    nesting.user.reset(token)
    assert nesting.users() == (None, "parent", "parent")


def test_generators_follow(workers, tmp_path):
    parent, items, was_closed = nesting.drive(np.ones(LARGE), tmp_path / "closed")
    assert [array.sum() / LARGE for _, array in items] == [1, 2, 3]
    assert len({parent, items[0][0]}) == workers
    assert was_closed
    assert asyncio.run(nesting.collect(3)) == [0, 1, 2]


def test_a_resident_is_each_workers_own(env, workers, tmp_path):
    model = env.resident(EVERYDAY, "Model", (tmp_path / "journal", 5))
    parent, (child, weights) = nesting.call(nesting.weights_of, model)
    assert (len({parent, child}), weights) == (workers, 5)
    assert (tmp_path / "journal").read_text().count("made") == workers


def test_a_caller_may_give_up_on_a_call_and_go_on(workers, tmp_path):
    assert asyncio.run(nesting.give_up_on(tmp_path / "running")) == "went on"


def test_a_death_below_is_an_error_for_its_caller_or_is_retried(env, tmp_path):
    env.launch(max_workers=2)
    with env.dispatching(nested=True):
        assert nesting.survive(nesting.die_once, tmp_path / "a")[:2] == ("ExecutionException", "worker_died")
        env.launch(max_workers=3, retries=1)
        assert nesting.call(nesting.die_once, tmp_path / "b")[1] == "alive"


@pytest.mark.parametrize("how", ["cancel", "death", "exit"])
def test_the_calls_below_end_with_their_caller(env, tmp_path, how):
    env.launch(max_workers=3)
    marker = tmp_path / "pid"
    parent = env.execute("os", "getpid")  # the warmest gets the next call
    with env.dispatching(nested=True):
        task = env.submit(nesting.__file__, "call", (nesting.call, nesting.hang, marker))
    wait_until(marker.exists)
    {"cancel": task.cancel, "death": lambda: os.kill(parent, signal.SIGTERM), "exit": env.exit}[how]()
    assert task.wait_for(20, check=False).status is TaskStatus["CANCELED" if how == "cancel" else "FAILED"]
    wait_until(lambda: not is_alive(int(marker.read_text())))
    assert is_alive(parent) == (how == "cancel")


def test_a_caller_that_is_run_again_leaves_no_call_of_its_first_run(env, tmp_path):
    env.launch(max_workers=3, retries=1)
    marker, parent = tmp_path / "pid", env.execute("os", "getpid")
    with env.dispatching(nested=True):
        task = env.submit(nesting.__file__, "call", (nesting.hang, marker))
    first = psutil.Process(int(wait_until(lambda: marker.exists() and marker.read_text())))  # ids get reused
    marker.unlink()
    os.kill(parent, signal.SIGTERM)
    wait_until(lambda: not first.is_running() and marker.exists())
    assert task.status is TaskStatus.RUNNING


def test_what_cannot_be_sent_runs_in_place(env):
    env.launch(max_workers=2)

    def parent():
        return nesting.call(type, threading.Lock())[0] == os.getpid()

    with env.dispatching(nested=True):
        assert env.executor().submit(parent).result()


def test_a_worker_that_waits_for_another_is_not_taken_for_hung(env, tmp_path):
    env.launch(max_workers=2, worker_timeout=1.5)
    with env.dispatching(nested=True), pytest.raises(ExecutionException, match="hang timed out") as caught:
        nesting.call(nesting.hang, tmp_path / "pid")
    assert caught.value.category == "timeout"


SCRIPT = """
    import os, sys
    from wetlands_runtime import EnvironmentManager, routine

    @routine
    def walk(depth):
        return {os.getpid()}.union(*(walk(depth - 1) for _ in range(2 * bool(depth))))

    manager = EnvironmentManager()
    env = manager.load("given", sys.argv[1])
    env.launch(max_workers=2)
    with env.dispatching(nested=True):
        assert len(walk(3)) == 2
"""


def test_a_scripts_own_routines_nest_on_another_python(bare_env, tmp_path):
    run_program(SCRIPT, tmp_path, bare_env.path)

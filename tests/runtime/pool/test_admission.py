import os
import threading
import time

import numpy as np
import pytest

from wetlands_runtime import QueueFullError, TaskStatus

from support import TARGETS, TASKS, wait_until

pytestmark = pytest.mark.portable


def test_a_full_queue_makes_submit_wait(env):
    env.launch(max_pending=1)
    running, _queued = env.submit(TARGETS, "until_canceled"), env.submit(TARGETS, "nothing")
    admitted = []
    thread = threading.Thread(target=lambda: admitted.append(env.submit(TARGETS, "identity", 3)))
    thread.start()
    time.sleep(0.3)
    assert not admitted
    running.cancel()
    thread.join()
    assert admitted[0].wait_for().result == 3


@pytest.mark.parametrize("limit", [0, 2])
def test_a_full_queue_can_refuse_and_keeps_nothing_of_the_call(env, scratch_directory, limit):
    env.launch(max_pending=limit, when_full="refuse")
    with env.submit(TARGETS, "until_canceled"):
        queued = [env.submit(TARGETS, "nothing") for _ in range(limit)]
        with pytest.raises(QueueFullError, match=f"max_pending={limit}"):
            env.submit(TARGETS, "nothing", np.zeros(3), transfer="file")
        assert not os.listdir(scratch_directory)
    assert all(task.wait_for().status is TaskStatus.COMPLETED for task in queued)
    assert list(env.map(TARGETS, "identity", range(20))) == list(range(20))


def test_exit_wakes_a_waiting_submit(env):
    env.launch(max_pending=0)
    env.submit(TARGETS, "until_canceled")
    threading.Timer(0.2, env.exit).start()
    assert "exited before" in env.submit(TARGETS, "nothing").error
    wait_until(lambda: not env.launched())


def test_a_worker_that_has_the_module_is_preferred(env):
    env.launch(max_workers=2)
    with env.submit(TARGETS, "until_canceled") as task:
        has_basics = wait_until(lambda: task.current)
        has_os = env.execute("os", "getpid")
    assert has_os != has_basics
    assert [(env.execute("os", "getpid"), env.execute(TARGETS, "pid")) for _ in range(3)] == [
        (has_os, has_basics)
    ] * 3


def test_choose_worker_replaces_the_policy(env):
    asked = []

    def by_function(module, function, idle):
        asked.append((module, {worker.number: worker.modules for worker in idle}))
        return next(worker for worker in idle if worker.number == (function == "evaluate"))

    env.launch(max_workers=2, choose_worker=by_function, worker_env=lambda index: {"INDEX": str(index)})
    env.execute(TASKS, "count", 1)
    assert env.execute(TARGETS, "evaluate", "os.environ['INDEX']") == "1"
    assert asked[1] == (TARGETS, {0: {TASKS}, 1: set()})


def test_a_policy_that_chooses_badly_fails_the_call_and_not_the_pool(env):
    answers = iter(["nonsense"])
    env.launch(choose_worker=lambda module, function, idle: next(answers, idle[0]))
    with pytest.raises(ValueError, match="choose_worker returned 'nonsense'"):
        env.execute(TARGETS, "nothing")
    assert env.execute(TARGETS, "identity", 1) == 1

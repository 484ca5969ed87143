import sys
import time

import numpy as np
import psutil
import pytest

from wetlands_runtime import ExecutionException, TaskStatus

from support import LARGE, SILENCE, TARGETS, TASKS, is_alive, wait_until

pytestmark = pytest.mark.system


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ("exit", "exit code 7.*os._exit"),
        ("kill", "SIGKILL.*out of memory"),
        ("segfault", "SIGSEGV.*Native code"),
    ],
    ids=["exit", "signal-kill", "signal-segfault"],
)
def test_a_dead_worker_fails_only_its_own_task_and_says_why(env, tmp_path, how, message):
    env.launch(max_workers=2)
    other = env.submit(TARGETS, "wait_for_file", (str(tmp_path / "go"), "untouched"))
    doomed, queued = env.submit(TASKS, "die", how), env.submit(TARGETS, "identity", "served")
    with pytest.raises(
        ExecutionException, match=f"(?s)died while running tasks.py:die.*{message}.*my last words"
    ):
        doomed.wait_for()
    assert queued.wait_for().result == "served"
    (tmp_path / "go").touch()
    assert other.wait_for().result == "untouched"


def test_a_replacement_has_the_same_configuration(env):
    env.launch(worker_env=lambda index: {"DEVICE": "gpu"})
    for _ in range(5):
        env.submit(TASKS, "die", "exit").wait_for(check=False)
    assert env.execute(TARGETS, "evaluate", "os.environ['DEVICE']") == "gpu"


def test_a_call_is_not_lost_to_a_worker_that_died_idle(env):
    for _ in range(6):
        worker = psutil.Process(env.execute(TARGETS, "pid"))
        worker.kill()
        if sys.platform == "win32":  # where it may run on for a moment, and so begin the call
            worker.wait(20)
        assert env.execute(TARGETS, "invert", np.zeros(LARGE, bool)).all()


def test_a_worker_that_can_no_longer_start_is_not_respawned_for_ever(env, tmp_path):
    broken, starts = tmp_path / "broken", tmp_path / "starts"
    (tmp_path / "sitecustomize.py").write_text(
        f"import os\nif os.path.exists({str(broken)!r}):\n"
        f"    open({str(starts)!r}, 'a').write('x'); os.write(2, b'no driver'); os._exit(5)"
    )
    env.launch(worker_env=lambda index: {"PYTHONPATH": str(tmp_path)})
    broken.touch()
    _, queued = env.submit(TASKS, "die", "exit"), env.submit(TARGETS, "nothing")
    with pytest.raises(ExecutionException, match=r"(?s)no worker left.*exit code 5.*no driver"):
        queued.wait_for()
    time.sleep(0.5)
    assert starts.read_text() == "xxx"
    broken.unlink()
    assert env.execute(TARGETS, "identity", "healed") == "healed"


def test_retries_run_a_lost_task_again_on_untouched_arguments(env, tmp_path):
    array = np.ones(LARGE, np.uint8)
    assert env.execute(TASKS, "die_once", (str(tmp_path / "died"), array), retries=1) == LARGE
    with pytest.raises(ExecutionException, match="died"):
        env.execute(TASKS, "die", "exit", retries=2)


def test_forced_cancel_stops_native_code_and_leaves_the_other_worker_alone(env):
    env.launch(max_workers=2)
    stuck, other = env.submit(TARGETS, "stuck_in_native_code"), env.submit(TARGETS, "until_canceled")
    queued = env.submit(TARGETS, "pid")
    victim, survivor = wait_until(lambda: stuck.current), wait_until(lambda: other.current)
    stuck.cancel(force=True, grace=0.1)
    assert stuck.wait_for().status is TaskStatus.CANCELED
    assert not is_alive(victim)
    assert queued.wait_for().result not in (victim, survivor)
    assert (other.status, is_alive(survivor)) == (TaskStatus.RUNNING, True)
    other.cancel()


def test_forced_cancel_spares_a_task_that_stops_in_time_and_the_next_one(env):
    task, following = env.submit(TARGETS, "until_canceled"), env.submit(TARGETS, "sleep", 1.3)
    worker = wait_until(lambda: task.current)
    task.cancel(force=True, grace=1)
    assert following.wait_for().result == 1.3
    assert env.execute(TARGETS, "pid") == worker


def test_forced_cancel_that_races_the_finish_never_hits_the_next_task(env):
    for step in range(15):
        env.execute(TARGETS, "nothing")
        task, following = env.submit(TARGETS, "sleep", step / 20_000), env.submit(TARGETS, "sleep", 0.01)
        task.cancel(force=True, grace=0)
        assert following.wait_for().result == 0.01
        assert task.status in (TaskStatus.COMPLETED, TaskStatus.CANCELED)


def test_worker_timeout_measures_silence_during_a_task_only(env):
    env.launch(worker_timeout=SILENCE)
    worker = env.execute(TARGETS, "pid")
    time.sleep(1.3 * SILENCE)
    assert env.execute(TASKS, "heartbeat", 13 * SILENCE) == "alive"
    assert env.execute(TARGETS, "pid") == worker
    with pytest.raises(ExecutionException, match=rf"silent for {SILENCE} s.*worker_timeout"):
        env.execute(TARGETS, "stuck_in_native_code")
    assert env.execute(TARGETS, "pid") != worker

"""`threads`, `max_tasks_per_worker`, `timeout`, and the categories of errors."""

import collections
import os
import pickle
import sys

import numpy as np
import pytest
from targets import everyday

from wetlands_runtime import ExecutionException, FailureCategory

from support import LARGE, TARGETS, is_alive, run_program, wait_until

EVERYDAY = everyday.__file__


@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
def test_threads_limits_blas_and_worker_env_overrides_it(env, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    env.launch(threads=1, worker_env=lambda index: {"MKL_NUM_THREADS": "3"})
    assert env.execute(EVERYDAY, "blas_threads") == env.execute("threading", "active_count")
    names = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "NUMBA", "MKL")]
    assert list(env.map("os", "getenv", names)) == ["1", "1", "1", "3"]


def test_a_worker_is_replaced_after_so_many_tasks_and_its_results_stay(env):
    env.launch(max_workers=2, max_tasks_per_worker=2)
    counts = collections.Counter(env.map(EVERYDAY, "nap", [0] * 7))
    assert (sum(counts.values()), max(counts.values())) == (7, 2)
    wait_until(lambda: not any(is_alive(pid) for pid, count in counts.items() if count == 2))
    assert [array.sum() for array in list(env.map("numpy", "ones", [LARGE] * 4))] == [LARGE] * 4


def test_timeout_kills_the_worker_and_is_not_retried(env):
    pid = env.execute("os", "getpid")
    with pytest.raises(ExecutionException, match=r"ran for 0\.2 s") as caught:
        env.execute("time", "sleep", 600, timeout=0.2, retries=5)
    assert caught.value.category is FailureCategory.TIMEOUT
    assert not is_alive(pid)
    assert env.execute("os", "getpid", timeout=600) != pid


def test_timeout_counts_neither_the_queue_nor_a_finished_call(env):
    pid = env.execute("os", "getpid", timeout=1)
    env.submit("time", "sleep", 1.3)
    assert env.submit("os", "getpid", timeout=1).wait_for().result == pid


@pytest.mark.needs("long")
@pytest.mark.skipif(sys.platform == "win32", reason="it suspends by a signal")
def test_timeout_does_not_count_the_time_that_the_program_is_suspended(tmp_path):
    program = """
        import os, signal, subprocess
        from wetlands_runtime import EnvironmentManager
        env = EnvironmentManager().main_environment
        env.launch()
        task = env.submit("time", "sleep", 3.2, timeout=2)
        with subprocess.Popen(["sh", "-c", 'sleep 3; kill -CONT "$0"', str(os.getpid())]):
            os.kill(os.getpid(), signal.SIGSTOP)
        task.wait_for()
    """
    run_program(program, tmp_path)


def test_each_kind_of_failure_has_its_category(env):
    def category(call, *args, **options):
        with pytest.raises(ExecutionException) as caught:
            call(*args, **options)
        assert pickle.loads(pickle.dumps(caught.value)).category is caught.value.category
        return f"{caught.value.category}"

    assert category(env.execute, "math", "sqrt", -1) == "remote_exception"
    assert category(env.execute, "os", "_exit", 3) == "worker_died"
    assert category(env.execute, "threading", "Lock") == "serialization"
    task = env.submit(TARGETS, "until_canceled", start=False)
    env.exit()
    assert category(task.wait_for) == "environment"
    assert category(env.launch, worker_env=lambda _: {"PYTHONHOME": os.devnull}) == "environment"


@pytest.mark.parametrize("value", [0, -1, "2", True, np.nan])
def test_bad_limits_are_refused(env, value):
    for name in ("threads", "max_tasks_per_worker"):
        with pytest.raises(ValueError, match=f"{name} is"):
            env.launch(**{name: value})
    env.launch(in_process=True)
    with pytest.raises(ValueError, match="timeout is"):
        env.execute("os", "getpid", timeout=value)
    with pytest.raises(ValueError, match="a thread cannot be killed"):
        env.submit("os", "getpid", timeout=1)

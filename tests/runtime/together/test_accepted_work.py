"""Work that was accepted is not killed by a restart, an install or the freeing of a resident."""

import threading
import time

import numpy as np
import pytest
from targets import mixing

from wetlands_runtime import ExecutionException

from support import wait_until

MIXING = mixing.__file__

pytestmark = pytest.mark.portable


def test_a_restart_is_refused_while_a_map_has_items_left(env):
    results = env.map("operator", "neg", iter(range(200)))
    assert next(results) == 0
    time.sleep(0.2)  # until it has no job
    with pytest.raises(RuntimeError, match="an open map"):
        env.launch(max_workers=2)
    assert list(results) == [-number for number in range(1, 200)]
    env.launch(max_workers=2)


@pytest.mark.parametrize("how", ["close", "drop", "error"])
def test_a_map_that_is_given_up_allows_a_restart(env, how):
    def restarts():
        try:
            env.launch(max_workers=2)
        except RuntimeError:  # its last job is still being canceled
            return False
        return True

    if how == "error":
        with pytest.raises(ExecutionException) as _kept_as_a_notebook_does:
            list(env.map("math", "sqrt", iter(range(-1, 200))))
    else:
        results = env.map("operator", "neg", iter(range(200)))
        results.close() if how == "close" else (results := None)
    wait_until(restarts)


def test_a_restart_is_refused_while_an_argument_is_captured_and_between_tiles(env):
    refusals = []

    def try_to_restart():
        with pytest.raises(RuntimeError, match="unfinished tasks") as caught:
            env.launch(max_workers=2)
        refusals.append(caught.type)

    class Restarts:
        shape, dtype = (1,), np.dtype("u1")

        def __getitem__(self, key):
            try_to_restart()
            return np.ones(1, "u1")

        def __reduce__(self):
            try_to_restart()
            return int, ()

    assert env.execute("builtins", "str", Restarts()) == "0"
    assert env.map_tiles("builtins", "abs", Restarts(), 1) == 1
    assert len(refusals) >= 2


@pytest.mark.parametrize("fails", [False, True])
def test_a_call_waits_for_an_install(manager, tmp_path, monkeypatch, fails):
    env, installing, gate = manager.main_environment, threading.Event(), threading.Event()
    old = env.execute("os", "getpid")

    def slow_install(*_):
        installing.set()
        gate.wait()
        if fails:
            raise OSError

    def install():
        with pytest.raises(OSError) if fails else threading.Lock():
            env.install({})

    monkeypatch.setattr(env.installation, "install", slow_install)  # only how long it takes matters here
    thread = threading.Thread(target=install)
    thread.start()
    installing.wait()
    threading.Timer(0.2, gate.set).start()
    task = env.submit("os", "getpid")
    assert gate.is_set()
    thread.join()
    assert (task.wait_for().result == old) == fails


def test_a_slow_teardown_counts_against_no_limit(env, tmp_path):
    env.launch(worker_timeout=1, max_pending=0, when_full="refuse", max_tasks_per_worker=2)
    model = env.resident(MIXING, "SlowToFree", str(tmp_path / "gate"))
    pid = env.execute(model, "pid")
    env.cleanup(model)
    wait_until((tmp_path / "gate.freeing").exists)
    task = env.submit("os", "getpid", timeout=1)
    time.sleep(1.4)
    (tmp_path / "gate").touch()
    assert task.wait_for().result == pid


def test_a_teardown_does_not_refuse_a_restart(env, tmp_path):
    model = env.resident(MIXING, "SlowToFree", str(tmp_path / "gate"))
    env.execute(model, "pid")
    env.cleanup(model)
    threading.Timer(0.2, (tmp_path / "gate").touch).start()
    env.launch(max_workers=2)
    assert env.worker_count == 2


def test_a_resident_outlives_one_that_it_was_made_from_on_other_workers(env):
    inner = env.resident(MIXING, "Scale", 2)
    outer = env.resident(MIXING, "Scale", (3, inner))
    env.cleanup(inner)
    assert env.execute(outer, "times", 1) == 6
    env.launch(in_process=True)
    env._launcher.pool.peer = env._launcher.pool.peer._replace(
        lacks=frozenset(["zarr"])
    )  # as after an install
    assert env.execute(outer, "times", 1) == 6


def test_a_call_prefers_the_worker_that_has_its_residents(env):
    env.launch(max_workers=2)
    first, second = (env.resident(MIXING, "Scale", factor) for factor in (1, 2))
    with env.stream("itertools", "count"):
        has_first = env.execute(first, "pid")
    with env.stream("builtins", "iter", [[first]]):
        has_second = env.execute(second, "pid")
    assert has_first != has_second
    for model, pid in [(first, has_first), (second, has_second)] * 2:
        assert env.execute(model, "pid") == pid
        env.execute(first if model is second else second, "pid")
        assert env.executor().submit(lambda models: models[0].pid(), [model]).result() == pid
        env.execute(first if model is second else second, "pid")
        assert next(env.map(MIXING, "call", [mixing.Scale.pid], (model,))) == pid

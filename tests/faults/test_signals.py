"""Signals that a job scheduler sends to every process of a job, and the death of the guardian."""

import contextlib
import os
import signal
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from wetlands_runtime import ExecutionException

from support import is_alive, wait_until

pytestmark = pytest.mark.system
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")

STEPS = """
    import multiprocessing, os, signal, subprocess, sys, time

    def wait_for(path, with_child, task):
        code = "import os, sys, time\\nwhile not os.path.exists(sys.argv[1]): time.sleep(0.01)"
        child = subprocess.Popen([sys.executable, "-S", "-c", code, path]) if with_child else None
        task.update("waiting")
        while not os.path.exists(path):
            time.sleep(0.01)
        return os.getpid(), child and child.wait()

    def end_children():
        forked = multiprocessing.get_context("fork").Process(target=time.sleep, args=(60,))
        forked.start()
        forked.terminate()
        started = subprocess.Popen(["sleep", "60"])
        started.terminate()
        forked.join()
        return forked.exitcode, started.wait()

    heard = []

    def listen():
        signal.signal(signal.SIGTERM, lambda *_: heard.append(1))

    def hear():
        signal.raise_signal(signal.SIGTERM)
        return len(heard)
"""
HOST = """
    import sys, time
    import numpy as np
    from wetlands_runtime import EnvironmentManager

    env = EnvironmentManager().main_environment
    task = env.submit("time", "sleep", 600)
    staged = env.prepare(np.ones(9), transfer="file")
    print("ready")
    time.sleep(600)
"""


@pytest.fixture
def steps(tmp_path):
    (tmp_path / "steps.py").write_text(textwrap.dedent(STEPS))
    return tmp_path / "steps.py"


@contextlib.contextmanager
def handling(number):
    before = signal.signal(number, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(number, before)


def guardians(parent):
    found = []
    for child in parent.children():
        with contextlib.suppress(psutil.Error):
            found += [child] * any(word.endswith("guardian.py") for word in child.cmdline())
    return found


@posix
def test_a_call_and_the_guardian_outlive_each_signal_that_the_host_handles(env, steps, tmp_path):
    others = psutil.Process().children(recursive=True)
    pid = env.execute("os", "getpid")  # the handlers come after the launch
    (guardian,) = set(guardians(psutil.Process())) - set(others)
    ending_children = ["SIGTERM", "SIGINT", "SIGALRM"]
    of_linux = ["SIGPWR", "SIGRTMIN", "SIGRTMAX"] if sys.platform == "linux" else []
    for name in ["SIGUSR1", "SIGUSR2", "SIGHUP", "SIGXCPU", "SIGQUIT", *of_linux, *ending_children]:
        number, with_child = getattr(signal, name), name not in ending_children
        with handling(number):
            task = env.submit(steps, "wait_for", (str(tmp_path / name), with_child))
            wait_until(lambda: task.message)  # noqa: B023
            for process in set(psutil.Process().children(recursive=True)) - set(others):
                process.send_signal(number)
            (tmp_path / name).touch()
            assert task.wait_for().result == (pid, 0 if with_child else None), name
    assert is_alive(guardian.pid)


@posix
def test_a_worker_that_is_still_starting_outlives_a_warning(env):
    others = set(psutil.Process().children())
    with handling(signal.SIGTERM):
        with ThreadPoolExecutor(1) as threads:
            launch, warned = threads.submit(env.launch), set()
            while not launch.done():
                for process in set(psutil.Process().children()) - others:
                    process.send_signal(signal.SIGUSR1)
                    process.send_signal(signal.SIGTERM)
                    warned.add(process.pid)
                time.sleep(0.005)
        launch.result()
        assert env.execute("os", "getpid") in warned and len(warned) == 2


@posix
def test_sigterm_ends_a_tasks_children_always_and_a_worker_once_the_host_has_no_handler(env, steps):
    with handling(signal.SIGTERM):
        assert env.execute(steps, "end_children") == (-signal.SIGTERM, -signal.SIGTERM)
    with pytest.raises(ExecutionException, match="killed by SIGTERM"):
        env.execute(steps, "hear")


@posix
def test_a_tasks_own_handler_stays(env, steps):
    env.execute(steps, "listen")
    with handling(signal.SIGTERM):
        assert env.execute(steps, "hear") == 1
    assert env.execute(steps, "hear") == 2


@pytest.mark.parametrize("ending", ["killed", pytest.param("terminated", marks=posix)])
@pytest.mark.needs("long")
def test_a_guardian_that_dies_is_replaced_and_still_leaves_nothing(start_host, scratch_directory, ending):
    started = start_host(HOST)
    assert started.stdout.readline() == "ready\n", started.stderr.read()
    host = psutil.Process(started.pid)
    if sys.platform == "win32":  # a venv's python.exe runs the interpreter as a child
        host = next((child for child in host.children() if child.cmdline()[1:] == host.cmdline()[1:]), host)
    for _ in range(2):
        (guardian,) = wait_until(lambda: guardians(host))
        guardian.kill()
        wait_until(lambda: not guardian.is_running())  # noqa: B023
    (guardian,) = wait_until(lambda: guardians(host))
    family = host.children(recursive=True)
    assert os.listdir(scratch_directory)
    if ending == "terminated":
        guardian.terminate()
    host.terminate() if ending == "terminated" else host.kill()
    wait_until(lambda: not any(is_alive(each.pid) for each in family) and not os.listdir(scratch_directory))

"""A timeout, a cancel and exit() take effect, whatever a log handler or the worker is doing."""

import logging
import sys
import threading
import time

import pytest
from targets import mixing

from wetlands_runtime import ExecutionException, TaskStatus

from support import is_alive, wait_until

MIXING = mixing.__file__
TOO_BIG_FOR_THE_SOCKET = [float(number) for number in range(300_000)]

pytestmark = pytest.mark.portable


@pytest.fixture
def handle_logs():
    """Have a function called for each line of a worker's."""
    logger, handler = logging.getLogger("wetlands_runtime.worker"), logging.Handler()
    level = logger.level

    def install(emit):
        handler.emit = emit
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)

    yield install
    logger.removeHandler(handler)
    logger.setLevel(level)


def stop(how, env, task):
    if how == "cancel":
        task.cancel()  # which must not wait either
        task.cancel(force=True, grace=0.1)
    elif how == "exit":
        env.exit()
    task.wait_for(60, check=False)
    expected = {"timeout": "timeout", "exit": "environment"}
    assert task.status is TaskStatus.CANCELED if how == "cancel" else task.exception.category == expected[how]


@pytest.mark.parametrize("how", ["timeout", "cancel", "exit"])
@pytest.mark.parametrize("where", ["argument", "recipe"])
def test_a_worker_that_reads_nothing_is_stopped(env, tmp_path, how, where):
    pid = env.execute("os", "getpid")
    env.execute(MIXING, "freeze_soon", str(tmp_path / "frozen"))
    wait_until((tmp_path / "frozen").exists)
    time.sleep(0.1)
    value = TOO_BIG_FOR_THE_SOCKET
    value = env.resident("builtins", "list", [value]) if where == "recipe" else value
    stop(how, env, env.submit("builtins", "len", [value], timeout=0.3 if how == "timeout" else None))
    assert not is_alive(pid)


@pytest.mark.parametrize("how", ["timeout", "cancel", "exit"])
def test_a_log_handler_that_waits_stops_nothing_and_loses_no_line(env, handle_logs, how):
    lines, gate = [], threading.Event()
    handle_logs(lambda record: (lines.append(record.getMessage()), gate.wait()))
    env.execute(MIXING, "shout", 0)
    try:
        task = env.submit(MIXING, "shout", (50, 600), timeout=2 if how == "timeout" else None)
        wait_until(lambda: lines)
        time.sleep(0.2)
        stop(how, env, task)
    finally:
        gate.set()
    wait_until(lambda: len(lines) == 50)
    assert lines == [f"line {number}" for number in range(50)]


def test_a_log_handler_may_wait_for_the_caller_or_make_a_call(env, handle_logs):
    answers = []
    handle_logs(lambda record: answers.append(env.execute("builtins", "len", record.getMessage())))
    assert env.execute(MIXING, "shout", 2) == 2
    wait_until(lambda: answers == [6, 6])


def test_a_slow_log_handler_does_not_delay_a_timeout(env, handle_logs):
    gate, lines = threading.Event(), []
    handle_logs(lambda record: (lines.append(record), gate.wait(0.05)))
    try:
        with pytest.raises(ExecutionException, match="timed out"):
            env.execute(MIXING, "shout", (3000, 600), timeout=0.5)
        assert len(lines) < 1000
    finally:
        gate.set()


def test_a_log_handler_may_call_exit(env, handle_logs):
    pid, returned = env.execute("os", "getpid"), threading.Event()
    handle_logs(lambda record: (env.exit(), returned.set()))
    with pytest.raises(ExecutionException, match="exited before"):
        env.execute(MIXING, "shout", (1, 600))
    assert returned.wait(20)
    assert not is_alive(pid)


def test_exit_does_not_wait_for_a_caller_that_is_still_pickling(env):
    entered, gate, tasks = threading.Event(), threading.Event(), []

    class Slow:
        def __reduce__(self):
            entered.set()
            gate.wait()
            return int, ()

    pid = env.execute("os", "getpid")
    caller = threading.Thread(target=lambda: tasks.append(env.submit("builtins", "id", Slow(), start=False)))
    caller.start()
    entered.wait()
    try:
        env.exit()
        assert not is_alive(pid)
    finally:
        gate.set()
        caller.join()
    assert "exited before" in tasks[0].wait_for(20, check=False).error


@pytest.mark.skipif(sys.platform == "win32", reason="its worker waits in a POSIX shell")
def test_exit_cuts_a_launch_short(manager, tmp_path):
    env, errors = manager.main_environment, []
    (tmp_path / "sitecustomize.py").write_text(
        f"open({str(tmp_path / 'begun')!r}, 'w')\n__import__('time').sleep(600)"
    )

    def launch():
        with pytest.raises(ExecutionException, match="exited as it launched") as caught:
            env.launch(worker_env=lambda _: {"PYTHONPATH": str(tmp_path)})
        errors.append(caught.type)

    thread = threading.Thread(target=launch)
    thread.start()
    wait_until((tmp_path / "begun").exists)
    env.exit()
    thread.join()
    assert errors
    assert not env.launched()

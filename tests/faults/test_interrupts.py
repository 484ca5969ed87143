"""Ctrl-C, and programs that end without a word. The leak fixture checks that they leave nothing."""

import os
import signal
import threading
from itertools import product

import psutil
import pytest

from support import STRATEGIES, TARGETS, UNRULY, is_alive, run_program, wait_until

PRELUDE = f"""
    import itertools, os, signal, sys, threading, time
    import numpy as np
    from wetlands_runtime import EnvironmentManager
    TARGETS, UNRULY = {TARGETS!r}, {UNRULY!r}
    env = EnvironmentManager().main_environment
    env.launch(max_workers=2)
"""


def interrupt_once(host):
    """Send what a terminal sends, and expect one traceback and no survivor."""
    family = psutil.Process(host.pid).children(recursive=True)
    os.killpg(host.pid, signal.SIGINT)
    _, errors = host.communicate(timeout=20)
    assert errors.rstrip().endswith("KeyboardInterrupt"), errors
    assert "Exception ignored" not in errors and "Exception in thread" not in errors, errors
    assert not any(is_alive(process.pid) for process in family)
    return errors


CALLS = {
    "execute": "env.execute(UNRULY, 'note_and_hang', image, transfer=name)",
    "map": "list(env.map(UNRULY, 'note_and_hang', itertools.repeat(image), transfer=name))",
    "map_tasks": "[t.wait_for() for t in env.map_tasks(UNRULY, 'note_and_hang', [image] * 9, transfer=name)]",
}


@pytest.mark.needs("long")
@pytest.mark.parametrize(("call", "name"), [*product(["execute", "map"], STRATEGIES), ("map_tasks", "file")])
def test_one_ctrl_c_stops_native_code_and_no_new_task_starts(backend, start_host, tmp_path, call, name):
    log, started = tmp_path / "log", 1 if call == "execute" else 2
    log.touch()
    host = start_host(f"{PRELUDE}\n    image, name = np.ones((600, 600), 'u2'), {name!r}\n    {CALLS[call]}")
    wait_until(lambda: len(log.read_text()) == started)
    interrupt_once(host)
    assert len(log.read_text()) == started


@pytest.mark.needs("long")
@pytest.mark.parametrize("name", STRATEGIES)
def test_ctrl_c_in_the_middle_of_a_copy(backend, start_host, name):
    """A thread watches for the copy, so that the signal cannot miss it."""
    program = """
    def inside(frame, names):
        return frame is not None and (frame.f_code.co_name in names or inside(frame.f_back, names))

    def interrupt_the_copy():
        copying = ("_prepare",) if sys.argv[1] != "pickle" else ("_write",)  # on the thread that sends
        while not any(inside(frame, copying) for frame in sys._current_frames().values()):
            time.sleep(0.001)
        time.sleep(0.02)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    env.execute(TARGETS, "nothing", np.ones((9, 9), "u1"), transfer=sys.argv[1])
    image = np.zeros((512, 1024, 1024), np.uint8)
    image[:, 0, 0] = 1
    threading.Thread(target=interrupt_the_copy, daemon=True).start()
    try:
        env.execute(TARGETS, "stuck_in_native_code", image, transfer=sys.argv[1])
    except KeyboardInterrupt:
        left = [name for _, _, names in os.walk(os.environ["WETLANDS_TMPDIR"]) for name in names]
        print(sum(not name.endswith(".segment") for name in left))  # an idle segment may be cached
        print(env.execute(TARGETS, "identity", image[:2]).sum())
    """
    host = start_host(PRELUDE + program, name)
    assert host.communicate(timeout=60) == ("0\n2\n", "")


@pytest.mark.needs("long")
def test_ctrl_c_at_any_moment_leaves_the_environment_usable(tmp_path):
    program = """
    import random, signal
    def interrupt(*_):
        if armed:
            raise KeyboardInterrupt
    signal.signal(signal.SIGALRM, interrupt)
    sys.unraisablehook = lambda _: None  # an interrupt may land in a finalizer
    random.seed(0)
    image, interrupted = np.ones(1 << 19, np.uint8), 0
    for step in range(150):
        armed = False
        assert env.submit(TARGETS, "identity", image).wait_for(20).result.all()
        try:
            armed = True
            signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 1e-3))
            for _ in range(3):
                env.execute(TARGETS, "identity", image, transfer=[None, "file"][step % 2])
            armed = False
        except KeyboardInterrupt:
            armed, interrupted = False, interrupted + 1
    tasks = [env.submit(TARGETS, "until_canceled") for _ in range(2)]
    while not all(task.message for task in tasks):  # no worker has been lost
        time.sleep(0.01)
    print(interrupted)
    """
    assert int(run_program(PRELUDE + program, tmp_path).stdout) > 50


def test_in_a_notebook_the_environment_is_usable_afterwards(tmp_path):
    (tmp_path / "log").touch()
    driver = f"""
        import os, textwrap, time
        from jupyter_client.manager import start_new_kernel
        os.environ.update(IPYTHONDIR=os.getcwd(), JUPYTER_RUNTIME_DIR=os.getcwd())
        manager, client = start_new_kernel()
        try:
            client.execute_interactive(textwrap.dedent({PRELUDE!r}), timeout=60)
            client.execute("env.execute(UNRULY, 'note_and_hang')", stop_on_error=False)
            while not os.path.getsize("log"):
                time.sleep(0.01)
            manager.interrupt_kernel()
            print(client.get_shell_msg(timeout=60)["content"]["ename"])
            cell = "print(env.execute(TARGETS, 'invert', np.zeros(1 << 20, bool)).all())"
            client.execute_interactive(cell, timeout=60)
        finally:
            client.stop_channels()
            manager.shutdown_kernel()
    """
    assert run_program(driver, tmp_path).stdout.split() == ["KeyboardInterrupt", "True"]


def test_a_script_that_never_calls_exit_ends_clean_and_silent(backend, tmp_path):
    program = """
    from wetlands_transfer import shared_empty
    image = np.ones((600, 600), "u2")
    results = [env.execute(TARGETS, "identity", image, transfer=name) for name in (None, "file")]
    prepared, shared = env.prepare(image, "file"), shared_empty(9)
    unstarted = env.submit(TARGETS, "nothing", image, start=False)
    stuck = env.submit(TARGETS, "stuck_in_native_code", image, transfer="file")
    stuck.listen(lambda event: time.sleep(600))
    endless = env.map(TARGETS, "identity", itertools.repeat(image))
    next(endless)
    stream = env.stream("itertools", "count")
    next(stream)
    """
    done = run_program(PRELUDE + program, tmp_path, env={"PYTHONDEVMODE": "1"}, timeout=30)
    assert done.stdout + done.stderr == ""


def test_a_pool_outlives_the_thread_that_launched_it(env):
    workers = []
    thread = threading.Thread(target=lambda: workers.append(env.execute(TARGETS, "pid")))
    thread.start()
    thread.join()
    assert env.execute(TARGETS, "sleep", 0.2) == 0.2
    assert env.execute(TARGETS, "pid") == workers[0]

"""What only Windows has. `make test-windows` runs it with the rest of the suite."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import psutil
import pytest

from wetlands_transfer import shared_empty

from support import STRATEGIES, TARGETS, assert_same, routes

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="it is about Windows")


def test_every_way_works_with_an_old_and_a_new_python(old_env, new_env):
    image = np.arange(600 * 600, dtype=np.uint16).reshape(600, 600)
    for env, version in ((old_env, "3.9."), (new_env, "3.11.")):
        assert env.execute("platform", "python_version").startswith(version)
        for name in STRATEGIES:
            task = env.submit(TARGETS, "invert", image, transfer=name).wait_for()
            assert set(routes(task).values()) == {name}
            assert_same(task.result, ~image)
        shared, prepared = shared_empty(9), env.prepare(image)
        for value in (shared, prepared):
            env.execute(TARGETS, "fill", (value, 4))
        assert (shared == 4).all()
        assert_same(env.execute(TARGETS, "identity", prepared), image)


def test_a_gui_program_opens_no_console_for_a_tool_a_guardian_or_a_worker(tmp_path):
    """Wine shows no window at all here, so what is checked is what each process is created with."""
    program = f"""
        import _winapi, pathlib, subprocess
        from wetlands_runtime import EnvironmentManager

        create, flags = _winapi.CreateProcess, []
        _winapi.CreateProcess = lambda *given: flags.append(given[5]) or create(*given)
        with EnvironmentManager("root") as manager:
            manager.create("built", {{}}, isolated=True).execute("os", "getpid")
            python = manager.main_environment.execute({TARGETS!r}, "evaluate", "sys.executable")
        hidden = [bool(each & (subprocess.CREATE_NO_WINDOW | subprocess.DETACHED_PROCESS)) for each in flags]
        assert len(hidden) >= 5 and all(hidden), hidden
        assert pathlib.Path(python).name == "python.exe"  # whose children share its hidden console
    """
    (tmp_path / "gui.py").write_text(textwrap.dedent(program))
    pythonw = os.path.join(os.path.dirname(sys.executable), "pythonw.exe")
    done = subprocess.run([pythonw, "gui.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_no_port_stays_open_and_a_task_that_dies_is_not_run_again(env, tmp_path):
    """Windows resets the connection of a process that dies, as Linux does only if it left a call unread."""
    worker = env.execute(TARGETS, "pid")
    listening = {each.pid for each in psutil.net_connections("tcp") if each.status == psutil.CONN_LISTEN}
    assert not listening & {os.getpid(), worker}
    die = "open(args[0], 'a').write('x'), os.kill(os.getpid(), 9)"
    assert "died" in env.submit(TARGETS, "evaluate", (die, tmp_path / "runs")).wait_for(check=False).error
    assert (tmp_path / "runs").read_text() == "x"

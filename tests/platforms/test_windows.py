"""What only Windows has. `make test-windows` runs it with the rest of the suite."""

import os
import subprocess
import sys
import textwrap
import threading
import venv

import numpy as np
import psutil
import pytest

from wetlands_transfer import shared_empty
from wetlands_transfer.system import scratch

from support import STRATEGIES, TARGETS, assert_same, routes

pytestmark = [pytest.mark.skipif(sys.platform != "win32", reason="it is about Windows"), pytest.mark.system]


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

        create, hidden = _winapi.CreateProcess, []

        def note(*given):
            has_no_window = given[5] & (subprocess.CREATE_NO_WINDOW | subprocess.DETACHED_PROCESS)
            hidden.append(bool(has_no_window or given[8].dwFlags & subprocess.STARTF_USESHOWWINDOW))
            return create(*given)

        _winapi.CreateProcess = note
        with EnvironmentManager("root") as manager:
            manager.create("built", {{}}, isolated=True).execute("os", "getpid")
            python = manager.main_environment.execute({TARGETS!r}, "evaluate", "sys.executable")
        assert len(hidden) >= 5 and all(hidden), hidden
        assert pathlib.Path(python).name == "python.exe"  # whose children share its hidden console
    """
    (tmp_path / "gui.py").write_text(textwrap.dedent(program))
    pythonw = os.path.join(os.path.dirname(sys.executable), "pythonw.exe")
    done = subprocess.run([pythonw, "gui.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_conda_prefix_is_activated_by_its_batch_files(manager, tmp_path):
    prefix = tmp_path / "l'été & 顕微鏡"
    venv.create(prefix)
    (prefix / "conda-meta").mkdir()
    (scripts := prefix / "etc/conda/activate.d").mkdir(parents=True)
    (scripts / "my data.bat").write_text('@echo noise\n@set "DATA=%CONDA_PREFIX%\\data"\n')
    for given in (prefix, prefix / "Scripts/python.exe"):
        assert manager.load("conda", given).execute("os", "getenv", "DATA") == str(prefix / "data")


def test_a_call_that_a_dying_worker_never_read_goes_to_the_next(env):
    first = psutil.Process(env.execute(TARGETS, "pid"))
    first.suspend()
    task = env.submit(TARGETS, "pid")
    first.kill()
    assert task.wait_for().result != first.pid


@pytest.mark.parametrize("is_lock", [False, True])
def test_a_temporary_file_that_another_has_open_for_a_moment_is_removed(scratch_directory, is_lock):
    path = scratch.new_path()
    with open(os.path.join(os.path.dirname(path), "lock") if is_lock else path, "ab") as file:
        threading.Timer(0.1, file.close).start()
        scratch.remove(path)
    assert os.listdir(scratch_directory) == []


def test_a_crash_is_called_one(env):
    error = (
        env.submit(TARGETS, "evaluate", "__import__('faulthandler')._read_null()").wait_for(check=False).error
    )
    assert "0xc0000005" in error and "Native code crashed" in error


def test_no_port_stays_open_and_a_task_that_dies_is_not_run_again(env, tmp_path):
    """Windows resets the connection of a process that dies, as Linux does only if it left a call unread."""
    worker = env.execute(TARGETS, "pid")
    listening = {each.pid for each in psutil.net_connections("tcp") if each.status == psutil.CONN_LISTEN}
    assert not listening & {os.getpid(), worker}
    die = "open(args[0], 'a').write('x'), os.kill(os.getpid(), 9)"
    assert "died" in env.submit(TARGETS, "evaluate", (die, tmp_path / "runs")).wait_for(check=False).error
    assert (tmp_path / "runs").read_text() == "x"

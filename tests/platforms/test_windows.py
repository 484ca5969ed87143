"""What only Windows has. `make test-windows` runs it with the rest of the suite."""

import os
import subprocess
import sys
import textwrap

import psutil
import pytest

from support import TARGETS

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="it is about Windows")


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
        hidden = [bool(each & subprocess.CREATE_NO_WINDOW) for each in flags]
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

"""Hosts that are no plain script: notebooks, daemons, servers and packaged applications."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import psutil
import pytest

from support import TARGETS, is_alive, run_program, wait_until

pytestmark = pytest.mark.system

HOST = f"""
    import os, signal, subprocess, sys
    import numpy as np
    from wetlands_runtime import EnvironmentManager
    TARGETS = {TARGETS!r}
    env, image = EnvironmentManager().main_environment, np.arange(1 << 20)
"""
only_posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such state")


def variables_in(env, *names):
    return env.execute(TARGETS, "evaluate", ("[*map(os.environ.get, args)]", *names))


@pytest.mark.needs("long")
@only_posix
def test_a_worker_gets_none_of_what_a_jupyter_kernel_set_for_itself(tmp_path):
    cell = """
    names = "MPLBACKEND", "JPY_PARENT_PID", "FORCE_COLOR"
    assert all(map(os.environ.get, names))
    assert env.execute(TARGETS, "evaluate", ("[*map(os.environ.get, args)]", *names)) == [None] * 3
    assert (env.execute(TARGETS, "invert", image) == ~image).all()
    env.exit()
    """
    program = f"""
        from jupyter_client.manager import run_kernel
        with run_kernel() as kernel:
            reply = kernel.execute_interactive({textwrap.dedent(HOST + cell)!r}, timeout=100)["content"]
        assert reply["status"] == "ok", reply
    """
    run_program(program, tmp_path, env={"IPYTHONDIR": str(tmp_path), "JUPYTER_RUNTIME_DIR": str(tmp_path)})


@pytest.mark.parametrize(
    ("chosen", "inherited"), [("module://ipympl.backend_nbagg", None), ("QtAgg", None), ("svg", "svg")]
)
def test_only_a_plot_backend_that_works_anywhere_is_inherited(env, monkeypatch, chosen, inherited):
    monkeypatch.setenv("MPLBACKEND", chosen)
    assert variables_in(env, "MPLBACKEND") == [inherited]
    assert os.environ["MPLBACKEND"] == chosen


def test_the_hosts_qt_is_not_inherited_and_the_users_settings_are(env, monkeypatch, tmp_path):
    hosts_plugins = Path(np.__file__).parents[1] / "cv2" / "qt" / "plugins"
    monkeypatch.setenv("QT_PLUGIN_PATH", f"{hosts_plugins}{os.pathsep}{tmp_path}")
    monkeypatch.setenv("QT_API", "pyqt5")
    env.launch(worker_env=lambda _: {"MPLBACKEND": "TkAgg"})
    assert variables_in(env, "QT_PLUGIN_PATH", "QT_API", "MPLBACKEND") == [str(tmp_path), None, "TkAgg"]


@only_posix
def test_with_sigchld_ignored_a_task_sees_true_statuses_and_a_death_claims_none(tmp_path):
    program = """
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
    assert env.execute("subprocess", "call", (["sh", "-c", "exit 3"],)) == 3
    assert not env.execute("signal", "pthread_sigmask", (int(signal.SIG_BLOCK), []))
    print(env.submit("os", "_exit", 5).wait_for(check=False).error)
    assert (env.execute(TARGETS, "invert", image) == ~image).all()
    """
    said = run_program(HOST + program, tmp_path).stdout
    assert "ignores SIGCHLD" in said and "exit code" not in said


@only_posix
@pytest.mark.parametrize("when", ["os.closerange(0, 3); env.launch()", "env.launch(); os.closerange(0, 3)"])
def test_with_the_standard_streams_closed_stray_output_reaches_no_segment_or_channel(backend, tmp_path, when):
    program = f"""
    from wetlands_transfer import shared_copy
    {when}
    held = [shared_copy(image) for _ in range(3)]
    for _ in range(2):
        for number in range(3):
            os.write(number, b"a library's warning")
        assert all((each == image).all() for each in held)
        assert (env.execute(TARGETS, "invert", image) == ~image).all()
    env.exit()
    os.mkdir("done")
    """
    run_program(HOST + program, tmp_path)
    assert (tmp_path / "done").exists()


@only_posix
def test_a_host_whose_working_directory_was_deleted_calls_by_every_way(tmp_path):
    program = """
    sys.path.append("relative")
    os.environ["PYTHONPATH"] = "relative"
    os.mkdir("gone"), os.chdir("gone"), os.rmdir("../gone")
    for name in (None, "pickle", "file"):
        assert (env.execute(TARGETS, "invert", image, transfer=name) == ~image).all()
    assert list(env.map("operator", "neg", [1, 2])) == [-1, -2]
    with env.executor() as executor:
        assert executor.submit(lambda: 7).result() == 7
    """
    run_program(HOST + program, tmp_path)


@only_posix
def test_a_disk_that_gives_our_files_another_owner_works_and_is_swept(backend, tmp_path, scratch_directory):
    """As NFS that squashes users does. Here it is the process that is wrong about its own id."""
    squashed = "\n    import os; os.geteuid = lambda real=os.geteuid(): real + 1"
    program = """
    for name in (None, "file", "zarr"):
        assert (env.execute(TARGETS, "invert", image, transfer=name) == ~image).all()
    env.exit()
    from wetlands_transfer.system import scratch
    leave = "import os; from wetlands_transfer.system import scratch; scratch.new_path(); os._exit(0)"
    subprocess.run([sys.executable, "-c", leave], check=True)
    assert len(scratch.sweep()) == 1
    """
    run_program(squashed + HOST + program, tmp_path)
    assert not os.listdir(scratch_directory)


@pytest.mark.needs("long")
@pytest.mark.parametrize("patch", ["gevent.monkey.patch_all()", "eventlet.monkey_patch()"])
def test_green_threads_are_refused_by_name(tmp_path, patch):
    program = """
    for options in ({}, {"in_process": True}):
        try:
            env.launch(**options)
        except Exception as error:
            print(error)
    """
    said = run_program(f"\n    import {patch.rpartition('.')[0]}; {patch}{HOST}{program}", tmp_path).stdout
    assert said.count(f"{patch.partition('.')[0]} has monkey-patched") == 2


FROZEN = """
    import os, sys, time
    from wetlands_runtime import EnvironmentManager

    if "STARTED" in os.environ:
        sys.exit(open("started again", "w"))
    os.environ["STARTED"] = "yes"
    import numpy as np

    manager, image = EnvironmentManager("root"), np.arange(1 << 20)
    try:
        manager.main_environment.launch()
    except Exception as error:
        print("frozen program" in str(error))
    env = manager.load("existing", sys.argv[1])
    print((env.execute("numpy", "negative", (image,)) == -image).all())
    print(env.execute("os", "getenv", "LD_LIBRARY_PATH"))
    print(manager.create("built", {}).execute("operator", "add", (1, 2)))
    held = env.prepare(image, "file"), env.submit("time", "sleep", 600)
    print(os.getpid(), flush=True)
    time.sleep(600)
"""


@pytest.mark.needs("long")
@pytest.mark.skipif(sys.platform != "linux", reason="it looks at the variables of Linux's loader")
def test_a_frozen_program_builds_calls_and_leaves_nothing_when_killed(tmp_path, scratch_directory):
    (tmp_path / "app.py").write_text(textwrap.dedent(FROZEN))
    unused = "PIL PySide6 IPython dask distributed imageio matplotlib pandas pyarrow pytest rattler scipy"
    unused += " setuptools tifffile tkinter torch xarray zarr"
    build = [sys.executable, "-m", "PyInstaller", "--log-level=ERROR", "app.py"]
    build += [f"--exclude-module={name}" for name in unused.split()]
    subprocess.run(
        build, cwd=tmp_path, env=os.environ | {"PYINSTALLER_CONFIG_DIR": str(tmp_path)}, check=True
    )
    path = os.pathsep.join([os.path.dirname(os.path.realpath(sys.executable)), os.environ["PATH"]])
    variables = os.environ | {"LD_LIBRARY_PATH": "/mine", "PATH": path}
    command = [tmp_path / "dist/app/app", sys.executable]
    with subprocess.Popen(command, cwd=tmp_path, env=variables, stdout=subprocess.PIPE, text=True) as app:
        try:
            said = [app.stdout.readline().strip() for _ in range(5)]
            assert said == ["True", "True", "/mine", "3", str(app.pid)]
            family = psutil.Process(app.pid).children(recursive=True)
            assert len(family) == 4 and os.listdir(scratch_directory)  # two workers and their guardians
        finally:
            app.kill()
    wait_until(lambda: not any(is_alive(each.pid) for each in family) and not os.listdir(scratch_directory))
    assert not (tmp_path / "started again").exists()

"""Linux as containers, clusters and conda set it up."""

import os
import shlex
import sys

import pytest

from support import TARGETS, run_program
from support.privileged import run_after

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these are settings of Linux")

HOST = f"""
    import os, sys
    import numpy as np
    from wetlands_runtime import EnvironmentManager
    from wetlands_transfer import TransferError, shared_empty
    TARGETS = {TARGETS!r}
    manager, image = EnvironmentManager("root"), np.arange(1 << 20)

    def invert(env, image=image):
        task = env.submit(TARGETS, "invert", image).wait_for()
        assert (task.result == ~image).all()
        return task.transfers

    def mapped():
        return open("/proc/self/maps").read()
"""
OLD_LIBC = """
    import ctypes
    class OldLibrary(ctypes.CDLL):
        def __getattr__(self, name):
            return super().__getattr__("no_such_function" if name == "memfd_create" else name)
    ctypes.CDLL = OldLibrary
"""


@pytest.mark.parametrize("libc", ["", OLD_LIBC], ids=["new libc", "old libc"])
def test_a_python_without_memfd_create_uses_it_all_the_same(tmp_path, monkeypatch, libc):
    monkeypatch.delenv("WETLANDS_SHM_BACKEND", raising=False)
    conda = """
    import mmap, os
    for module, start in ((os, "memfd_"), (os, "MFD_"), (mmap, "MADV_")):
        for name in [name for name in vars(module) if name.startswith(start)]:
            delattr(module, name)
    """
    program = """
    kept = shared_empty(9)
    assert "/memfd:wetlands-" in mapped()
    assert [record.strategy for record in invert(manager.main_environment)] == ["shared_memory"] * 2
    assert "/dev/shm" not in mapped()
    assert (manager.main_environment.execute(TARGETS, "identity", image, transfer="pickle") == image).all()
    """
    run_program(conda + libc + HOST + program, tmp_path)


def wrapped_python(folder, *command):
    """An interpreter behind a script, as a container's launcher gives."""
    python = folder / "bin" / "python"
    python.parent.mkdir()
    python.write_text(f'#!/bin/sh\nexec {shlex.join([*command, sys.executable])} "$@"\n')
    python.chmod(0o755)
    return python


def mounting(*arguments):
    return ["unshare", "--mount", "sh", "-c", f'mount {shlex.join(arguments)} && exec "$@"', "sh"]


# Root without capabilities may not look at root with them, and so under hidepid does not see the host.
UNPRIVILEGED = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
APART = {
    "PID namespace": ("memfd", ["unshare", "--pid", "--fork", "--mount-proc"]),
    "hidepid": ("memfd", [*mounting("-t", "proc", "-o", "hidepid=2,gid=1", "proc", "/proc"), *UNPRIVILEGED]),
    "/dev/shm": ("named", mounting("-t", "tmpfs", "tmpfs", "/dev/shm")),
}


@pytest.mark.parametrize("cause", APART)
def test_a_worker_that_cannot_open_our_segments_gets_files_and_we_say_so(as_root, tmp_path, cause):
    backend, command = APART[cause]
    program = """
    env = manager.load("apart", sys.argv[1])
    for record in [*invert(env), *invert(env)]:
        assert record.strategy == "file" and "fell back" in record.reason and sys.argv[2] in record.reason
    assert (env.execute(TARGETS, "identity", env.prepare(image)) == image).all()
    try:
        env.execute(TARGETS, "fill", shared_empty(9))
    except TransferError as error:
        print(error)
    assert [record.strategy for record in invert(manager.main_environment)] == ["shared_memory"] * 2
    """
    python = wrapped_python(tmp_path, *command)
    done = run_program(HOST + program, tmp_path, python, cause, env={"WETLANDS_SHM_BACKEND": backend})
    assert done.stderr.count("fell back") == 1
    assert "args[0]" in done.stdout and cause in done.stdout


@pytest.mark.parametrize(("backend", "option"), [("named", "--mount-proc"), ("memfd", "--kill-child")])
def test_another_pid_namespace_is_no_obstacle_where_there_is_a_way(as_root, tmp_path, backend, option):
    program = """
    env = manager.load("inside", sys.argv[1])
    assert env.execute(TARGETS, "pid") == 1
    assert [record.strategy for record in invert(env)] == ["shared_memory"] * 2
    """
    python = wrapped_python(tmp_path, "unshare", "--pid", "--fork", option)
    run_program(HOST + program, tmp_path, python, env={"WETLANDS_SHM_BACKEND": backend})


def test_under_strict_overcommit_pages_are_secured_first_and_too_many_are_refused(as_root, tmp_path):
    """The setting is the whole machine's, so the program is only told that it is on, with 100 MiB to go."""
    setup = """
        lines = [line for line in open("/proc/meminfo") if not line.startswith("Commit")]
        told = "".join(lines) + "CommitLimit: 1102400 kB\\nCommitted_AS: 1000000 kB\\n"
        for path, text in {"/proc/meminfo": told, "/proc/sys/vm/overcommit_memory": "2\\n"}.items():
            with open(os.path.basename(path), "w") as file:
                file.write(text)
            subprocess.run(["mount", "--bind", file.name, path], check=True)
        os.environ.pop("WETLANDS_SHM_BACKEND", None)
    """
    program = """
    untouched = shared_empty(1 << 20, np.uint8)
    (segment,) = (e.path for e in os.scandir("/proc/self/fd") if "memfd:" in os.readlink(e.path))
    assert os.stat(segment).st_blocks * 512 >= untouched.nbytes
    env = manager.main_environment
    result = env.execute(TARGETS, "invert", image)
    assert not [line for line in mapped().splitlines() if "memfd:" in line and " rw-p " in line]
    task = env.submit(TARGETS, "nothing", np.zeros(120 << 20, np.uint8)).wait_for()
    assert task.transfers[0].strategy == "file" and "no room in memory" in task.transfers[0].reason
    """
    run_after(setup, HOST + program, tmp_path, prefix=["unshare", "--mount"])


def test_what_was_left_under_another_host_name_is_swept_but_not_another_machines(tmp_path, scratch_directory):
    prelude = "import os, socket, sys; socket.gethostname = lambda: sys.argv[1]\n"
    prelude += "from wetlands_transfer.system import scratch\n"
    run_program(prelude + "scratch.new_path(); os._exit(0)", tmp_path, "at-home")
    os.mkdir(os.path.join(scratch_directory, foreign := "wetlands-00000000-00000000-00000000"))
    run_program(prelude + "scratch.sweep()", tmp_path, "at-work")
    assert os.listdir(scratch_directory) == [foreign]
    os.rmdir(os.path.join(scratch_directory, foreign))

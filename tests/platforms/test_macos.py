"""An imitation of macOS on Linux. It shows that our code keeps the rules that we know of, and no more.

The programs here load a copy of our packages in which `sys.platform` is "darwin" and /proc and /dev/shm are
missing, and run under `macos/rules.c`. Their workers and guardians do too.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from wetlands_transfer.system import scratch

from support import ROOT, TARGETS, run_program, wait_until

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="the imitation is made of Linux's loader and /proc"),
    pytest.mark.needs("compiler", "long"),
]
IMITATION = Path(__file__).with_name("macos")
HOST = f"""
    import os, signal, subprocess, sys, time
    import numpy as np
    import psutil
    from wetlands_runtime import EnvironmentManager
    TARGETS = {TARGETS!r}
    env, image = EnvironmentManager().main_environment, np.arange(1 << 20)
"""


@pytest.fixture(scope="module")
def macos(tmp_path_factory):
    """The variables that put a program under the imitation."""
    folder = tmp_path_factory.mktemp("macos")
    shutil.copytree(ROOT / "src", folder, ignore=shutil.ignore_patterns("__pycache__"), dirs_exist_ok=True)
    for file in folder.rglob("*.py"):
        source = file.read_text("utf-8").replace("sys.platform", 'str("darwin")')
        file.write_text(source.replace('"/proc/', '"/no-proc/').replace('"/dev/shm', '"/no-shm'), "utf-8")
    shutil.copy(IMITATION / "sitecustomize.py", folder)
    library = folder / "rules.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, IMITATION / "rules.c", "-ldl"], check=True)
    return {"LD_PRELOAD": str(library), "PYTHONPATH": str(folder)}


def test_the_imitation_enforces_its_rules(macos, tmp_path):
    program = """
        import _posixshmem, mmap, os, resource, socket, subprocess
        import psutil, pytest
        from wetlands_transfer.engine import backend_name

        name = f"/rules-{os.getpid()}"
        fd = _posixshmem.shm_open(name, os.O_RDWR | os.O_CREAT, 0o600)
        _posixshmem.shm_unlink(name)
        os.ftruncate(fd, 4096)
        ours, theirs = socket.socketpair()
        for refused in (
            lambda: mmap.mmap(fd, 4096, mmap.MAP_PRIVATE),
            lambda: os.ftruncate(fd, 8192),
            lambda: ours.send(mmap.mmap(-1, 1 << 31)),
        ):
            pytest.raises(OSError, refused).match("Invalid argument")
        ours.send(b"never read"), theirs.send(b"dropped"), theirs.close()
        pytest.raises(OSError, ours.setsockopt, socket.SOL_SOCKET, socket.SO_SNDBUF, 9).match("Invalid")
        pytest.raises(OSError, ours.shutdown, socket.SHUT_RD).match("not connected")
        assert ours.recv(9) == b""
        pytest.raises(PermissionError, os.killpg, os.getpgrp(), 0)
        assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] == 256
        pytest.raises(SystemError, psutil.Process(1).environ)
        assert subprocess.getoutput("echo ${DYLD_LIBRARY_PATH-gone} $OTHER") == "gone kept"
        assert str(os.getpid()) in socket.gethostname() and backend_name() == "named"
    """
    run_program(program, tmp_path, env={**macos, "DYLD_LIBRARY_PATH": "/lib", "OTHER": "kept"})


def test_a_prepared_value_and_a_retried_call_get_private_arrays(macos, tmp_path):
    program = """
    env.launch(retries=1)
    prepared = env.prepare(image)
    for _ in range(3):
        assert (env.execute(TARGETS, "identity", prepared) == image).all()
        env.execute(TARGETS, "fill", prepared)
    spoil_and_die_once = (
        "int(args[0].sum()) if os.path.exists('tried') else (args[0].fill(0), os.mkdir('tried'), os._exit(1))"
    )
    assert env.execute(TARGETS, "evaluate", (spoil_and_die_once, image)) == image.sum()
    """
    run_program(HOST + program, tmp_path, env=macos)


def test_a_frame_larger_than_int_max_is_sent(macos, tmp_path):
    program = """
        import mmap, socket, threading
        from wetlands_runtime.wire.channel import Channel
        from wetlands_runtime.wire.protocol import Exit

        ours, theirs = socket.socketpair()
        counts, piece = [], bytearray(1 << 20)
        reader = threading.Thread(target=lambda: counts.extend(iter(lambda: theirs.recv_into(piece), 0)))
        reader.start()
        channel = Channel(ours)
        try:  # only the first two blobs are checksummed, and untouched pages cost nothing
            channel.send(Exit(), 0, [b"", b"", mmap.mmap(-1, (1 << 31) + 5, mmap.MAP_PRIVATE)])
        finally:
            channel.close()
        reader.join()
        assert 1 << 31 < sum(counts) < (1 << 31) + 200
    """
    run_program(program, tmp_path, env=macos)


def test_a_send_that_runs_out_of_buffers_fails_its_call_alone_and_says_so(macos, tmp_path):
    """Sending the rest again would repeat bytes, since nobody knows how many have gone."""
    program = """
    def error_of(function, argument):
        open("trigger", "w").close()
        task = env.submit(TARGETS, function, argument, transfer="pickle").wait_for(60, check=False)
        assert not os.path.exists("trigger")
        assert (env.execute(TARGETS, "identity", image, transfer="pickle") == image).all()
        return task.error

    assert "No buffer space" in (error := error_of("identity", image)), error
    assert "No buffer space" in (error := error_of("evaluate", "bytes(1 << 23)")), error
    """
    run_program(HOST + program, tmp_path, env={**macos, "NO_BUFFERS_IF_FILE": str(tmp_path / "trigger")})


def test_many_arrays_are_kept_within_256_descriptors_and_a_linked_temporary_folder(macos, tmp_path):
    """The temporary folder is under /var, which is a link."""
    program = """
    from wetlands_transfer import shared_copy
    kept = [env.execute(TARGETS, "identity", np.full(1 << 15, number)) for number in range(300)]
    kept += [env.execute(TARGETS, "identity", shared_copy(np.full(9, number))) for number in range(300)]
    kept += [env.execute(TARGETS, "identity", np.full(9, number), transfer="file") for number in range(300)]
    assert [each[-1] for each in kept] == [*range(300)] * 3
    """
    (tmp_path / "private").mkdir()
    (tmp_path / "var").symlink_to("private")
    run_program(HOST + program, tmp_path, env={**macos, scratch.DIRECTORY_VARIABLE: str(tmp_path / "var")})
    wait_until(lambda: not os.listdir(tmp_path / "private"))


def test_a_call_that_a_dying_worker_never_read_goes_to_the_next_and_one_that_it_read_does_not(
    macos, tmp_path
):
    program = """
    first = env.execute(TARGETS, "pid")
    os.kill(first, signal.SIGSTOP)
    while psutil.Process(first).status() != psutil.STATUS_STOPPED:
        time.sleep(0.01)
    task = env.submit(TARGETS, "pid")
    os.kill(first, signal.SIGKILL)
    assert task.wait_for().result != first
    task = env.submit(TARGETS, "evaluate", "open('runs', 'a').write('x'), os._exit(1)").wait_for(check=False)
    assert "died" in task.error and open("runs").read() == "x"
    """
    run_program(HOST + program, tmp_path, env=macos)


def test_a_detached_system_program_dies_with_a_canceled_task_though_psutil_fails_for_some(macos, tmp_path):
    program = """
    start = "__import__('subprocess').Popen(['sleep', '600'], start_new_session=True).pid"
    child = psutil.Process(env.execute(TARGETS, "evaluate", start))
    assert child.environ() == {}
    task = env.submit(TARGETS, "stuck_in_native_code")
    while not task.message:
        time.sleep(0.01)
    task.cancel(force=True, grace=0)
    task.wait_for()
    assert not child.is_running() or child.status() == psutil.STATUS_ZOMBIE
    """
    assert run_program(HOST + program, tmp_path, env=macos).stderr == ""


def test_what_was_left_under_another_host_name_is_swept(macos, tmp_path, scratch_directory):
    prelude = "import os\nfrom wetlands_transfer import shared_empty\n"
    prelude += "from wetlands_transfer.system import scratch\n"
    run_program(prelude + "kept = shared_empty(9); os._exit(0)", tmp_path, env=macos)
    assert os.listdir(scratch_directory)
    run_program(prelude + "scratch.sweep()", tmp_path, env=macos)
    assert not os.listdir(scratch_directory)


def test_the_loaders_variables_get_through_a_system_shell(macos, tmp_path):
    program = """
    env.launch(additional_activate_commands=['export DYLD_FRAMEWORK_PATH="$DYLD_LIBRARY_PATH/more"'])
    seen = env.execute(TARGETS, "evaluate", "[v for k, v in sorted(os.environ.items()) if 'DYLD' in k]")
    assert seen == ["/my $(libraries)/more", "/my $(libraries)"], seen
    """
    run_program(HOST + program, tmp_path, env={**macos, "DYLD_LIBRARY_PATH": "/my $(libraries)"})


def test_the_suites_of_memory_forks_and_deaths_pass(macos):
    files = ["transfer/memory/test_shared.py", "runtime/pool/test_cleanup.py", "runtime/pool/test_health.py"]
    files += [f"faults/test_{name}.py" for name in ("fork", "worker_killed", "host_killed")]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--tier=quick", "--one-case"]
    # The child that is slow to die would load our packages as they are, and not the imitation's.
    command += ["-k", "not slow_to_die", *(f"tests/{file}" for file in files)]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | macos, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-8000:]

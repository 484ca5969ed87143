"""A worker that waits: what it holds, when it ends, who can have it, and the commands that show it."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from wetlands_runtime.cli import main
from wetlands_transfer import shared_copy

from support import is_alive, leaks, wait_until
from support.persistence import POSIX_ONLY, keeper_of, wait_for_end
from support.privileged import NOBODY

pytestmark = POSIX_ONLY
LONG = pytest.mark.needs("long")
LINUX = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
CHILD = "pid(), subprocess.Popen(['sleep', '300'], start_new_session=True).pid"


def folder_of(programs):
    (folder,) = programs.root.glob("workers-*")
    return folder


@pytest.mark.parametrize("trouble", ["none", *(pytest.param(t, marks=LONG) for t in ("deleted", "frozen"))])
def test_it_ends_at_its_time_with_its_children(programs, trouble):
    with programs.launched(0.3 if trouble == "none" else 3) as env:
        pid, child = env.execute(programs.work, "run", CHILD)
        env.execute(
            programs.work, "run", f"import atexit; atexit.register(os.mkdir, '{programs.folder}/hook') and 0"
        )
        keeper = keeper_of(pid)
    if trouble == "deleted":
        shutil.rmtree(programs.root)
    elif trouble == "frozen":
        os.kill(pid, signal.SIGSTOP)
    wait_for_end(pid, child, keeper)
    assert not [*programs.root.glob("*")] and (programs.folder / "hook").exists() == (trouble != "frozen")


@LONG
@pytest.mark.parametrize(
    ("whom", "number"), [("keeper", "SIGKILL"), ("keeper", "SIGTERM"), ("worker", "SIGTERM")]
)
def test_neither_outlives_the_other(programs, capsys, whom, number):
    with programs.launched() as env:
        pid, child = env.execute(programs.work, "run", CHILD.replace("True", str(number != "SIGKILL")))
    keeper = keeper_of(pid)
    os.kill(keeper if whom == "keeper" else pid, getattr(signal, number))
    wait_for_end(pid, child, keeper)
    assert main(["clean"]) == 0 and ("Removed" in capsys.readouterr().out) == (number == "SIGKILL")
    assert os.listdir(programs.root) == []


@LONG
@LINUX
def test_it_uses_no_processor_and_holds_nothing_of_its_host(backend, programs, scratch_directory):
    image = np.arange(1 << 20)
    with programs.launched() as env:
        pid = env.execute(programs.work, "pid")
        model = env.resident(programs.work, "load", ("m", image))
        serial = env.execute(model, "get")
        keep = "state.setdefault('arrays', []).append(values[0])"
        for value, transfer in [
            (image, None),
            (image, "file"),
            (shared_copy(image), None),
            (env.prepare(image), None),
        ]:
            env.execute(programs.work, "run", (keep, value), transfer=transfer and {1: transfer})
        result = env.execute(programs.work, "double", image)
        assert leaks.mapped_segments(pid)
        del value
    processes = [psutil.Process(pid), psutil.Process(keeper_of(pid))]
    assert leaks.mapped_segments(pid) == set()
    for process in processes:
        held = [os.readlink(link) for link in Path(f"/proc/{process.pid}/fd").iterdir()]
        held += [each.path for each in process.memory_maps()]
        assert not [
            each
            for each in held
            if "wetlands-" in each.replace("wetlands-transfer", "") or scratch_directory in each
        ]
        assert (process.cwd(), process.terminal()) == ("/", None)
        assert not process.net_connections("inet")

    def switches():
        files = [path for each in processes for path in Path(f"/proc/{each.pid}/task").glob("*/status")]
        return [re.findall(r"ctxt_switches:\s+(\d+)", path.read_text()) for path in files]

    def is_still():
        before = switches()
        time.sleep(1.5)
        return switches() == before

    wait_until(is_still, 10)
    with programs.launched() as env:
        model = env.resident(programs.work, "load", ("m", image))
        sums = "[int(each.sum()) for each in (*state['arrays'], values[0].rest[0])]"
        assert env.execute(programs.work, "run", (sums, model)) == [image.sum()] * 5
        assert env.execute(model, "get") == serial and (result == 2 * image).all()


@LONG
@LINUX
def test_it_holds_no_descriptor_that_its_host_inherited(programs):
    ours, theirs = os.pipe()
    with open(ours, "rb") as pipe:
        host = programs.start("env.launch(persistent=True)", pass_fds=[theirs], stdin=subprocess.PIPE)
        os.close(theirs)
        programs.finish(host)
        assert pipe.read() == b"" and len(programs.waiting()) == 1


@LONG
def test_a_root_too_long_for_a_socket_works(programs):
    programs.root = programs.folder / ("long" * 30)
    assert programs.leave_one() == programs.leave_one()


@LONG
def test_eight_programs_at_once_never_share_a_worker(programs):
    with programs.launched(max_workers=3):
        pass
    waiting = programs.waiting()
    source = """
        env.launch(persistent=True)
        say(env.execute("work.py", "pid"))
        sys.stdin.read()
    """
    hosts = [programs.start(source, name=f"program{n}.py", stdin=subprocess.PIPE) for n in range(8)]
    pids = [json.loads(host.stdout.readline())[0] for host in hosts]
    for host in hosts:
        programs.finish(host)
    assert len(set(pids)) == 8 and set(waiting) < set(pids) and programs.waiting() == sorted(pids)


@LONG
@pytest.mark.parametrize("whom", ["keeper", "worker"])
def test_a_frozen_one_is_killed_and_replaced(programs, whom):
    pid = programs.leave_one()
    keeper = keeper_of(pid)
    os.kill(keeper if whom == "keeper" else pid, signal.SIGSTOP)
    new = programs.leave_one()
    assert programs.waiting() == [new]
    wait_for_end(pid, keeper)


def test_a_caller_that_is_silent_or_garbled_does_no_harm(programs):
    pid = programs.leave_one()
    os.chdir(folder_of(programs))
    (name,) = (name for name in os.listdir() if name.endswith(".socket"))
    with socket.socket(socket.AF_UNIX) as silent, socket.socket(socket.AF_UNIX) as garbled:
        silent.connect(name), garbled.connect(name)
        garbled.sendall(b"GET / HTTP/1.0\r\n\r\n")
        os.chdir(programs.folder)
        assert programs.leave_one() == pid


def as_nobody(source, folder, **options):
    """A process of another user that starts in the folder, so it needs no way there."""
    source = f"import os, socket, sys\nos.setgroups([]), os.setgid({NOBODY}), os.setuid({NOBODY})\n{source}"
    return subprocess.Popen(
        [sys.executable, "-c", source], cwd=folder, stdout=subprocess.PIPE, text=True, **options
    )


def test_a_keeper_hangs_up_on_another_user(programs, as_root):
    pid, folder = programs.leave_one(), folder_of(programs)
    assert folder.stat().st_mode & 0o777 == 0o700
    (path,) = folder.glob("*.socket")
    folder.chmod(0o777), path.chmod(0o777)
    source = f"link = socket.socket(socket.AF_UNIX); link.connect({path.name!r}); print(link.recv(9))"
    with as_nobody(source, folder) as other:
        assert other.communicate(timeout=30)[0] == "b''\n"
    assert programs.leave_one() == pid


@pytest.mark.parametrize("looks_ours", [False, True])
def test_what_another_user_plants_is_neither_used_nor_deleted(programs, as_root, looks_ours):
    pid, folder = programs.leave_one(), folder_of(programs)
    folder.chmod(0o777)
    planted = [folder / f"{'f' * 12}.{suffix}" for suffix in ("json", "socket")]
    record = json.loads(next(folder.glob("*.json")).read_text())
    planted[0].write_text(json.dumps({**record, "since": record["since"] + 9}))
    source = (
        f"link = socket.socket(socket.AF_UNIX); link.bind({planted[1].name!r}); link.listen()\n"
        "print(flush=True); sys.stdin.read(); link.setblocking(False)\n"
        "try:\n    while True: sys.stdout.buffer.write(link.accept()[0].recv(99))\nexcept OSError: pass"
    )
    with as_nobody(source, folder, stdin=subprocess.PIPE) as other:
        other.stdout.readline()
        for path in planted:
            os.chown(path, 0 if looks_ours else NOBODY, 0)
        assert programs.leave_one() == pid
        assert main(["workers", "stop", "--all"]) == main(["clean"]) == 0
        assert other.communicate(timeout=30)[0] == "" and all(path.exists() for path in planted)
    for path in planted:
        path.unlink()


@pytest.mark.parametrize("kind", ["folder", "link"])
def test_a_folder_that_another_user_made_is_not_used(programs, as_root, caplog, kind):
    programs.leave_one()
    folder, theirs = folder_of(programs), programs.folder / "theirs"
    main(["workers", "stop", "--all"])
    theirs.mkdir()
    theirs.rename(folder) if kind == "folder" else folder.symlink_to(theirs)
    os.chown(folder, NOBODY, NOBODY, follow_symlinks=False)
    pid = programs.leave_one()
    assert main(["clean"]) == 0 and os.listdir(folder) == [] and not is_alive(pid)
    assert f"not persistent, because {folder} cannot be used" in caplog.text


def test_the_command_lists_and_stops_those_that_wait(programs, capsys):
    def command(*words):
        status = main(words)
        return status, "".join(capsys.readouterr())

    assert command("workers") == (0, f"Waiting workers in {programs.root}: none\n")
    first = programs.leave_one()
    with programs.manager().load("seg", sys.executable) as env:
        env.launch(persistent=90)
        second = env.execute(programs.work, "pid")
        assert "seg" not in command("workers")[1].partition("\n")[2]
    rows = rf"main +{first} +[\d.]+ MiB +30 min\nseg +{second} +[\d.]+ MiB +\d\d s\n"
    assert re.search(rf"ENVIRONMENT +PROCESS +MEMORY +TIME LEFT\n{rows}$", command("workers")[1])
    assert "2 persistent workers wait" in command("clean")[1]
    status, text = command("workers", "stop", "main", "sge")
    assert status == 1 and "Did you mean 'seg'?" in text and is_alive(first)
    assert command("workers", "stop", "seg") == (0, f"Stopped process {second} of seg.\n")
    assert not is_alive(second) and programs.waiting() == [first]
    assert command("workers", "stop", "--all") == (0, f"Stopped process {first} of main.\n")
    assert command("workers", "stop", "--all") == (0, "No worker waits.\n")
    with pytest.raises(SystemExit):
        main(["workers", "stop"])


@LONG
@pytest.mark.parametrize("whom", ["keeper", "worker"])
def test_the_command_stops_a_frozen_one(programs, whom):
    pid = programs.leave_one()
    keeper = keeper_of(pid)
    os.kill(keeper if whom == "keeper" else pid, signal.SIGSTOP)
    assert main(["workers", "stop", "main"]) == 0 and not is_alive(pid)
    wait_for_end(keeper)


@pytest.mark.needs("long")
def test_files_that_are_left_open_are_flushed(programs):
    with programs.launched() as env:
        env.execute(programs.work, "run", "state.setdefault('table', open('table', 'w')).write('row')")
    assert programs.waiting() and Path("table").read_text() == "row"


@pytest.mark.needs("long")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_child_of_multiprocessing_leaves_its_workers(programs, method):
    source = """
        import multiprocessing
        def job():
            env.launch(persistent=True)
            say(env.execute("os", "getpid"))
        if __name__ == "__main__":
            multiprocessing.get_context(sys.argv[1]).Process(target=job).start()
    """
    assert programs.run(source, method) == programs.waiting()


@pytest.mark.needs("long")
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells what another process has mapped")
@pytest.mark.parametrize(
    ("thread", "is_held"),
    [
        ("import tqdm; list(tqdm.tqdm([1]))", False),
        ("import zarr; zarr.zeros(1)[0]", False),
        ("state['pool'].submit(int).result()", False),
        ("state['pool'].submit(time.sleep, 300)", True),
    ],
)
def test_only_a_thread_that_may_write_keeps_an_argument_in_shared_memory(programs, thread, is_held):
    pool = "from concurrent.futures import ThreadPoolExecutor; state['pool'] = ThreadPoolExecutor()"
    with programs.launched() as env:
        text = f"{pool}; state['kept'] = values[0]; {thread}; os.getpid()"
        pid = env.execute(programs.work, "run", (text, np.arange(1 << 20)))
    assert bool(leaks.mapped_segments(pid)) == is_held

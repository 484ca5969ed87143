import contextlib
import os
import subprocess
import sys

import psutil
import pytest

from wetlands_transfer.system import scratch

from support import UNRULY, is_alive, wait_until
from support.leaks import named_segments
from support.privileged import need_root

pytestmark = pytest.mark.system

BUSY_HOST = """
    import os, sys, time
    import numpy as np
    from wetlands_runtime import EnvironmentManager
    from wetlands_transfer import registry, shared_empty
    from wetlands_transfer.strategies import FileTransfer

    registry.register_strategy("elsewhere", FileTransfer(sys.argv[2]))
    env = EnvironmentManager().main_environment
    env.launch(max_workers=2)
    names = ("pickle", "shared_memory", "file", "zarr", "imageio", "elsewhere")
    arguments = [np.ones((600, 600), "u2") for _ in names] + [shared_empty(9)]
    task = env.submit(sys.argv[1], "hold_everything", arguments, transfer=dict(enumerate(names)))
    while not task.message:
        assert not task.error, task.error
        time.sleep(0.01)
    print(task.message)
    time.sleep(600)
"""

LIVE_HOST = """
    import sys
    import numpy as np
    from wetlands_transfer import registry

    strategies = [registry.get_strategy_by_name(name) for name in ("file", "shared_memory")]
    handles = [strategy.prepare(np.ones(1 << 18)) for strategy in strategies]
    print("ready")
    sys.stdin.read()
    print(*(strategy.finalize(handle.payload).sum() for strategy, handle in zip(strategies, handles)))
"""


@pytest.fixture
def busy_host(backend, start_host, scratch_directory, tmp_path):
    """A host with a value in flight by every strategy, both ways, and all the processes under it."""
    before, others = named_segments(), set(os.listdir(scratch_directory))
    elsewhere = tmp_path / "elsewhere"
    host = start_host(BUSY_HOST, UNRULY, elsewhere)
    assert len(host.stdout.readline().split()) == 3, host.stderr.read()
    family, segments = psutil.Process(host.pid).children(recursive=True), named_segments() - before
    # A guardian, two workers and two grandchildren; on Windows, also the launchers of their venv.
    assert len(family) >= 5 if sys.platform == "win32" else len(family) == 5
    folders = [os.path.join(scratch_directory, name) for name in set(os.listdir(scratch_directory)) - others]
    assert len(folders) == 2
    assert os.listdir(elsewhere)
    assert bool(segments) or backend != "named"
    folders += elsewhere.iterdir()
    return host, family, lambda: [path for path in (*segments, *folders) if os.path.exists(path)]


def test_within_five_seconds_nothing_remains(busy_host):
    host, family, remains = busy_host
    host.kill()
    wait_until(lambda: not any(is_alive(process.pid) for process in family) and not remains(), timeout=5)


@pytest.mark.parametrize("cleaner", ["next start", "clean"])
def test_if_all_die_at_once_it_is_reclaimed_later_and_the_living_are_spared(
    env, start_host, request, cleaner, backend
):
    living = start_host(LIVE_HOST)
    assert living.stdout.readline() == "ready\n"
    ours = set(os.listdir(scratch.default_directory()))
    host, family, remains = request.getfixturevalue("busy_host")
    everyone = [psutil.Process(host.pid), *family]
    for act in (psutil.Process.suspend, psutil.Process.kill):
        for process in everyone:
            with contextlib.suppress(psutil.NoSuchProcess):  # on Windows, workers go with their host
                act(process)
    host.wait()
    wait_until(lambda: not any(is_alive(process.pid) for process in everyone))
    assert remains()
    if cleaner == "clean":
        subprocess.run([sys.executable, "-m", "wetlands_runtime", "clean"], check=True, capture_output=True)
    else:
        env.launch()
    assert not remains()
    assert set(os.listdir(scratch.default_directory())) == ours
    assert living.communicate()[0].split() == ["262144.0"] * 2


@pytest.mark.needs("root")
def test_a_reused_process_id_neither_saves_debris_nor_condemns_the_living(scratch_directory, tmp_path):
    """In a process namespace of its own, every program has the same id."""
    need_root()
    program = (
        "import os, sys; from wetlands_transfer.system import scratch\n"
        "print(os.getpid(), scratch.new_path(), flush=True); sys.stdin.read(); os._exit(0)"
    )
    command = ["unshare", "--pid", "--fork", sys.executable, "-c", program]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as living:
        living_pid, living_path = living.stdout.readline().split()
        dead_pid, dead_path = subprocess.run(command, input="", capture_output=True, text=True).stdout.split()
        assert living_pid == dead_pid
        assert scratch.sweep() == [os.path.dirname(dead_path)]
        assert os.path.isdir(os.path.dirname(living_path))
    assert scratch.sweep() == [os.path.dirname(living_path)]

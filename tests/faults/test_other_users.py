"""A second, unprivileged user, whose processes the tests start and point at the tests' own files."""

import glob
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from wetlands_transfer import TransferError, registry, shared_empty
from wetlands_transfer.system import scratch

from support import STRATEGIES, TARGETS
from support.leaks import named_segments
from support.privileged import NOBODY, need_root, run_as_nobody

pytestmark = pytest.mark.needs("root")
IMAGE = np.ones((600, 600), np.uint16)


def as_nobody(source, *args):
    program = f"import os, shutil, sys\nos.setgroups([]), os.setgid({NOBODY}), os.setuid({NOBODY})\n{source}"
    done = subprocess.run([sys.executable, "-c", program, *args], capture_output=True, text=True, cwd="/")
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def common(monkeypatch):
    """A temporary folder that both users may write to, and a umask that would hide nothing."""
    need_root()
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        os.chmod(folder, 0o1777)
        monkeypatch.setenv(scratch.DIRECTORY_VARIABLE, folder)
        umask = os.umask(0)
        yield Path(folder)
        os.umask(umask)


def test_they_cannot_read_our_segments_or_files(backend, common, env):
    others = named_segments()
    _held = [env.prepare(IMAGE, name) for name in STRATEGIES], shared_empty(9)
    descriptors = glob.glob(f"/proc/{os.getpid()}/fd/*")
    segments = [
        path for path in descriptors if os.path.exists(path) and "memfd:wetlands" in os.readlink(path)
    ]
    segments += named_segments() - others
    files = list(map(str, common.rglob("*")))
    assert len(segments) >= 2 and len(files) >= 5
    (common / "public").touch()
    program = """
for path in sys.argv[1:]:
    try:
        os.close(os.open(path, os.O_RDONLY))
        print(path)
    except PermissionError:
        pass
"""
    assert as_nobody(program, *segments, *files, str(common / "public")) == f"{common}/public\n"


def test_what_they_plant_is_neither_followed_nor_deleted(common):
    path = scratch.new_path()
    prefix = os.path.basename(os.path.dirname(path))[:-8]
    scratch.remove(path)
    (common / "precious").mkdir()
    (common / "precious" / "data").touch()
    program = """
os.chdir(sys.argv[1])
os.symlink("precious", sys.argv[2] + "link")
os.mkdir(sys.argv[2] + "folder")
os.symlink("../precious", sys.argv[2] + "folder/inside")
"""
    as_nobody(program, str(common), prefix)
    before = sorted(common.rglob("*"))
    assert scratch.sweep() == []
    assert sorted(common.rglob("*")) == before


@pytest.mark.parametrize("name", ["file", "zarr", "imageio"])
def test_a_folder_that_they_swap_for_ours_is_neither_loaded_nor_deleted(common, name):
    os.chmod(common, 0o777)  # without the sticky bit, anyone can rename anything
    strategy = registry.get_strategy_by_name(name)
    handle = strategy.prepare(IMAGE)
    (ours,) = common.iterdir()
    subprocess.run(["cp", "-r", "--no-preserve=mode", ours, common / "copy"], check=True)
    swap = "os.rename(sys.argv[1], sys.argv[1] + '.old'); shutil.copytree(sys.argv[2], sys.argv[1])"
    as_nobody(swap, str(ours), str(common / "copy"))
    planted = sorted(ours.rglob("*"))
    with pytest.raises(TransferError, match="another user"):
        strategy.finalize(handle.payload)
    strategy.cleanup_transfer(handle)
    assert sorted(ours.rglob("*")) == planted


def test_a_named_segment_of_theirs_is_not_loaded(common, monkeypatch):
    monkeypatch.setenv("WETLANDS_SHM_BACKEND", "named")
    strategy = registry.get_strategy_by_name("shared_memory")
    handle = strategy.prepare(IMAGE)
    os.chown(f"/dev/shm/wetlands-{handle.payload['segment'][0]:016x}", NOBODY, NOBODY)
    with pytest.raises(TransferError, match="another user"):
        strategy.finalize(handle.payload)
    strategy.cleanup_transfer(handle)


def test_the_library_works_for_an_unprivileged_user(backend, tmp_path):
    program = f"""
        import os
        import numpy as np
        from wetlands_runtime import EnvironmentManager
        from wetlands_transfer import shared_empty
        with EnvironmentManager("root") as manager:
            env, image, shared = manager.main_environment, np.ones((600, 600), "u2"), shared_empty(9)
            env.submit("os", "abort").wait_for(check=False)
            for name in {STRATEGIES!r}:
                assert (env.execute({TARGETS!r}, "identity", image, transfer=name) == image).all()
            env.execute({TARGETS!r}, "fill", (shared, 2))
            print(manager.create("built", {{}}, isolated=True).execute("os", "getuid"), shared.sum())
    """
    assert run_as_nobody(program, tmp_path).stdout == f"{NOBODY} 18.0\n"
    assert not os.listdir(tmp_path / "scratch")

"""Space and descriptors run out."""

import re

import pytest

from support import TARGETS, run_program
from support.privileged import run_with_memory_limit, run_with_mounts

pytestmark = pytest.mark.system

PRELUDE = f"""
    import os, sys
    import numpy as np
    from wetlands_runtime import EnvironmentManager
    from wetlands_transfer import TransferError, shared_empty
    TARGETS = {TARGETS!r}
    env = EnvironmentManager().main_environment

    def routes(function, *args):
        task = env.submit(TARGETS, function, args).wait_for()
        print(*(f"{{r.strategy}}:{{r.reason.startswith('fell back')}}" for r in task.transfers))
        return task.result

    def refused(call):
        try:
            call()
        except TransferError as error:
            print(str(error).splitlines()[0])
"""


def needed_and_free(line):
    return tuple(
        int(n.replace(",", ""))
        for n in re.search(r"([\d,]+) bytes needed, ([\d,]+) bytes free", line).groups()
    )


@pytest.mark.needs("root")
def test_a_64_mb_dev_shm(backend, tmp_path):
    program = """
    image = np.ones(100 << 20, np.uint8)
    for _ in range(2):
        assert routes("identity", image).all()
    refused(lambda: env.execute(TARGETS, "nothing", image, transfer="shared_memory"))
    refused(lambda: env.execute(TARGETS, "evaluate", "np.ones(100 << 20, 'u1')", transfer="shared_memory"))
    refused(lambda: shared_empty(100 << 20, np.uint8).fill(1))
    assert routes("identity", image[: 1 << 20]).all()
    """
    done = run_with_mounts({"/dev/shm": "64m"}, PRELUDE + program, tmp_path)
    lines = done.stdout.splitlines()
    if backend == "default":  # which does not use /dev/shm
        assert (lines, done.stderr) == (["shared_memory:False shared_memory:False"] * 3, "")
        return
    assert lines[:2] == ["file:True file:True"] * 2
    assert done.stderr.count("fell back") == 1
    for line in lines[2:5]:
        needed, free = needed_and_free(line)
        assert needed >= 100 << 20 > 64 << 20 >= free
    assert lines[5:] == ["shared_memory:False shared_memory:False"]


@pytest.mark.needs("root")
def test_a_full_temp_disk(backend, scratch_directory, tmp_path):
    program = """
    image = np.random.default_rng(0).integers(0, 256, (4096, 4096), np.uint8)
    make = "np.random.default_rng(0).integers(0, 256, (4096, 4096), np.uint8)"
    for name in ("file", "zarr", "imageio"):
        refused(lambda: env.execute(TARGETS, "nothing", image, transfer=name))
        refused(lambda: env.execute(TARGETS, "evaluate", make, transfer=name))
    assert not [files for _, _, files in os.walk(os.environ["WETLANDS_TMPDIR"]) if files]
    assert (routes("identity", image) == image).all()
    """
    sizes = {scratch_directory: "4m", "/dev/shm": "4m"}
    *refusals, route = run_with_mounts(sizes, PRELUDE + program, tmp_path).stdout.splitlines()
    assert len(refusals) == 6
    for line in refusals:
        needed, free = needed_and_free(line)
        assert needed >= 16 << 20 > 4 << 20 >= free
    assert route == (
        "pickle:True pickle:True" if backend == "named" else "shared_memory:False shared_memory:False"
    )


@pytest.mark.needs("root")
def test_a_view_that_looks_larger_than_memory_and_disk_is_refused_before_anything_is_written(
    backend, scratch_directory, tmp_path
):
    program = """
    import psutil
    field = np.broadcast_to(np.ones((1000, 1000), np.uint8), (10**8, 1000, 1000))
    env.launch()
    before = psutil.Process().io_counters().write_chars
    for name in (None, "pickle", "shared_memory", "file", "zarr", "imageio"):
        refused(lambda: env.execute(TARGETS, "nothing", field, transfer=name))
    assert psutil.Process().io_counters().write_chars - before < 8 << 20
    """
    sizes = {scratch_directory: "16m", "/dev/shm": "16m"}
    lines = run_with_mounts(sizes, PRELUDE + program, tmp_path).stdout.splitlines()
    refusal = f"Cannot send args[0]: there is no room for the {10**14:,} bytes that it stands for."
    assert [line[: len(refusal)] for line in lines] == [refusal] * 6


@pytest.mark.needs("root")
def test_a_cgroup_memory_limit(backend, tmp_path):
    program = """
    image = np.ones(350 << 20, np.uint8)
    refused(lambda: env.execute(TARGETS, "nothing", image, transfer="shared_memory"))
    refused(lambda: shared_empty(350 << 20, np.uint8))
    assert routes("evaluate", "int(args[0].max())", image) == 1
    assert routes("identity", image[: 8 << 20]).all()
    """
    done = run_with_memory_limit(600 << 20, PRELUDE + program, tmp_path)
    *refusals, large, small = done.stdout.splitlines()
    assert [needed >= 350 << 20 > free for needed, free in map(needed_and_free, refusals)] == [True, True]
    assert (large, small) == ("file:True", "shared_memory:False shared_memory:False")


@pytest.mark.parametrize("name", ["pickle", "zarr", "imageio"])
@pytest.mark.needs("root")
def test_a_copy_that_would_pass_a_cgroup_memory_limit_is_refused_and_nobody_dies(backend, tmp_path, name):
    program = """
    name, worker = sys.argv[1], env.execute(TARGETS, "pid")
    image = np.ones((200, 1 << 20), np.uint8)
    refused(lambda: env.execute(TARGETS, "nothing", image, transfer=name))
    refused(lambda: env.execute(TARGETS, "nothing", image[::-1], transfer=name))
    refused(lambda: env.submit(TARGETS, "nothing", image, transfer=name).wait_for())
    assert env.execute(TARGETS, "identity", image[:8], transfer=name).all()
    del image
    keep = "sys.__dict__.setdefault('kept', np.ones((200, 1 << 20), 'u1'))"
    refused(lambda: env.execute(TARGETS, "evaluate", keep, transfer=name))
    assert env.execute(TARGETS, "pid") == worker
    """
    lines = run_with_memory_limit(400 << 20, PRELUDE + program, tmp_path, name).stdout.splitlines()
    assert [needed >= 200 << 20 > free for needed, free in map(needed_and_free, lines)] == [True] * 4
    assert ["result" in line for line in lines] == [False, False, False, True]


@pytest.mark.needs("long")
def test_thousands_of_results_are_kept_under_a_low_descriptor_limit(backend, tmp_path):
    program = """
    kept = []
    for name, size, count in [
        (None, 9, 1000), (None, 270_000, 1500), ("shared_memory", 9, 500), ("file", 70_000, 500),
        ("pickle", 70_000, 200), ("zarr", 999, 80), ("imageio", 999, 200),
    ]:
        images = (np.full((1, size), number % 251, np.uint8) for number in range(count))
        kept += enumerate(env.map(TARGETS, "identity", images, transfer=name))
    make = "__import__('wetlands_transfer').shared_copy(np.full((1, 9), args[0] % 251))"
    kept += [(number, env.execute(TARGETS, "evaluate", (make, number))) for number in range(300)]
    assert all((image == number % 251).all() for number, image in kept)

    shared = [shared_empty(9) for _ in range(300)]
    env.execute(TARGETS, "fill", (shared[-1], 4))
    assert (shared[-1] == 4).all()
    at_once = [np.full(270_000, 7, np.uint8) for _ in range(200)]
    assert all((image == 7).all() for image in env.execute(TARGETS, "identity", (at_once,)))
    open(os.devnull).close()
    print(len(kept))
    """
    lower = "\n    import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))"
    assert run_program(lower + PRELUDE + program, tmp_path).stdout == "4280\n"

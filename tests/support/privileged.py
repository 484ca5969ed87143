"""Run a host program under limits that only root can set up. Nothing outside the test is changed."""

import contextlib
import os
import subprocess
import sys
import textwrap
import uuid
from pathlib import Path

import pytest

from . import ROOT, wait_until

NOBODY = 65534


def need(condition, what):
    if not condition:
        pytest.fail(f"this test needs {what}. `make test` leaves out those that are marked `needs`.")


def need_root():
    need(sys.platform == "linux" and os.geteuid() == 0, "root on Linux")


def run_after(setup, source, folder, *args, prefix=()):
    """Run `setup` as root, and then, in a fresh interpreter in the same process, the program."""
    need_root()
    script = Path(folder, "program.py")
    script.write_text(textwrap.dedent(source))
    launcher = f"import os, subprocess, sys\n{textwrap.dedent(setup)}\nos.execv(sys.argv[1], sys.argv[1:])"
    command = [*prefix, sys.executable, "-c", launcher, sys.executable, str(script), *map(str, args)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def run_with_mounts(sizes, source, folder, *args):
    """Run a program in a private mount namespace, with a tmpfs of the given size on each path."""
    setup = f"""
        for path, size in {sizes!r}.items():
            subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={{size}}", "tmpfs", path], check=True)
    """
    return run_after(setup, source, folder, *args, prefix=["unshare", "--mount"])


def run_with_memory_limit(limit, source, folder, *args):
    with memory_cgroup(limit) as procs:
        return run_after(f"open({str(procs)!r}, 'w').write(str(os.getpid()))", source, folder, *args)


def run_as_nobody(source, folder, *args):
    """The interpreter may lie in root's home. In a private namespace, give it a path that anyone can walk."""
    needed = sorted({os.path.realpath(path) for path in (sys.base_prefix, sys.prefix, ROOT, folder)})
    setup = f"""
        from pathlib import Path
        held = {{path: os.open(path, os.O_RDONLY) for path in {needed!r}}}
        for path, fd in held.items():
            closed = [up for up in Path(path).parents if up.exists() and not up.stat().st_mode & 1]
            if closed:
                subprocess.run(["mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", closed[-1]], check=True)
            if not os.path.exists(path):
                os.makedirs(path, 0o755)
                source = f"/proc/{{os.getpid()}}/fd/{{fd}}"
                subprocess.run(["mount", "--no-canonicalize", "--bind", source, path], check=True)
        os.chown({str(folder)!r}, {NOBODY}, {NOBODY})
        os.environ.update(HOME={str(folder)!r}, WETLANDS_TMPDIR={str(folder)!r} + "/scratch")
        os.environ.pop("UV_CACHE_DIR", None), os.environ.pop("XDG_CACHE_HOME", None)
        os.setgroups([]), os.setgid({NOBODY}), os.setuid({NOBODY})
    """
    return run_after(setup, source, folder, *args, prefix=["unshare", "--mount"])


@contextlib.contextmanager
def memory_cgroup(limit):
    """A new cgroup below our own. Yields the file that a process joins it through."""
    need_root()
    groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    paths = {controllers: path.lstrip("/") for _, controllers, path in groups}
    if "memory" in paths:
        parent, limit_file = Path("/sys/fs/cgroup/memory", paths["memory"]), "memory.limit_in_bytes"
    else:
        # Version 2 gives a controller only to the children of a group that has no processes of its own.
        parent, limit_file = Path("/sys/fs/cgroup", paths[""]).parent, "memory.max"
    need(os.access(parent, os.W_OK), "a writable memory cgroup")
    group = parent / f"wetlands-test-{uuid.uuid4().hex}"
    group.mkdir()
    try:
        (group / limit_file).write_text(str(limit))
        yield group / "cgroup.procs"
    finally:
        wait_until(lambda: not (group / "cgroup.procs").read_text())  # a killed host's guardian
        group.rmdir()

"""What the tests share."""

import contextlib
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import psutil

ROOT = Path(__file__).resolve().parents[2]
# Kept between runs, like any user's environments.
ENVIRONMENTS = ROOT / ".cache" / f"test-environments{'-windows' * (sys.platform == 'win32')}"
TARGETS = str(ROOT / "tests" / "targets" / "basics.py")
TASKS = str(ROOT / "tests" / "targets" / "tasks.py")
UNRULY = str(ROOT / "tests" / "targets" / "unruly.py")
STRATEGIES = ["pickle", "shared_memory", "file", "zarr", "imageio"]
KILLED = "exit code 9" if sys.platform == "win32" else "SIGKILL"  # what is said of a killed worker
NEW_PYTHON = "3.11" if sys.platform == "win32" else "3.13"  # of `new_env`: Wine has no later one here
SILENCE = 3 if sys.platform == "win32" else 1  # a `worker_timeout` that leaves time for a call's imports
LARGE = 1 << 20  # bytes: enough for the default route to use shared memory


def assert_same(got, sent):
    """The contract for a plain array: type, dtype, shape and every bit, in memory of the receiver's own."""
    assert type(got) is np.ndarray
    assert (got.dtype, got.dtype.str, got.shape) == (sent.dtype, sent.dtype.str, sent.shape)
    assert got.flags.writeable
    assert not np.shares_memory(got, sent)
    if sent.dtype.names:
        for name in sent.dtype.names:
            assert_same(got[name], sent[name])
    elif sent.dtype.hasobject or sent.dtype.kind == "T":
        assert got.tolist() == sent.tolist()
    else:
        assert got.tobytes() == sent.tobytes()


def wait_until(condition, timeout=20.0):
    """Return the condition's first true value. The timeout only keeps a failing test from hanging."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return value


def is_alive(pid):
    """Linux calls a process a zombie once its first thread ends, while the others still hold its locks."""
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        return process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
    return False


def kill_group(process):
    """Kill a process that was started in a new session, with all that it has started."""
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    elif process.poll() is None:
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        for action in (psutil.Process.suspend, psutil.Process.kill):
            for each in family:
                with contextlib.suppress(psutil.Error):
                    action(each)
        psutil.wait_procs(family, 20)


def routes(task, direction=None):
    """Each value's strategy, by place."""
    return {r.path: r.strategy for r in task.transfers if direction in (None, r.direction)}


def run_program(source, folder, *args, env=None, timeout=120):
    """Run a host program in `folder`, expect success, and return the finished process."""
    script = Path(folder, "program.py")
    script.write_text(textwrap.dedent(source), encoding="utf-8")
    done = subprocess.run(
        [sys.executable, str(script), *map(str, args)],
        cwd=folder,
        env={**os.environ, **(env or {})},
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done

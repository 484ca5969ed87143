"""Programs that leave workers and adopt them, under a root of the test's own."""

import contextlib
import json
import os
import subprocess
import sys
import textwrap

import psutil
import pytest

from wetlands_runtime import EnvironmentManager
from wetlands_runtime.features.persistence import stopping

from support import is_alive, wait_until

POSIX_ONLY = pytest.mark.skipif(sys.platform == "win32", reason="no worker is persistent on Windows")
HEADER = """
import json, os, sys, time
from wetlands_runtime import EnvironmentManager, ExecutionException
manager = EnvironmentManager()
env = manager.main_environment
def say(*values):
    print(json.dumps(values), flush=True)
"""
WORK = """
import logging, os, subprocess, sys, threading, time, warnings
state = {}
def pid():
    return os.getpid()
def run(text, *values):
    names = {**globals(), "values": values}
    *steps, last = text.split("; ")
    exec("\\n".join(steps), names)
    return eval(last, names)
class Model:
    def __init__(self, name, *rest):
        self.name, self.rest, self.serial = name, rest, os.urandom(4).hex()
        self.text = open(name).read() if os.path.isfile(name) else None
        state.setdefault("events", []).append(f"made {name}")
    def __del__(self):
        state.setdefault("events", []).append(f"freed {self.name}")
    def get(self, name="serial"):
        return getattr(self, name)
def load(name, *rest, **more):
    return Model(str(name), *rest, *more.values())
def load_other(name):
    return Model(name)
def events():
    return state.pop("events", [])
def until_canceled(task):
    task.update("begun")
    while not task.cancel_requested:
        time.sleep(0.01)
    task.cancel()
def block(path):
    child = subprocess.Popen(["sleep", "300"], start_new_session=True)
    with open(path + ".new", "w") as file:
        file.write(f"{os.getpid()} {child.pid}")
    os.rename(path + ".new", path)
    time.sleep(300)
def count(n):
    yield from range(n)
def double(value):
    return value * 2
"""


class Programs:
    """A folder with `work.py`, in which programs run one after another."""

    def __init__(self, folder):
        self.folder, self.root = folder, folder / "root"
        self.work = str(folder / "work.py")
        self.write("work.py", WORK)
        self._managers, self._processes = [], []

    def write(self, name, text):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(textwrap.dedent(text))
        return self.folder / name

    def start(self, source, *args, env=None, python=(sys.executable,), name="program.py", **options):
        script = self.write(name, HEADER + textwrap.dedent(source))
        options = {"cwd": self.folder, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
        command = [*python, str(script), *map(str, args)]
        self._processes.append(
            subprocess.Popen(command, env={**os.environ, **(env or {})}, text=True, **options)
        )
        return self._processes[-1]

    def finish(self, process):
        """What it said last. This returns only when nobody holds its pipes."""
        output, self.stderr = process.communicate(timeout=90)
        assert process.returncode == 0, output + self.stderr
        said = [line for line in output.splitlines() if line.startswith("[")]
        return json.loads(said[-1]) if said else None

    def run(self, source, *args, **options):
        return self.finish(self.start(source, *args, **options))

    def manager(self):
        """Like that of a new program, but in this one, which is quicker."""
        self._managers.append(EnvironmentManager(self.root))
        return self._managers[-1]

    @contextlib.contextmanager
    def launched(self, persistent=True, **options):
        with self.manager() as manager:
            manager.main_environment.launch(persistent=persistent, **options)
            yield manager.main_environment

    def leave_one(self, **options):
        with self.launched(**options) as env:
            return env.execute(self.work, "pid")

    def waiting(self):
        return [worker.pid for worker in stopping.waiting_in(self.root)]

    def close(self):
        for process in self._processes:
            with process:
                process.kill()
        for manager in self._managers:
            manager.exit()
        workers = stopping.waiting_in(self.root)
        stopping.stop(workers)
        wait_until(lambda: not any(is_alive(pid) for each in workers for pid in (each.pid, each.keeper)))


def keeper_of(pid):
    return psutil.Process(pid).ppid()


def wait_for_end(*pids):
    wait_until(lambda: not any(map(is_alive, pids)))


@pytest.fixture
def programs(tmp_path, monkeypatch):
    monkeypatch.setenv("WETLANDS_ROOT", str(tmp_path / "root"))
    monkeypatch.chdir(tmp_path)
    with contextlib.closing(Programs(tmp_path)) as programs:
        yield programs

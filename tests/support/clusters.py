"""Real Dask schedulers and workers, each a process of its own, that listen only where they are told to."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import distributed
import psutil

from . import ENVIRONMENTS, is_alive, wait_until
from .leaks import mapped_segments
from .windows import is_wine

if is_wine():  # what wine/sitecustomize.py does for other processes
    distributed.metrics.time.__self__.base_timer = lambda: int(time.time() * 64) / 64

# Dask's command line would open an HTTP port on every interface, even with no dashboard.
SCHEDULER = """
import asyncio, sys, distributed
async def main(protocol, host, file):
    options = dict(dashboard=False, dashboard_address="127.0.0.1:0", scheduler_file=file)
    async with distributed.Scheduler(protocol=protocol, host=host, port=0, **options) as scheduler:
        await scheduler.finished()
asyncio.run(main(*sys.argv[1:]))
"""
NODE = """
import asyncio, sys, distributed
async def main(kind, address, host, before):
    exec(before, {})
    options = dict(nthreads=1, memory_limit=0, dashboard=False, dashboard_address="127.0.0.1:0")
    async with getattr(distributed, kind)(address, host=host, **options) as worker:
        await worker.finished()
asyncio.run(main(*sys.argv[1:]))
"""


# Counts what a process reads from Dask's connections.
COUNTER = """
import builtins
from tornado.iostream import BaseIOStream
if not hasattr(builtins, "bytes_read"):
    builtins.bytes_read = 0
    def read_into(stream, buffer, original=BaseIOStream.read_into):
        builtins.bytes_read += len(buffer)
        return original(stream, buffer)
    BaseIOStream.read_into = read_into
"""


class Traffic(NamedTuple):
    scheduler: int
    nodes: int


def traffic(client):
    """The bytes that the scheduler and the nodes have received through Dask since this was first called."""
    count = "exec(counter, {}) or bytes_read"
    return Traffic(
        client.run_on_scheduler(eval, count, {"counter": COUNTER}),
        sum(client.run(eval, count, {"counter": COUNTER}).values()),
    )


class Node:
    def __init__(self, process, scratch):
        self.process = process
        self.scratch = scratch

    def family(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            if self.process.poll() is None:
                root = psutil.Process(self.process.pid)
                return [root, *root.children(recursive=True)]
        return []

    def has(self, pid):
        return pid in [process.pid for process in self.family()]

    def ours(self):
        """The workers and guardians that run on it."""
        found = []
        for process in self.family():
            with contextlib.suppress(psutil.Error):
                if any(word.endswith(("boot.py", "guardian.py")) for word in process.cmdline()):
                    found.append(process.pid)
        return found

    def pull_the_plug(self):
        """End every process at once, so that none can clean up after another."""
        family = self.family()
        for action in (psutil.Process.suspend, psutil.Process.kill):
            for process in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    # A nanny's tracker removes its semaphores, and then ends by itself.
                    if "resource_tracker" not in " ".join(process.cmdline()):
                        action(process)
        self.process.wait()
        wait_until(lambda: not any(is_alive(process.pid) for process in family))


class Cluster:
    def __init__(self, folder, *, host="127.0.0.1", protocol="tcp", prefix=(), variables=None):
        self.folder = Path(folder)
        self.nodes = []
        self._variables = {
            **os.environ,
            "WETLANDS_ROOT": str(ENVIRONMENTS),
            "DASK_TEMPORARY_DIRECTORY": str(folder),
            **(variables or {}),
        }
        self._added = 0
        file = self.folder / "scheduler.json"
        command = [*prefix, sys.executable, "-c", SCHEDULER, protocol, host, file]
        self.scheduler = self._start("scheduler", command, {})
        try:
            wait_until(lambda: file.exists() and file.read_text().endswith("}"), 120)
        except BaseException:
            self.__exit__()
            raise
        self.address = json.loads(file.read_text())["address"]

    def add_node(self, *, nanny=False, before="", host="127.0.0.1", prefix=(), variables=None):
        """`before` is code that the node runs first, and `prefix` a command that starts its interpreter."""
        self._added += 1
        scratch = self.folder / f"node-{self._added}"
        scratch.mkdir()
        kind = "Nanny" if nanny else "Worker"
        command = [*prefix, sys.executable, "-c", NODE, kind, self.address, host, before]
        process = self._start(scratch.name, command, {"WETLANDS_TMPDIR": str(scratch), **(variables or {})})
        self.nodes.append(Node(process, scratch))
        return self.nodes[-1]

    def client(self, **options):
        return distributed.Client(self.address, set_as_default=False, timeout=60, **options)

    def node_of(self, pid):
        return next(node for node in self.nodes if node.has(pid))

    def assert_clean(self):
        def left():
            return [
                *(pid for node in self.nodes for pid in node.ours()),
                *(path for node in self.nodes for path in node.scratch.iterdir()),
                *(name for node in self.nodes for each in node.family() for name in _segments(each.pid)),
            ]

        with contextlib.suppress(AssertionError):
            wait_until(lambda: not left())
        assert not left()

    def remove_nodes(self):
        while self.nodes:
            self.nodes.pop().pull_the_plug()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.remove_nodes()
        self.scheduler.kill()
        self.scheduler.wait()

    def _start(self, name, command, variables):
        with open(self.folder / f"{name}.log", "wb") as log:
            return subprocess.Popen(
                command, env={**self._variables, **variables}, cwd=self.folder, stdout=log, stderr=log
            )


def _segments(pid):
    with contextlib.suppress(OSError):
        return mapped_segments(pid)
    return ()

"""Make a million mixed calls from several threads, with seeded random kills and cancels.

    python benchmarks/soak.py [--calls N] [--kills N] [--programs N] [--seed N]

Then run programs that share persistent workers, and kill them at random points of adopting and leaving.

It exits with 1 unless wrong values, unexplained errors, hangs and leaks are all zero.
"""

import argparse
import collections
import contextlib
import gc
import itertools
import os
import random
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil
from soak_persistent import soak_programs

from wetlands_runtime import EnvironmentManager, ExecutionException, TaskStatus
from wetlands_transfer import shared_copy

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import STRATEGIES, TARGETS, TASKS, leaks

GENERATORS = str(Path(TARGETS).with_name("generators.py"))
ALLOCATIONS = str(Path(TARGETS).with_name("allocations.py"))
THREADS, WORKERS = 4, 3
HANG_SECONDS = 120


class Caller:
    """One thread's calls. Each method returns whether every value was right."""

    def __init__(self, env, seed):
        self.env, self.random = env, random.Random(seed)
        self.kept = collections.deque(maxlen=20)  # results that must stay right while memory is reused
        self.last_progress = time.monotonic()
        self.handed_over = 0

    def image(self):
        rows = self.random.choices([1, 30, 200, 520, 1500, 9000], [8, 8, 6, 8, 1, 0.1])[
            0
        ] + self.random.randrange(99)
        array = np.full((rows, 1024), self.random.randrange(256), np.uint8)
        return array[:, ::-1] if self.random.random() < 0.2 else array

    def strategy(self):
        return self.random.choices([None, *STRATEGIES], [30, 3, 3, 2, 0.1, 0.3])[0]

    def scalar(self):
        value = self.random.random()
        return self.env.execute(TARGETS, "identity", value) == value

    def array(self):
        array = self.image()
        task = self.env.submit(TARGETS, "invert", array, transfer=self.strategy()).wait_for()
        result = task.result
        self.handed_over += "handed over" in task.transfers[-1].reason
        self.kept.append((result[::7], 255 - int(array[0, 0])))
        old, value = self.random.choice(self.kept)
        return np.array_equal(result, ~array) and (old == value).all()

    def cached(self):
        """The worker keeps its result, and overwrites it in a later call."""
        value = self.random.randrange(1, 256)
        result = self.env.execute(ALLOCATIONS, "replace_kept", (value, 600_000))
        self.kept.append((result[::7], value))
        return (result == value).all()

    def zeros(self):
        return not self.env.execute(ALLOCATIONS, "zeros_after_dirt", 600_000).any()

    def shared(self):
        array = shared_copy(self.image() * 0)
        self.env.execute(TARGETS, "fill", (array[:, ::2], 9))
        return (array[:, ::2] == 9).all() and not array[:, 1::2].any()

    def prepared(self):
        array = self.image()
        handle = self.env.prepare(array, self.strategy())
        try:
            self.env.execute(TARGETS, "fill", handle)
            return np.array_equal(self.env.execute(TARGETS, "identity", handle), array)
        finally:
            self.env.cleanup(handle)

    def mapped(self):
        items = [self.image(), 5, self.image()]
        results = self.env.map(TARGETS, "invert", items, chunksize=self.random.choice([1, 2, "auto"]))
        with contextlib.closing(results):
            return all(np.array_equal(got, ~item) for got, item in zip(results, items, strict=True))

    def streamed(self):
        with self.env.stream(GENERATORS, "frames", (9, 1 << 20), prefetch=self.random.randrange(3)) as stream:
            return [frame[0] for frame in list(itertools.islice(stream, 4))] == [0, 1, 2, 3]

    def outputs(self):
        return (self.env.submit(TASKS, "publish", (1 << 19, 3)).wait_for().outputs["latest"] == 2).all()

    def raising(self):
        error = self.env.submit(TARGETS, "fail", self.image()).wait_for(check=False).exception
        if error.type_name != "ValueError":
            raise error
        return True

    def canceled(self):
        array, force = self.image(), self.random.random() < 0.02
        task = self.env.submit(TARGETS, self.random.choice(["invert", "until_canceled"]), array)
        time.sleep(self.random.random() / 500)
        task.cancel(force=force, grace=0)
        return task.wait_for().status is TaskStatus.CANCELED or np.array_equal(task.result, ~array)

    def kill_a_worker(self):
        """From a timer, so that it lands anywhere in somebody's call."""
        workers = [child for child in psutil.Process().children() if is_worker(child)]

        def kill(worker):
            with contextlib.suppress(psutil.NoSuchProcess):
                worker.kill()

        delay, pick = self.random.random() / 100, self.random.randrange(WORKERS)
        if workers:
            threading.Timer(delay, kill, [workers[pick % len(workers)]]).start()
        return bool(workers)

    def run(self, calls, kill_rate, tally):
        kinds = [
            self.scalar,
            self.array,
            self.shared,
            self.prepared,
            self.mapped,
            self.streamed,
            self.outputs,
        ]
        kinds += [self.raising, self.canceled, self.cached, self.zeros]
        for _ in range(calls):
            if self.random.random() < kill_rate:
                tally["kills"] += self.kill_a_worker()
            (kind,) = self.random.choices(kinds, [40, 40, 1, 1, 1, 1, 1, 1, 2, 3, 3])
            try:
                tally["right" if kind() else "wrong values"] += 1
            except Exception as error:
                killed = isinstance(error, ExecutionException) and "was killed by SIGKILL" in str(error)
                tally["failed by a kill" if killed else "unexplained errors"] += 1
                if not killed:
                    print(f"{kind.__name__}: {error!r}", file=sys.stderr)
            self.last_progress = time.monotonic()
        tally["results handed over"] = self.handed_over
        self.kept.clear()


def is_worker(process):
    with contextlib.suppress(psutil.Error):
        return process.cmdline()[-1:] != [] and process.cmdline()[-1].endswith("boot.py")
    return False


def usage(when):
    gc.collect()
    host = psutil.Process()
    print(f"{when}: host memory {host.memory_info().rss >> 20} MiB, {host.num_fds()} descriptors")


def soak(calls, kills, seed, scratch):
    for library in ("zarr", "tifffile"):  # so that the memory at the start includes them
        __import__(library)
    tallies = [collections.Counter() for _ in range(THREADS)]
    with EnvironmentManager() as manager:
        env = manager.main_environment
        env.execute(TARGETS, "identity", np.zeros((9, 9), "u1"), transfer="zarr")  # it starts its threads
        env.exit()
        before = leaks.holdings(scratch)
        usage("start")
        env.launch(max_workers=WORKERS)
        callers = [Caller(env, seed * THREADS + number) for number in range(THREADS)]
        threads = [
            threading.Thread(target=caller.run, args=(calls // THREADS, kills / calls, tally), daemon=True)
            for caller, tally in zip(callers, tallies)
        ]
        for thread in threads:
            thread.start()
        for thread, caller, tally in zip(threads, callers, tallies):
            while thread.is_alive() and time.monotonic() - caller.last_progress < HANG_SECONDS:
                thread.join(1)
            tally["hangs"] += thread.is_alive()
    leaked = leaks.leaked_since(before, scratch)
    usage("end")
    total = sum(tallies, collections.Counter(leaks=sum(map(len, leaked.values()))))
    faults = ("wrong values", "unexplained errors", "hangs", "leaks")
    for name in ("right", "results handed over", "kills", "failed by a kill", *faults):
        print(f"{name}: {total[name]}")
    if leaked:
        print(leaked, file=sys.stderr)
    return int(any(total[name] for name in faults))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--calls", type=int, default=1_000_000)
    parser.add_argument("--kills", type=int, default=500, help="about how many workers to kill")
    parser.add_argument("--programs", type=int, default=400, help="how many to run with persistent workers")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(WETLANDS_TMPDIR=folder, WETLANDS_SHM_TAG=folder)
        status = options.calls and soak(options.calls, options.kills, options.seed, folder)
        sys.exit(soak_programs(options.programs, options.seed, folder) or status)

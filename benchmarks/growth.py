"""What is measured without peers: zero copy, the file strategy, launch, memory and growth.

Each function yields rows: what, the measurement, what it is compared with, their ratio, and the target.
"""

import contextlib
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
import psutil
from contenders import WORKLOADS
from driver import MIB, check, image, round_trip, timed
from timing import call, duration, in_turn

from wetlands_runtime import EnvironmentManager
from wetlands_transfer import registry, shared_empty

GIB = 1024 * MIB


def shared_array(env):
    array = shared_empty(GIB, np.uint8)
    ours, plain = in_turn(3000, lambda: call(env, None, "nothing", array), lambda: call(env, None, "nothing"))
    yield (
        "1 GiB shared array, no-op function",
        duration(ours),
        f"no-op call, {duration(plain)}",
        ours / plain,
        3,
    )


def by_file(env):
    array = image(GIB)
    top = array.max()

    def bare():
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := os.path.join(folder, "a.npy"), array)
            check(np.load(path, mmap_mode="r").max() == top)

    ours, plain = in_turn(
        7, lambda: call(env, top, "highest", array, transfer="file"), lambda: timed(bare)[0]
    )
    against = f"`np.save` and mapped `np.load`, {duration(plain)}"
    yield "`file`, 1 GiB in", duration(ours), against, ours / plain, 1.2


def by_plugin(env):
    sys.path.append(os.path.join(os.path.dirname(__file__), os.pardir, "examples", "frames-plugin"))
    from wetlands_frames import Frame, FrameTransfer

    array = image(256 * MIB)
    frame, last = Frame(array, 0.1), int(array[-1, -1]) + 1
    registry.register_strategy(FrameTransfer())
    try:
        ours, built_in = in_turn(
            41,
            lambda: call(env, last, "brighten", frame, transfer="frames"),
            lambda: call(env, last, "brighten", array, transfer="shared_memory"),
        )
    finally:
        registry.unregister_strategy("frames")
    against = f"`shared_memory`, {duration(built_in)}"
    yield "example plugin, 256 MiB changed in place", duration(ours), against, ours / built_in, 1.1


def after_a_pause(env):
    array = image(GIB)

    def trip(pause):
        time.sleep(pause)
        return round_trip(lambda array: env.execute(WORKLOADS, "invert", array), array)

    trip(0)
    steady = statistics.median(trip(0) for _ in range(7))
    paused = statistics.median(trip(30) for _ in range(3))
    against = f"with no pause, {duration(steady)}"
    yield "1 GiB round trip after 30 idle seconds", duration(paused), against, paused / steady, 1.3


def launch(_):
    with tempfile.TemporaryDirectory() as root, EnvironmentManager(root) as manager:
        env = manager.create("bench", {"pip": ["numpy"]}, isolated=True)

        def ours():
            def first_result():
                env.launch(max_workers=2)
                call(env, 3, "highest", np.arange(4))

            with env:
                return timed(first_result)[0]

        command = [env.installation.python, "-c", "import numpy"]
        ours, plain = in_turn(15, ours, lambda: timed(subprocess.check_call, command)[0])
    against = f'`python -c "import numpy"`, {duration(plain)}'
    yield "launch to first result, built environment", duration(ours), against, ours / plain, 3


def plain_containers(env):
    for name, items in [
        ("a list of a million ints", list(range(1_000_000))),
        ("a list of 10,000 small arrays", [np.full(16, n) for n in range(10_000)]),
    ]:
        ours, plain = in_turn(
            15,
            lambda items=items: call(env, len(items), "length", items),
            lambda items=items: timed(lambda: len(pickle.loads(pickle.dumps(items, 5))))[0],
        )
        yield f"{name}, in", duration(ours), f"`pickle` dumps and loads, {duration(plain)}", ours / plain, 2


def per_byte(env):
    def rate(nbytes):
        array = image(nbytes)
        top = array.max()
        return in_turn(7, lambda: call(env, top, "highest", array))[0] / (nbytes / GIB)

    small, large = rate(400 * MIB), rate(4 * GIB)
    yield "time per GiB, 4 GiB in", duration(large), f"at 400 MiB, {duration(small)}", large / small, FLAT


def per_item(env):
    def rate(count):
        seconds, results = timed(lambda: list(env.map(WORKLOADS, "double", range(count))))
        check(results == list(range(0, 2 * count, 2)))
        return seconds / count

    few, many = in_turn(2, lambda: statistics.median(rate(1000) for _ in range(9)), lambda: rate(100_000))
    yield "time per item, `map` of 100,000", duration(many), f"of 1,000, {duration(few)}", many / few, FLAT


def differing_sizes(env):
    array = image(64 * MIB)
    lengths = [
        int(n) for n in np.random.default_rng(0).permutation(np.arange(len(array) // 2 + 1, len(array)))[:60]
    ]

    def rate(rows):
        return (
            round_trip(lambda part: env.execute(WORKLOADS, "invert", part), array[:rows]) / rows * 512 * 1024
        )

    differing = statistics.median(map(rate, lengths))
    same = statistics.median(rate(len(array) * 3 // 4) for _ in lengths)
    against = f"all 48 MiB, {duration(same)}"
    yield (
        "time per GiB, round trips of 32 to 64 MiB that all differ",
        duration(differing),
        against,
        differing / same,
        FLAT,
    )


def memory_in_use(processes):
    """All shared memory, and these processes' own."""
    own = sum(info.rss - info.shared for info in map(psutil.Process.memory_info, processes))
    return psutil.virtual_memory().shared + own


@contextlib.contextmanager
def peak_growth(env):
    env.exit()
    call(env, 1, "highest", np.ones(1))
    processes, stop = [psutil.Process(), *psutil.Process().children()], threading.Event()
    start, growth = memory_in_use(processes), [0]

    def watch():
        while not stop.wait(0.002):
            growth[0] = max(growth[0], memory_in_use(processes) - start)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield growth
    finally:
        stop.set()
        watcher.join()


def extra_copies(env):
    whole = image(2 * GIB)
    for name, array in [("contiguous", whole[: len(whole) // 2]), ("stepped and reversed", whole[::-1, ::2])]:
        top = array.max()
        with peak_growth(env) as growth:
            call(env, top, "highest", array)
        yield (
            f"peak memory, 1 GiB in, {name}",
            f"{growth[0] / MIB:.0f} MiB",
            "one copy",
            growth[0] / GIB,
            ONE_COPY,
        )
        with peak_growth(env) as growth:
            check(env.execute(WORKLOADS, "invert", array).min() == ~top)
        extra = growth[0] - GIB  # the function's own result
        what = f"peak memory beside the function's own, 1 GiB round trip, {name}"
        yield what, f"{extra / MIB:.0f} MiB", "one copy", extra / GIB, ONE_COPY


FLAT = 1.25  # what we take "flat" to mean
ONE_COPY = 1.02  # page tables and the like

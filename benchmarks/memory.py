"""What the allocator costs: the same function runs in fresh workers with it and without it.

    python benchmarks/memory.py [NAME...]

The target for a peak is 1.1 times the peak without it plus 64 MiB, which each row gives as a ratio.
"""

import os
import statistics
import sys

from driver import MIB, check
from timing import duration

from wetlands_runtime import EnvironmentManager

ALLOCATIONS = os.path.join(os.path.dirname(os.path.abspath(__file__)), "allocations.py")
ROUNDS = 3
ABOUT_THE_SAME = 1.25


def _compare(env, what, name, size, *, timed=False):
    runs = {"1": [], "0": []}
    for setting in [*runs] * (ROUNDS if timed else 1):
        env.exit()
        env.launch(worker_env=lambda _, setting=setting: {"WETLANDS_NATIVE": setting})
        runs[setting].append(env.execute(ALLOCATIONS, "measured", (name, size)))
    check(len({result for each in runs.values() for result, _, _ in each}) == 1)
    ours, plain = (max(peak for _, peak, _ in each) / MIB for each in runs.values())
    against = f"without the allocator, {plain:.0f} MiB"
    yield f"worker's peak, {what}", f"{ours:.0f} MiB", against, ours / plain, round(1.1 + 64 / plain, 2)
    if timed:
        ours, plain = (statistics.median(seconds for _, _, seconds in each) for each in runs.values())
        against = f"without the allocator, {duration(plain)}"
        yield f"time, {what}", duration(ours), against, ours / plain, ABOUT_THE_SAME


def growing_stack(env, size=512):
    return _compare(env, f"a stack that grows to {size} MiB", "growing_stack", size)


def phases(env, size=512):
    return _compare(env, f"{size} MiB in arrays of one size after another", "phases", size)


def scikit_image(env, size=64):
    return _compare(env, "a watershed pipeline in scikit-image", "segment_nuclei", size)


def sparse_zeros(env, size=256):
    return _compare(env, f"sparse `np.zeros` of {size} MiB", "sparse_zeros", size, timed=True)


def barely_touched_empty(env, size=256):
    return _compare(env, f"barely touched `np.empty` of {size} MiB", "barely_touched_empty", size, timed=True)


MEASUREMENTS = [growing_stack, phases, scikit_image, sparse_zeros, barely_touched_empty]

if __name__ == "__main__":
    for measure in MEASUREMENTS:
        if measure.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with EnvironmentManager() as manager:
                for what, ours, against, ratio, target in measure(manager.main_environment):
                    print(what, ours, against, f"{ratio:.2f}", target, sep="; ", flush=True)

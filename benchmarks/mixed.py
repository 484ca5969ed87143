"""Run the state machine that mixes every feature, with one seed after another.

    python benchmarks/mixed.py [--seeds N] [--steps N] [--first N]

It stops at the first wrong value, unexplained error, hang or leak, and names the seed.
"""

import argparse
import collections
import contextvars
import faulthandler
import os
import sys
import tempfile
from pathlib import Path

from wetlands_runtime import EnvironmentManager
from wetlands_transfer.system import scratch

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import leaks
from support.mixed import Machine

HANG_SECONDS = 600


def run_seed(seed, steps):
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as own:
        os.environ[scratch.DIRECTORY_VARIABLE] = folder
        before = leaks.holdings(folder)
        with EnvironmentManager() as manager:
            machine = Machine(manager.main_environment, seed, Path(own, "journal"))
            contextvars.copy_context().run(machine.run, steps)
        leaked = leaks.leaked_since(before, folder)
        assert not leaked, leaked
        return machine.counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--first", type=int, default=100)
    options = parser.parse_args()
    os.environ["WETLANDS_SHM_TAG"] = os.urandom(8).hex()
    counts = collections.Counter()
    for seed in range(options.first, options.first + options.seeds):
        print(f"seed {seed}", flush=True)
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        counts += run_seed(seed, options.steps)
    print(f"{options.seeds * options.steps:,} steps with no fault:", dict(sorted(counts.items())))

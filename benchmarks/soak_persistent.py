"""The soak's second part: programs adopt and leave each other's workers, and are killed as they do."""

import collections
import concurrent.futures
import contextlib
import functools
import os
import random
import signal
import subprocess
import sys
import tempfile
import time

import psutil

AT_ONCE = 3
HANG_SECONDS = 120
TAG = "WETLANDS_SOAK_ROOT"  # every process of this part inherits it

# It says when a step begins, so that a kill can be aimed at the step. Its worker counts its calls, which
# shows any call of another program in between.
PROGRAM = """
import sys
import numpy as np
from wetlands_runtime import EnvironmentManager

env = EnvironmentManager().main_environment
number, way = int(sys.argv[1]), sys.argv[2]

@env.function
def load(weights):
    return {"weights": weights, "calls": 0}

@env.function
def apply(model, image):
    model["calls"] += 1
    return model["calls"], image + model["weights"]

weights, image = np.full(1 << 18, number % 2), np.full(1 << 18, number)
print("adopting", flush=True)
env.launch(persistent=60)
model = load.resident(weights)
(first, one), (second, other) = apply(model, image), apply(model, -image)
is_right = second == first + 1 and (one == weights + number).all() and (other == weights - number).all()
print("wrong" if not is_right else "warm" if first > 1 else "cold", "leaving", sep="\\n", flush=True)
if way == "detach":
    env.detach()
"""


def run_one(script, variables, seed, number):
    """Return what to count."""
    chance = random.Random(f"{seed} {number}")
    step = chance.choice([None, None, "adopting", "leaving"])
    command = [sys.executable, script, str(number // 8), chance.choice(["detach", "end"])]
    said = []
    with subprocess.Popen(
        command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0
    ) as host:
        try:
            while step and step not in said and (line := host.stdout.readline()):
                said.append(line.decode().strip())
            if step:
                time.sleep(10 ** chance.uniform(-3.5, -0.8))
                host.kill()
            output, errors = host.communicate(timeout=HANG_SECONDS)
        except subprocess.TimeoutExpired:
            host.kill()
            return ["hangs"]
    said += output.decode().split()
    counts = [
        name for word, name in [("warm", "found their resident"), ("wrong", "wrong values")] if word in said
    ]
    if errors or host.returncode not in (0, -signal.SIGKILL):
        print(errors.decode(), file=sys.stderr)
        return [*counts, "unexplained errors"]
    return [*counts, f"killed while {step}" if host.returncode else "finished"]


def leftovers(root, scratch):
    found = [*os.listdir(root), *os.listdir(scratch)]
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            found += [" ".join(process.cmdline())] * (process.environ().get(TAG) == root)
    return found


def soak_programs(count, seed, scratch):
    """Return 1 unless wrong values, unexplained errors, hangs and leaks are all zero."""
    if not count or sys.platform == "win32":
        return 0
    with tempfile.TemporaryDirectory() as folder:
        root, script = os.path.join(folder, "root"), os.path.join(folder, "program.py")
        os.mkdir(root)
        with open(script, "w") as file:
            file.write(PROGRAM)
        variables = {**os.environ, "WETLANDS_ROOT": root, TAG: root}
        with concurrent.futures.ThreadPoolExecutor(AT_ONCE) as threads:
            runs = threads.map(functools.partial(run_one, script, variables, seed), range(count))
            total = collections.Counter(name for names in runs for name in names)
        deadline = time.monotonic() + 20  # the last programs' workers may be still on their way
        while True:
            stop = [sys.executable, "-m", "wetlands_runtime", "--root", root, "workers", "stop", "--all"]
            subprocess.run(stop, check=True, stdout=subprocess.DEVNULL)
            if not (leaked := leftovers(root, scratch)) or time.monotonic() > deadline:
                break
    total["leaks"] = len(leaked)
    faults = ("wrong values", "unexplained errors", "hangs", "leaks")
    for name in (
        "finished",
        "killed while adopting",
        "killed while leaving",
        "found their resident",
        *faults,
    ):
        print(f"programs, {name}: {total[name]}")
    if leaked:
        print(leaked, file=sys.stderr)
    return int(any(total[name] for name in faults))

"""How soon a second program has its first result from a persistent worker. Rows are as in `growth`."""

import os
import subprocess
import sys
import tempfile
import time

from driver import check
from timing import duration, in_turn

ROUNDS = 15
SLOW_SECONDS = 2.6  # for the imports, and as many for the model

# The imports are real, so an adopted worker has their files to look at. The sleeps stand for TensorFlow's.
MODEL = """
import time
import numpy as np, imageio.v3, tifffile, zarr
time.sleep({seconds})

def load(path):
    time.sleep({seconds})
    return np.load(path)

def predict(weights, value):
    return float(weights[-1]) + value
"""
START = "from wetlands_runtime import EnvironmentManager\nenv = EnvironmentManager().main_environment\n"
WARM = """
env.launch(persistent=120)
print(env.execute("model.py", "predict", (env.resident("model.py", "load", "weights.npy"), 2)), flush=True)
"""
FRESH = 'print(env.execute("nothing.py", "nothing") or 3.0, flush=True)'


def second_program(_env=None):
    import numpy as np

    with tempfile.TemporaryDirectory() as folder:
        files = {"model.py": MODEL.format(seconds=SLOW_SECONDS), "nothing.py": "def nothing(): pass"}
        for name, text in {**files, "warm.py": START + WARM, "fresh.py": START + FRESH}.items():
            with open(os.path.join(folder, name), "w") as file:
                file.write(text)
        np.save(os.path.join(folder, "weights.npy"), np.ones(1 << 23))
        options = {"cwd": folder, "env": {**os.environ, "WETLANDS_ROOT": folder}, "stdout": subprocess.PIPE}

        def until_first_result(script):
            started = time.perf_counter()
            with subprocess.Popen([sys.executable, script], **options) as program:
                result, seconds = program.stdout.readline(), time.perf_counter() - started
            check(float(result) == 3 and program.returncode == 0)
            return seconds

        try:
            first = until_first_result("warm.py")
            check(first >= 2 * SLOW_SECONDS)
            warm, fresh = in_turn(
                ROUNDS, lambda: until_first_result("warm.py"), lambda: until_first_result("fresh.py")
            )
        finally:
            subprocess.run(
                [sys.executable, "-m", "wetlands_runtime", "workers", "stop", "--all"], check=True, **options
            )
    what = f"A second program's first result from a persistent worker (the first took {duration(first)})"
    yield what, duration(warm), f"a program with one no-op call, {duration(fresh)}", warm / fresh, 1.5

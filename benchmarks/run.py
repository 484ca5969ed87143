"""Measure this library and its peers in one run, and write the figures into docs/concepts/performance.md.

make bench
"""

import collections
import contextlib
import os
import socket
import statistics
import struct
import subprocess
import sys
import time

import growth
import numpy as np
import report
from contenders import CONTENDERS, OURS, QUIET
from driver import ARRAY_CASES, MAP, NO_OP, Driver
from timing import duration

ROUNDS, FRESH_POOLS = 3, 5
WARM_UPS = 10  # Ray needs about as many to reach its steady state
BUDGET_SECONDS = 1.5
WARM_BYTES, COLD_SECONDS = 6 << 30, 15
ISOLATED = "WETLANDS_BENCH_ISOLATED"


def leave_the_network():
    """Start again in a network namespace that has only loopback, where that is allowed."""
    if os.environ.get(ISOLATED):
        import fcntl

        with socket.socket() as probe:
            fcntl.ioctl(probe, 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS, IFF_UP
    elif sys.platform == "linux":
        for unshare in (["unshare", "--net"], ["unshare", "--net", "--map-root-user"]):
            if subprocess.run([*unshare, "true"], capture_output=True).returncode == 0:
                os.environ[ISOLATED] = "1"
                os.execvp("unshare", [*unshare, sys.executable, *sys.argv])


def takes_part(name, case):
    return case == MAP if "auto" in name else case in ARRAY_CASES or name != "bare copy"


def steady_state():
    """For each case and contender, the median of the rounds' medians. Contenders take turns in each round."""
    times = collections.defaultdict(dict)
    for case in (NO_OP, *ARRAY_CASES, MAP):
        medians = collections.defaultdict(list)
        for name in [name for name in CONTENDERS if takes_part(name, case)] * ROUNDS:
            # One pool at a time, so that no contender's gigabytes or idle threads crowd out another.
            with contextlib.closing(Driver(name)) as driver:
                medians[name].append(statistics.median(driver.run(case, WARM_UPS, BUDGET_SECONDS)[1]))
        for name, rounds in medians.items():
            times[case][name] = statistics.median(rounds)
            print(case, name, *map(duration, rounds), sep="; ", flush=True)
    return times


def first_calls():
    """The first 1 GiB round trip of a pool that has answered one no-op, and the time it took to get there.

    A hypervisor may take back memory that lies free, and is slow to return it. So each call starts from a
    set state, or a contender would profit from whatever the one before it has just freed.
    """
    warm, cold, launch = (collections.defaultdict(list) for _ in range(3))
    for _ in range(FRESH_POOLS):
        for name in CONTENDERS:
            if takes_part(name, NO_OP):
                with contextlib.closing(Driver(name)) as driver:
                    np.ones(WARM_BYTES, np.uint8)
                    warm[name] += driver.run("1 GiB round trip", 1, 0)[0]
                launch[name].append(driver.launch_seconds)
        for name in (OURS, "Ray"):
            with contextlib.closing(Driver(name)) as driver:
                time.sleep(COLD_SECONDS)
                cold[name] += driver.run("1 GiB round trip", 1, 0)[0]
    del launch["no boundary"]
    cases = {report.FIRST_WARM: warm, report.FIRST_COLD: cold, report.LAUNCH: launch}
    for case, by_name in cases.items():
        for name, times in by_name.items():
            print(case, name, *map(duration, times), sep="; ", flush=True)
    return {
        case: {name: statistics.median(times) for name, times in by_name.items()}
        for case, by_name in cases.items()
    }


if __name__ == "__main__":
    leave_the_network()
    os.environ.update(QUIET)
    times = {**steady_state(), **first_calls()}
    del os.environ["PYTHONPATH"]
    os.environ["UV_OFFLINE"] = "1"  # NumPy is in uv's cache, from the installation of the peers
    report.write(times, list(growth.rows()), isolated=bool(os.environ.get(ISOLATED)))

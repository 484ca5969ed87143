"""What is measured against peers. Each function returns the seconds of each case, by contender."""

import collections
import contextlib
import os
import statistics
import time
from unittest import mock

import numpy as np
from contenders import AUTO, CONTENDERS, EXECUTOR, OURS, PEERS, QUIET
from driver import MAP, NO_OP, Driver
from timing import duration

FIRST_WARM, FIRST_COLD = (f"1 GiB round trip, first call, {state} memory" for state in ("warm", "cold"))
LAUNCH = "import, launch and first no-op"
ROUNDS, WARM_POOLS, COLD_POOLS = 3, 5, 3
WARM_UPS = 10  # Ray needs about as many to reach its steady state
BUDGET_SECONDS = 1.0
WARM_BYTES, COLD_SECONDS = 6 << 30, 15
FAR_BEHIND = 3  # times the fastest peer's seconds
ALONE = [name for name in CONTENDERS if name not in (AUTO, EXECUTOR)]
CALLERS = [name for name in ALONE if name != "bare copy"]


def in_rounds(rounds, names, turn, always=("Ray",)):
    """The medians of `turn(name, driver)`, which gives seconds by case. Contenders take turns in each round.

    A peer that is far behind another in every case gets no second turn, unless it is among `always`.
    """
    times = collections.defaultdict(lambda: collections.defaultdict(list))

    def is_far_behind(name):
        rows = [row for case, row in times.items() if case != LAUNCH]
        return all(
            row[name][0] > FAR_BEHIND * min(row[peer][0] for peer in PEERS if peer in row) for row in rows
        )

    for _ in range(rounds):
        for name in names:
            # One pool at a time, so that no contender's gigabytes or idle threads crowd out another.
            with mock.patch.dict(os.environ, QUIET), contextlib.closing(Driver(name)) as driver:
                for case, seconds in turn(name, driver).items():
                    times[case][name].append(seconds)
        names = [name for name in names if name not in PEERS or name in always or not is_far_behind(name)]
    for case, row in times.items():
        for name, each in row.items():
            print(case, name, *map(duration, each), sep="; ", flush=True)
    return {
        case: {name: statistics.median(each) for name, each in row.items()} for case, row in times.items()
    }


def steady(driver, *cases):
    return {case: statistics.median(driver.run(case, WARM_UPS, BUDGET_SECONDS)[1]) for case in cases}


def small_calls():
    def turn(name, driver):
        times = steady(driver, *[NO_OP] * (name in CALLERS), "1 MiB round trip", "32 MiB round trip")
        return {**times, LAUNCH: driver.launch_seconds} if name == OURS or name in PEERS else times

    return in_rounds(ROUNDS, ALONE, turn, always=PEERS)


def gigabyte():
    return in_rounds(
        ROUNDS, ALONE, lambda _, driver: steady(driver, "1 GiB in, scalar back", "1 GiB round trip")
    )


def tiny_items():
    names = [OURS, AUTO, EXECUTOR, *CALLERS[1:]]
    return in_rounds(ROUNDS, names, lambda _, driver: steady(driver, MAP), always=["joblib"])


# A hypervisor may take back memory that lies free, and is slow to return it. So each first call starts from a
# set state, or a contender would profit from whatever the one before it has just freed.


def first_call_warm():
    def turn(_, driver):
        np.ones(WARM_BYTES, np.uint8)
        return {FIRST_WARM: driver.run("1 GiB round trip", 1, 0)[0][0]}

    return in_rounds(WARM_POOLS, CALLERS, turn)


def first_call_cold():
    def turn(_, driver):
        time.sleep(COLD_SECONDS)
        return {FIRST_COLD: driver.run("1 GiB round trip", 1, 0)[0][0]}

    return in_rounds(COLD_POOLS, [OURS, "Ray"], turn)


MEASUREMENTS = [small_calls, tiny_items, gigabyte, first_call_warm, first_call_cold]

"""What the rows without peers share."""

import statistics

from contenders import WORKLOADS
from driver import check, timed


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def in_turn(rounds, *steps):
    """The median of each step's result, after one unmeasured round."""
    results = [[step() for step in steps] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*results)]


def call(env, expected, function, *args, **options):
    seconds, result = timed(lambda: env.execute(WORKLOADS, function, args, **options))
    check(result == expected)
    return seconds

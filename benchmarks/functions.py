"""What a call through `env.function` costs, against `env.execute` by name. Rows are as in `growth`."""

import os
import tempfile

from driver import check, timed
from timing import duration, in_turn

from wetlands_runtime import EnvironmentManager

ROUNDS, CALLS = 30, 100
LEVELS = {"low": 0.2, "high": 0.8}


def level(name):
    return LEVELS[name]


def remote_functions(env):
    with tempfile.TemporaryDirectory() as folder, EnvironmentManager() as manager:
        path = os.path.join(folder, "by_name.py")
        with open(path, "w") as file:
            file.write("def nothing(): pass")
        yield from rows(env, path, "")
        yield from rows(manager.create("bare", {"python": "3.9"}), path, ", on Python 3.9")


def rows(env, path, where):
    @env.function
    def nothing():
        pass

    @env.function
    def with_variables(name: str = "low") -> None:
        level(name)

    def seconds(call):
        call()  # a worker first changes to this call's project, which is not what is compared here
        taken, results = timed(lambda: [call() for _ in range(CALLS)])
        check(results == [None] * CALLS)
        return taken / CALLS

    by_name, *ours = in_turn(
        ROUNDS,
        lambda: seconds(lambda: env.execute(path, "nothing")),
        lambda: seconds(nothing),
        lambda: seconds(with_variables),
    )
    against = f"`execute` by name, {duration(by_name)}"
    for what, taken in zip(("no-op", "with a helper and a dict"), ours):
        yield f"`env.function`, {what}{where}", duration(taken), against, taken / by_name, 2

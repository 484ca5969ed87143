"""Invert 32 MiB arrays on a loopback Dask cluster, through an environment and with Dask alone.

The ways take turns in each round, on the same cluster. The ratio is to the faster of Dask's two ways.
"""

import operator
import statistics
import sys
import time
import warnings

import numpy as np
from contenders import OURS
from timing import duration

ITEM_BYTES, ITEMS, ROUNDS = 32 << 20, 8, 9


def ways_for(client, env):
    """For each workload, how each way turns a list of arrays into a list of results."""

    def in_the_graph(items):
        return client.gather([client.submit(operator.invert, item, pure=False) for item in items])

    def scattered(items):
        inputs = client.scatter(items, direct=True, hash=False)
        return client.gather(client.map(operator.invert, inputs, pure=False), direct=True)

    def one_by_one(way):
        return lambda items: [way([item])[0] for item in items]

    return {
        "one call at a time": {
            OURS: lambda items: [env.execute("operator", "invert", item) for item in items],
            "Dask `submit`": one_by_one(in_the_graph),
            "direct `scatter`": one_by_one(scattered),
        },
        "map": {
            OURS: lambda items: list(env.map("operator", "invert", items)),
            "Dask `submit`": in_the_graph,
            "direct `scatter`": scattered,
        },
    }


def seconds_for(name, way, items):
    started = time.perf_counter()
    results = way(items)
    seconds = time.perf_counter() - started
    if len(results) != len(items) or not all(
        got.dtype == item.dtype and np.array_equal(got, ~item) for got, item in zip(results, items)
    ):
        sys.exit(f"{name} gave a wrong result.")
    return seconds


def measure(ways, items, rounds):
    """The median seconds for an item, by way. The first round only warms up."""
    times, names = {name: [] for name in ways}, list(ways)
    for number in range(rounds + 1):
        first = number % len(names)
        for name in names[first:] + names[:first]:
            times[name].append(seconds_for(name, ways[name], items) / len(items))
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def against_dask(env):
    import distributed  # here, so that the drivers of other contenders do not load it

    warnings.filterwarnings("ignore", "Sending large graph")
    random = np.random.default_rng(0)
    items = [random.integers(0, 256, ITEM_BYTES, np.uint8) for _ in range(ITEMS)]
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
        env,
    ):
        env.launch(cluster=client)
        for workload, ways in ways_for(client, env).items():
            medians = measure(ways, items, ROUNDS)
            ours = medians.pop(OURS)
            against = "; ".join(f"{name}, {duration(seconds)}" for name, seconds in medians.items())
            yield (
                f"time per 32 MiB item, {workload}",
                duration(ours),
                against,
                ours / min(medians.values()),
                1.3,
            )

"""Small and quick items go in runs, which keep them as separate as single calls."""

import collections
import itertools
import pathlib
import sys
import time
from concurrent.futures import CancelledError

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from targets import mixing

from wetlands_runtime import ExecutionException
from wetlands_runtime.features.maps import pipes
from wetlands_transfer import registry
from wetlands_transfer.strategies import PickleTransfer

from support import LARGE, TARGETS, wait_until

MIXING = mixing.__file__

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere items go one by one")


@pytest.fixture
def journal(tmp_path):
    return str(tmp_path / "journal")


def runs_of(journal):
    return collections.Counter(map(int, pathlib.Path(journal).read_text().split()))


def jobs_for(env, action):
    first = int(env.submit(TARGETS, "nothing").wait_for().id)
    action()
    return int(env.submit(TARGETS, "nothing").wait_for().id) - first - 1


def test_tiny_items_share_jobs(env):
    env.launch(max_workers=2)
    offset = 1
    maps = [
        lambda: env.map(TARGETS, "identity", range(5000)),
        lambda: env.map(TARGETS, "identity", [{"well": n} for n in range(5000)]),
        lambda: env.map("numpy", "float32", range(5000), ordered=False),
        lambda: env.executor().map(lambda a, b: a + b + offset, range(5000), itertools.count()),
    ]
    for start in maps:
        assert jobs_for(env, lambda: len(list(start())) == 5000 or pytest.fail()) < 1500  # noqa: B023


@pytest.mark.parametrize(
    "options", [{"max_tasks_per_worker": 9999}, {"in_process": True}, {"worker_timeout": 1.9}]
)
def test_items_go_one_by_one_where_runs_would_show(env, options):
    env.launch(**options)
    assert jobs_for(env, lambda: list(env.map(TARGETS, "identity", range(100)))) == 100


@pytest.mark.parametrize("ordered", [False, True])
def test_an_item_that_holds_the_gil_delays_no_other(env, tmp_path, journal, ordered):
    env.launch(max_workers=2)
    options = {"slow": 1500, "gate": str(tmp_path / "go")}
    results = env.map(MIXING, "item", range(4000), journal, options, ordered=ordered)
    got = list(itertools.islice(results, 1500 if ordered else 3999))
    wait_until(lambda: len(runs_of(journal)) == 4000)
    assert 1500 not in got
    (tmp_path / "go").touch()
    assert sorted([*got, *results]) == sorted(runs_of(journal).elements()) == list(range(4000))


@pytest.mark.parametrize("retries", [0, 1])
def test_five_kills_fail_five_items_and_no_other_runs_twice(env, tmp_path, journal, retries):
    env.launch(max_workers=2)
    fatal = (500, 501, 1999, 3000, 3999)
    options = {"fatal": fatal, "gate": str(tmp_path / "died")}
    results = list(
        env.map(MIXING, "item", range(4000), journal, options, return_exceptions=True, retries=retries)
    )
    failed = {at: each for at, each in enumerate(results) if each != at}
    assert [(at, error.index, error.category) for at, error in failed.items()] == [
        (at, at, "worker_died") for at in fatal if not retries
    ]
    assert runs_of(journal) == {number: 1 + retries * (number in fatal) for number in range(4000)}


def test_an_item_that_always_kills_uses_its_retries_up(env, journal):
    with pytest.raises(ExecutionException, match=r"(?s)died.*\[item 300\]"):
        list(env.map(MIXING, "item", range(400), journal, {"fatal": (300,)}, retries=2))
    assert runs_of(journal)[300] == 3


def test_a_sequence_is_taken_only_so_far_ahead(env, journal):
    results = env.map(MIXING, "item", range(100_000), journal)
    next(results)
    wait_until(lambda: len(runs_of(journal)) > 4000)
    time.sleep(0.3)
    assert len(runs_of(journal)) <= pipes.MAX_ITEMS + 1


def test_closing_a_map_stops_its_run_and_an_executor_cancels_only_what_waits(env, tmp_path, journal):
    results = env.map(MIXING, "item", range(3000), journal, {"slow": 1000, "gate": str(tmp_path / "a")})
    wait_until(lambda: pathlib.Path(journal).exists() and 1000 in runs_of(journal))
    results.close()
    (tmp_path / "a").touch()
    env.execute(TARGETS, "nothing")
    assert max(runs_of(journal)) == 1000

    executor, journal = env.executor(), f"{journal}2"
    others = [itertools.repeat(each) for each in (journal, 1000, (), str(tmp_path / "b"))]
    results = executor.map(mixing.item, range(3000), *others)
    wait_until(lambda: pathlib.Path(journal).exists() and 1000 in runs_of(journal))
    executor.shutdown(wait=False, cancel_futures=True)
    time.sleep(0.2)
    (tmp_path / "b").touch()
    executor.shutdown()
    assert list(itertools.islice(results, 1001)) == list(range(1001)) == sorted(runs_of(journal))
    with pytest.raises(CancelledError):
        next(results)


VALUES = ["1", "'x' * 9000", "(1, [2])", "{'a': b'b'}", "np.int8(3)", "1 / 0", f"bytes({LARGE})", "range(3)"]


@settings(max_examples=12)
@given(st.lists(st.tuples(st.sampled_from(VALUES), st.integers(1, 60)), max_size=5), st.booleans())
def test_any_mix_of_items_and_results_comes_back_whole(env, stretches, is_list):
    sources = [
        source for source, count in stretches for _ in range(min(count, 3) if "bytes(" in source else count)
    ]
    expected = ["ZeroDivisionError" if source == "1 / 0" else eval(source, {"np": np}) for source in sources]
    results = env.map(TARGETS, "evaluate", sources if is_list else iter(sources), return_exceptions=True)
    got = [getattr(each, "type_name", each) for each in results]
    assert (got, [*map(type, got)]) == (expected, [*map(type, expected)])
    assert list(env.map(TARGETS, "identity", expected if is_list else iter(expected))) == expected


def test_a_type_rule_holds_for_small_containers_in_a_run(env):
    class Marking(PickleTransfer):
        stays_inline = False

        def finalize(self, payload):
            return {**super().finalize(payload), "times": super().finalize(payload)["times"] + 1}

    registry.register_strategy("marking", Marking())
    registry.register_type(dict, "marking")
    assert list(env.map(TARGETS, "identity", [{"times": 0}] * 100)) == [{"times": 2}] * 100


def test_a_worker_that_cannot_reach_the_pipes_does_one_item_a_job(env, monkeypatch):
    monkeypatch.setattr(pipes, "_identity", lambda status: [0, 0])  # as in another namespace of processes
    assert (
        jobs_for(env, lambda: list(env.map("operator", "neg", range(99))) == [*range(0, -99, -1)] or 1 / 0)
        == 99
    )

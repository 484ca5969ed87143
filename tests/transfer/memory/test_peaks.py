"""The allocator costs no memory: the same work is done in a worker with it and in one without."""

import runpy
import sys

import pytest

from support import TARGETS

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="the native part is for Linux"),
    pytest.mark.needs("compiler", "long"),
    pytest.mark.any_host,
]

PEAKS = TARGETS.replace("basics", "peaks")
WORK = list(runpy.run_path(PEAKS)["WORK"]) if sys.platform == "linux" else []


def without_and_with(env, function, *args):
    results = []
    for setting in "01":
        env.launch(worker_env=lambda _, setting=setting: {"WETLANDS_NATIVE": setting})
        results.append(env.execute(PEAKS, function, args))
        env.exit()
    return results


@pytest.mark.parametrize("name", WORK)
def test_the_peak_is_about_that_of_a_worker_without_it(env, name):
    plain, ours = without_and_with(env, "peak_growth", name)
    assert ours <= 1.1 * plain + (64 << 20), (plain >> 20, ours >> 20)


def test_threads_that_make_resize_and_drop_arrays_keep_their_values(env):
    assert env.execute(PEAKS, "peak_growth", "at_random_on_threads") < 600 << 20


def test_a_line_that_filled_its_zeros_for_earlier_results_is_trusted_with_no_more_than_it_had(env):
    for _ in range(3):
        assert env.execute(PEAKS, "mask", 128).all()
    before = env.execute(PEAKS, "status", "VmHWM")
    assert env.execute(PEAKS, "masks", 8) == 8
    assert env.execute(PEAKS, "status", "VmHWM") - before < 64 << 20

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


def check_bound(env, measure):
    peaks = []
    for setting in "01":
        env.launch(worker_env=lambda _, setting=setting: {"WETLANDS_NATIVE": setting})
        peaks.append(measure() >> 20)
        env.exit()
    plain, ours = peaks
    assert ours <= 1.1 * plain + 64


@pytest.mark.parametrize("name", WORK)
def test_the_peak_is_about_that_of_a_worker_without_it(env, name):
    check_bound(env, lambda: env.execute(PEAKS, "peak_growth", name))


@pytest.mark.parametrize("use", ["a temporary", "a result", "a result that is kept and always sparse"])
def test_a_line_may_leave_its_zeros_sparse_whatever_it_did_in_earlier_calls(env, use):
    def measure():
        kept, is_kept = [], "kept" in use
        for rows, temporary in ((1 if is_kept else 128, 0), (1, 300)):
            kept.append(env.execute(PEAKS, "mask_beside_a_temporary", (rows, temporary, "result" in use)))
            assert is_kept or kept.pop().any()
        return env.execute(PEAKS, "status", "VmHWM")

    check_bound(env, measure)


def test_results_that_were_copied_leave_no_memory_beside_those_that_are_handed_over(env):
    def measure():
        assert len(list(env.stream(PEAKS, "frames", (8, 32)))) == 8
        assert all(each.all() for each in [env.execute(PEAKS, "ones", 32) for _ in range(8)])
        return env.execute(PEAKS, "status", "VmHWM")

    check_bound(env, measure)


def test_threads_that_make_resize_and_drop_arrays_keep_their_values(env):
    assert env.execute(PEAKS, "peak_growth", "at_random_on_threads") < 600 << 20


def test_a_line_that_filled_its_zeros_for_earlier_results_is_trusted_with_no_more_than_it_had(env):
    for _ in range(3):
        assert env.execute(PEAKS, "mask", 128).all()
    before = env.execute(PEAKS, "status", "VmHWM")
    assert env.execute(PEAKS, "masks", 8) == 8
    assert env.execute(PEAKS, "status", "VmHWM") - before < 64 << 20

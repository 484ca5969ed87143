"""A result is handed over only if nothing in the worker can reach its memory. Otherwise it is copied."""

import os
import runpy
import signal
import sys

import numpy as np
import pytest

from wetlands_transfer.memory import idle
from wetlands_transfer.values import places

from support import TARGETS, wait_until
from support.leaks import mapped_segments
from support.privileged import run_with_memory_limit
from support.segments import bytes_in_segments

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the native part is for Linux")
compiled = pytest.mark.needs("compiler")

ALLOCATIONS = TARGETS.replace("basics", "allocations")
PEAKS = TARGETS.replace("basics", "peaks")
KINDS = runpy.run_path(ALLOCATIONS)
SIZE = KINDS["SIZE"]


@pytest.fixture(params=[pytest.param("1", marks=compiled), "0"], ids=["native", "without"])
def native(request, monkeypatch):
    monkeypatch.setenv("WETLANDS_NATIVE", request.param)
    return request.param == "1"


def call(env, function, *args):
    """The result, and what the record of its largest array says."""
    task = env.submit(ALLOCATIONS, function, args).wait_for()
    results = [record for record in task.transfers if record.direction == "result"]
    return task.result, max(results, key=lambda record: record.nbytes).reason


def largest_in(result):
    arrays = (value for value, _ in places.walk(result, "") if isinstance(value, np.ndarray))
    return max(arrays, key=lambda array: array.nbytes)


def test_results_stay_private_whatever_the_worker_keeps_or_does_next(native, env, monkeypatch):
    monkeypatch.syspath_prepend(os.path.dirname(ALLOCATIONS))
    arrays = {}
    for value, name in enumerate([*KINDS["HANDED_OVER"], *KINDS["COPIED"]], 1):
        result, reason = call(env, "make", name, value)
        assert ("handed over" in reason) == (native and name in KINDS["HANDED_OVER"]), (name, reason)
        assert (KINDS["REASONS"].get(name, "") if native else "WETLANDS_NATIVE is 0") in reason, name
        array = arrays[name, value] = largest_in(result)
        assert (type(array), array.flags.writeable) == (np.ndarray, True)
        assert array.shape == largest_in(KINDS["make"](name, value)).shape
    env.execute(ALLOCATIONS, "scribble")
    for (name, value), array in arrays.items():
        assert set(array.tobytes()) == {value}, name
        array[...] = 7
    assert env.execute(ALLOCATIONS, "kept_values") == {99}
    del sys.modules["allocations"]


@compiled
def test_the_same_array_arrives_as_one_and_a_view_of_it_as_another(env):
    (first, second, view), _ = call(env, "twice", 3)
    assert first is second
    first[...] = 4
    assert (view == 3).all()


@compiled
def test_the_reason_for_a_copy_is_true_of_an_argument_and_of_a_first_import(env):
    task = env.submit("builtins", "eval", "__import__('numpy').ones(1 << 20)").wait_for()
    assert "first imported during this call" in task.transfers[-1].reason
    task = env.submit(TARGETS, "identity", task.result).wait_for()
    assert "an argument's" in task.transfers[-1].reason


@compiled
def test_a_trimmed_result_pins_less_than_twice_its_size_and_costs_no_other_its_end(env):
    size = SIZE + 4097
    result, reason = call(env, "part_after_a_temporary", 3, size)
    assert "handed over" in reason and (result == 3).all()
    assert size <= bytes_in_segments(env.execute(TARGETS, "pid")) < 2 * size
    (part, whole), _ = call(env, "part_and_whole", 4)
    assert (part == 4).all() and (whole == 4).all()


@compiled
@pytest.mark.parametrize("maker", ["empty", "zeros"])
@pytest.mark.parametrize("function", ["by_hand", "last_of_three_by_hand"])
def test_a_large_array_that_is_filled_by_hand_is_handed_over_from_the_second_call_on(env, function, maker):
    for value in range(1, 5):
        result, reason = call(env, function, maker, value, 10 * SIZE)
        assert (result == value).all() and ("handed over" if value > 1 else f"began as np.{maker}") in reason


@compiled
def test_without_huge_pages_results_are_handed_over_from_the_second_call_on(env):
    env.execute(TARGETS, "evaluate", "__import__('ctypes').CDLL(None).prctl(41, 1, 0, 0, 0)")  # THP_DISABLE
    env.execute(ALLOCATIONS, "new", 0)  # by which the allocator finds out
    for value in range(1, 4):
        result, reason = call(env, "new", value, 9 * SIZE)
        assert (result == value).all() and ("handed over" if value > 1 else "no huge pages") in reason


@compiled
def test_round_trips_take_no_new_pages_once_they_are_warm(env):
    import resource

    def faults():
        return env.execute(PEAKS, "faults") + resource.getrusage(resource.RUSAGE_SELF).ru_minflt

    image, counts = np.ones(16 * SIZE + 12345, np.uint8), []
    for _ in range(8):
        before = faults()
        assert env.execute("numpy", "invert", image).min() == 254
        counts.append(faults() - before)
    assert counts[0] > 64 and sorted(counts)[4] < 16, counts  # a fault for each huge page would be 32


@compiled
def test_one_segment_serves_result_after_result_but_never_while_it_is_held(env):
    held = call(env, "new", 200)[0][5:50:3]
    for value in range(30):
        result, reason = call(env, "new", value)
        assert (result == value).all() and "handed over" in reason
        del result
    assert (held == 200).all()
    assert len(mapped_segments(env.execute(TARGETS, "pid"))) <= 3


@compiled
def test_the_host_may_keep_more_results_than_the_worker_has_blocks(env):
    results = [call(env, "new", value, 512 << 10) for value in range(200)]
    assert all("handed over" in reason for _, reason in results)
    assert [(result.min(), result.max()) for result, _ in results] == [(n, n) for n in range(200)]


@compiled
def test_a_result_outlives_its_killed_worker(env):
    result, reason = call(env, "new", 5)
    os.kill(env.execute(TARGETS, "pid"), signal.SIGKILL)
    assert env.execute(ALLOCATIONS, "scribble", retries=1)
    idle.trim()
    result[0] = 6
    assert "handed over" in reason and result.sum() == 5 * SIZE + 1


@compiled
@pytest.mark.parametrize("size", [600_001, 3 * SIZE + 1])
def test_zeros_from_a_used_segment_are_zeros(env, size):
    result, reason = call(env, "zeros_after_dirt", size)
    assert "handed over" in reason and not result.any()


def test_untouched_zeros_cost_no_memory(native, env):
    assert env.execute(ALLOCATIONS, "growth_from_untouched_zeros")[0] < 16 << 20


@compiled
def test_zeros_that_are_written_come_from_a_segment_the_next_time(env):
    source = "np.add(zeros := np.zeros(1 << 24, 'u1'), 1, out=zeros)"
    env.execute("numpy", "ones", 1)
    tasks = [env.submit(TARGETS, "evaluate", source).wait_for() for _ in range(2)]
    assert ["handed over" in task.transfers[-1].reason for task in tasks] == [False, True]
    assert all((task.result == 1).all() for task in tasks)


def test_a_forked_child_shares_no_write_with_its_parent(native, env):
    held = call(env, "new", 8)[0]
    assert env.execute(ALLOCATIONS, "parent_and_child_write") == (0, [1, 3], [5])
    result, reason = call(env, "after_fork", 9)
    assert (result == 9).all() and "handed over" not in reason
    assert (held == 8).all()
    assert ("handed over" in call(env, "new", 1)[1]) == native


@compiled
def test_threads_may_allocate_at_once(env):
    assert env.execute(ALLOCATIONS, "in_threads", 4) == []


@compiled
def test_thousands_of_large_arrays_take_few_descriptors(env):
    descriptors, is_right = env.execute(ALLOCATIONS, "hold_many", 3000)
    assert is_right and 0 < descriptors <= 128


@compiled
def test_idle_blocks_are_given_back(env):
    worker = env.execute(TARGETS, "pid")
    env.execute(ALLOCATIONS, "sizes_in_turn", (SIZE, 2 * SIZE))
    assert len(mapped_segments(worker)) == 2
    env.execute(
        TARGETS, "evaluate", "setattr(sys.modules['wetlands_transfer.memory.idle'], 'IDLE_SECONDS', 0)"
    )
    wait_until(lambda: not mapped_segments(worker))


@compiled
def test_the_hosts_own_arrays_are_left_to_numpy(env):
    env.launch(in_process=True)
    assert "handed over" not in call(env, "new", 1)[1]
    sys.modules.pop("allocations")


@compiled
@pytest.mark.parametrize(("numpy", "way"), [("1.21.*", "takes no allocator"), ("1.22.*", "handed over")])
@pytest.mark.needs("pythons", "index")
def test_the_oldest_numpy_that_takes_an_allocator(manager, numpy, way):
    env = manager.create(f"numpy-{numpy[:4]}", {"python": "3.8", "pip": [f"numpy=={numpy}"]})
    result, reason = call(env, "new", 3)
    assert (result == 3).all() and way in reason
    assert not call(env, "zeros_after_dirt", SIZE)[0].any()
    assert env.execute(PEAKS, "peak_growth", "np.empty_like") < 200 << 20


IN_CGROUP = f"""
    import time
    import numpy as np
    from wetlands_runtime import EnvironmentManager

    MIB, ALLOCATIONS = 1 << 20, {ALLOCATIONS!r}
    env = EnvironmentManager().main_environment
    worker = env.execute("os", "getpid")

    def segments():
        return sum("wetlands-" in line for pid in ("self", worker) for line in open(f"/proc/{{pid}}/maps"))
"""


@compiled
@pytest.mark.needs("root")
def test_idle_blocks_never_cost_a_function_the_memory_that_it_needs(tmp_path):
    program = """
    print(env.execute(ALLOCATIONS, "sizes_in_turn", (120 * MIB, 60 * MIB, 600 * MIB, 120 * MIB)))
    task = env.submit(ALLOCATIONS, "new", (7, 250 * MIB)).wait_for()
    print(task.result.min(), task.result.max(), "copied" in task.transfers[-1].reason)
    """
    done = run_with_memory_limit(800 << 20, IN_CGROUP + program, tmp_path)
    assert done.stdout.splitlines() == ["[1, 1, 1, 1]", "7 7 True"]


@pytest.mark.needs("root", "long")
def test_idle_segments_stay_while_memory_is_plentiful_and_go_when_it_is_not(native, tmp_path):
    program = """
    env.execute("numpy", "invert", np.ones(60 * MIB, "u1"))
    warm = segments()
    time.sleep(10)
    print(segments() == warm > 0)
    ballast, started = np.ones(600 * MIB, "u1"), time.monotonic()
    while segments() and time.monotonic() < started + 30:
        time.sleep(0.1)
    print(segments())
    """
    assert run_with_memory_limit(1000 << 20, IN_CGROUP + program, tmp_path).stdout.split() == ["True", "0"]

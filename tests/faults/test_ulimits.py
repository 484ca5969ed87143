"""Forks, and what `ulimit -v` and `ulimit -d` do to them and to transfers."""

import os
import sys

import numpy as np
import pytest

from support import TARGETS, run_program, wait_until
from support.segments import bytes_in_segments

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux holds mappings to these limits")

FORKS = TARGETS.replace("basics", "forks")
MIB = 1 << 20
HOST = f"""
    import sys, warnings
    import numpy as np
    from wetlands_runtime import EnvironmentManager
    from wetlands_transfer import TransferError
    sys.path.append({os.path.dirname(FORKS)!r})
    from forks import MIB, both_write, leave_room, status
    warnings.simplefilter("ignore", DeprecationWarning)  # for forking with threads
    FORKS, env = {FORKS!r}, EnvironmentManager().main_environment
    env.execute(FORKS, "invert", np.ones(MIB, "u1"))
"""


@pytest.mark.parametrize(
    ("limits", "outcome"),
    [
        ({}, "apart"),
        ({"d": 8}, "apart"),
        ({"d": 40}, "apart"),
        ({"v": 8}, "apart"),
        ({"v": 8, "d": 8}, "crashed"),
    ],
    ids=["no limit", "no room for data", "room for some", "no addresses", "neither"],
)
@pytest.mark.needs("long")
def test_parent_and_child_never_share_a_write_whatever_the_limits(env, limits, outcome, caplog):
    caplog.set_level("DEBUG")
    assert env.execute(FORKS, "fork_under", (limits, 3, 17 * MIB, np.ones(17 * MIB, "u1"))) == [outcome] * 2
    if outcome == "crashed":
        wait_until(lambda: "no room to give a forked process its own copy" in caplog.text)


@pytest.mark.needs("compiler")
@pytest.mark.parametrize("limits", [{}, {"d": 8}])
def test_more_arrays_than_have_descriptors_are_kept_apart_too(env, limits):
    assert env.execute(FORKS, "fork_under", (limits, 150, MIB // 2, np.ones(MIB, "u1"))) == ["apart"] * 2


def test_a_fork_loses_no_write_of_another_thread(env):
    assert env.execute(FORKS, "count_while_forking", np.ones(8 * MIB, np.uint32))


def test_arguments_that_were_alive_at_a_fork_leave_nothing_in_the_host(env, monkeypatch):
    monkeypatch.delenv("WETLANDS_SHM_BACKEND", raising=False)
    for _ in range(4):
        env.execute(FORKS, "fork_under", ({}, 0, 0, np.ones(9 * MIB, "u1")))
    assert bytes_in_segments() < MIB


@pytest.mark.needs("long")
@pytest.mark.parametrize("flag", ["", "v", "d"])
def test_results_that_the_host_updates_after_a_fork_cost_their_memory_once(backend, tmp_path, flag):
    program = """
    for flag in sys.argv[1]:
        leave_room(flag, 140)
    results = [env.execute("numpy", "ones", (33 * MIB, "u1")) for _ in range(3)]
    worker, before = env.execute("os", "getpid"), status("RssAnon")
    assert both_write(results) == "apart"
    for result in results:
        result += 1
    assert 90 * MIB < status("RssAnon") - before < 110 * MIB
    shared = next(line for line in open(f"/proc/{worker}/status") if line.startswith("RssShmem"))
    assert int(shared.split()[1]) << 10 < 8 * MIB, shared
    """
    assert run_program(HOST + program, tmp_path, flag).stderr == ""


@pytest.mark.needs("long")
def test_a_host_with_few_addresses_needs_room_for_one_copy_and_is_told_when_there_is_less(backend, tmp_path):
    program = """
    leave_room("v", 3 * 65 + 20)
    for size in (65, 9, 33, 17, 3, 65, 50, 65):
        task = env.submit(FORKS, "invert", np.ones(size * MIB, "u1")).wait_for()
        assert task.result[-1] == 254 and {each.strategy for each in task.transfers} == {"shared_memory"}
        del task
    assert np.ones(195 * MIB, "u1")[-1]
    kept = [env.execute("numpy", "ones", (MIB + 9, "u1")) for _ in range(180)]
    del kept
    image = np.ones(150 * MIB, "u1")
    assert env.execute("numpy", "max", image) == 1
    for name in ("shared_memory", "pickle"):
        for call in (("numpy", "max", image[::-1]), ("numpy", "ones", (150 * MIB, "u1"))):
            try:
                env.execute(*call, transfer=name)
            except TransferError as error:
                print("ulimit -v" in str(error))
    assert env.execute("numpy", "max", image[:MIB]) == 1
    """
    assert run_program(HOST + program, tmp_path).stdout.split() == ["True"] * 4


@pytest.mark.needs("long")
@pytest.mark.parametrize("flag", "vd")
def test_a_worker_with_little_room_does_what_plain_python_would(backend, env, flag):
    env.execute(FORKS, "invert", np.ones(MIB, "u1"))
    env.execute(FORKS, "leave_room", (flag, 3 * 65 + 20))
    for size in (65, 9, 33, 17, 65):
        task = env.submit(FORKS, "invert", np.ones(size * MIB, "u1")).wait_for()
        assert task.result[-1] == 254 and {each.strategy for each in task.transfers} == {"shared_memory"}
    assert env.execute(FORKS, "ones_in_turn", (3, 5, 9, 17, 33, 65, 129, 195)) == [1] * 8
    assert env.execute(FORKS, "bytes_after_arrays", 190) == 190 * MIB
    assert env.execute("numpy", "max", env.prepare(np.ones(190 * MIB, "u1"))) == 1
    with pytest.raises(Exception, match="Unable to allocate"):
        env.execute(FORKS, "ones_in_turn", 300)


@pytest.mark.needs("compiler")
@pytest.mark.parametrize("flag", "vd")
def test_a_generous_limit_does_not_stop_results_from_being_handed_over(env, flag):
    env.execute(FORKS, "leave_room", (flag, 4096))
    for _ in range(3):
        task = env.submit(FORKS, "invert", np.ones(16 * MIB, "u1")).wait_for()
        assert task.result.min() == 254 and "handed over" in task.transfers[-1].reason


def test_the_hosts_threads_reserve_no_heaps_under_an_address_limit(tmp_path):
    program = """
        import psutil, resource
        from wetlands_runtime import EnvironmentManager
        env, before = EnvironmentManager().main_environment, psutil.Process().memory_info().vms
        resource.setrlimit(resource.RLIMIT_AS, (1 << 34, resource.RLIM_INFINITY))
        env.launch(max_workers=2)
        list(env.map("builtins", "print", range(9)))
        print(psutil.Process().memory_info().vms - before)
    """
    assert int(run_program(program, tmp_path).stdout) < 250 * MIB

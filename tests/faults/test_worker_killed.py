import os
import sys

import numpy as np
import pytest
from targets.unruly import Fatal

from wetlands_runtime import ExecutionException, TaskStatus
from wetlands_transfer import registry

from support import KILLED, STRATEGIES, TARGETS, UNRULY, assert_same, is_alive, routes, wait_until
from support.leaks import named_segments

pytestmark = pytest.mark.system

POOL = "spawn" if sys.platform == "win32" else "fork"


@pytest.mark.parametrize("name", STRATEGIES)
def test_only_its_task_fails_and_nothing_of_it_stays(backend, env, scratch_directory, name):
    registry.register_strategy(Fatal())
    registry.register_type(set, "fatal")
    registry.register_type(np.ndarray, name)
    array, segments = np.ones((700, 700), np.uint16), named_segments()
    env.launch(max_workers=2)
    bystander = env.submit(TARGETS, "until_canceled")
    for module, function, args in [
        (TARGETS, "nothing", (array, {"while reading"})),
        (UNRULY, "die_computing", array),
        (UNRULY, "die_writing", array),
    ]:
        with pytest.raises(ExecutionException, match=KILLED):
            env.execute(module, function, args)
        assert not os.listdir(scratch_directory)
        assert named_segments() <= segments
    assert bystander.status is TaskStatus.RUNNING
    bystander.cancel()
    assert_same(env.execute(TARGETS, "identity", array, transfer="shared_memory"), array)


@pytest.mark.parametrize("name", STRATEGIES)
@pytest.mark.needs("long")
def test_an_unruly_task_leaves_nothing_of_its_transfers(backend, env, scratch_directory, name):
    array = np.arange(700 * 700, dtype=np.uint16).reshape(700, 700)
    for how, failure in [
        ("sys.exit(3)", "SystemExit"),
        ("os._exit(3)", "exit code 3"),
        ("__import__('faulthandler')._sigsegv()", "exit code 3" if sys.platform == "win32" else "SIGSEGV"),
        ("raise_hostile()", "cannot be printed"),
        ("threading.Lock()", "cannot be pickled"),
        (f"flood(), read_stdin(), os.chdir('/'), own_pool('{POOL}')", None),
    ]:
        task = env.submit(UNRULY, "misbehave", (array, how), transfer=name).wait_for(check=False)
        assert failure in task.error if failure else task.error is None
        assert routes(task, "argument") == {"args[0]": name}
        assert_same(task.outputs["image"], array)
        files = [file for _, _, files in os.walk(scratch_directory) for file in files]
        assert all(file.endswith(".segment") for file in files)  # idle segments may be cached
    assert_same(task.result[0], array)


def test_half_a_frame_is_a_failure_and_not_a_result(env):
    with pytest.raises(ExecutionException, match=KILLED):
        env.execute(UNRULY, "die_sending", 300 << 20, transfer="pickle")
    assert env.execute(TARGETS, "identity", 1) == 1


def test_partial_output_goes_from_a_directory_of_the_users_too(env, tmp_path):
    registry.register_strategy(type(registry.get_strategy_by_name("file"))(tmp_path))
    registry.register_strategy(Fatal())
    registry.register_type(set, "fatal")
    (tmp_path / "mine.npy").touch()
    with pytest.raises(ExecutionException, match=KILLED):
        env.execute(UNRULY, "die_writing", np.ones(9), result_transfer="file")
    assert os.listdir(tmp_path) == ["mine.npy"]


@pytest.mark.parametrize("how", ["crash", "force", "exit"])
def test_the_processes_that_it_started_die_with_it(env, how):
    children = env.execute(UNRULY, "start_children")
    assert all(map(is_alive, children))
    if how == "crash":
        env.submit(UNRULY, "kill_myself").wait_for(check=False)
    elif how == "force":
        task = env.submit(TARGETS, "stuck_in_native_code")
        task.cancel(force=True, grace=0)
        task.wait_for()
    else:
        env.exit()
    wait_until(lambda: not any(map(is_alive, children)))


@pytest.mark.skipif(sys.platform != "linux", reason="it looks into /dev/shm")
@pytest.mark.parametrize("how", ["crash", "force"])
def test_the_blocks_and_semaphores_of_its_task_go_with_it(env, how):
    make = (
        "kept.extend([__import__('multiprocessing.shared_memory').shared_memory.SharedMemory(None, True, 9),"
        "__import__('multiprocessing').get_context('spawn').Lock()]) or (kept[0].name, kept[1]._semlock.name)"
    )
    block, semaphore = env.execute(TARGETS, "evaluate", make)
    paths = [f"/dev/shm/{block}", f"/dev/shm/sem.{semaphore[1:]}"]
    assert all(map(os.path.exists, paths))
    task = env.submit(*((UNRULY, "kill_myself") if how == "crash" else (TARGETS, "stuck_in_native_code")))
    if how == "force":
        wait_until(lambda: task.message)
        task.cancel(force=True, grace=0)
    task.wait_for(check=False)
    assert not any(map(os.path.exists, paths))


@pytest.mark.parametrize("detached", [False, True])
def test_the_files_of_a_child_that_is_slow_to_die_go_too(env, scratch_directory, detached):
    child = env.execute(UNRULY, "start_slow_dier", detached)
    assert os.listdir(scratch_directory)
    with pytest.raises(ExecutionException, match=KILLED):
        env.execute(UNRULY, "kill_myself")
    assert not is_alive(child)
    assert not os.listdir(scratch_directory)

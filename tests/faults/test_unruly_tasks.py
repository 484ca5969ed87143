"""os._exit and segfaults are in runtime/pool/test_health.py."""

import logging

import pytest

from wetlands_runtime import ExecutionException
from wetlands_transfer import TransferError

from support import TARGETS, UNRULY

pytestmark = pytest.mark.system


@pytest.fixture(autouse=True)
def the_worker_survives(old_env):
    worker = old_env.execute(TARGETS, "pid")
    yield
    assert old_env.execute(TARGETS, "pid") == worker


@pytest.mark.parametrize(
    ("module", "function", "args", "message"),
    [
        ("sys", "exit", 3, "SystemExit: 3"),
        (UNRULY, "interrupt", (), "KeyboardInterrupt"),
        (UNRULY, "raise_hostile", (), "Hostile: <the exception cannot be printed>"),
        (UNRULY, "raise_huge", (), "ValueError"),
        (UNRULY, "raise_circular", (), "KeyError: 1"),
        (UNRULY, "recurse", (), "RecursionError"),
        ("builtins", "input", (), "EOFError"),
    ],
)
def test_whatever_is_raised_fails_the_task(old_env, module, function, args, message):
    with pytest.raises(ExecutionException, match=message):
        old_env.execute(module, function, args)


def test_a_result_that_cannot_be_pickled_is_named(old_env):
    with pytest.raises(TransferError, match=r'result\["a"\]: this lock cannot be pickled'):
        old_env.execute(TARGETS, "evaluate", "{'a': __import__('threading').Lock()}")


def test_megabytes_of_output_are_all_logged(old_env, caplog):
    caplog.set_level(logging.INFO)
    assert old_env.execute(UNRULY, "flood") == "done"
    assert sum(len(record.getMessage()) for record in caplog.records) == 2 * (3_000_000 + 4 * 2000)
    caplog.clear()


def test_standard_input_is_empty(old_env):
    assert old_env.execute(UNRULY, "read_stdin") == ("", b"")


def test_a_task_may_close_its_output_or_leave_its_directory(old_env, tmp_path):
    here = old_env.execute("os", "getcwd")
    old_env.execute(UNRULY, "close_streams")
    old_env.execute("os", "chdir", str(tmp_path))
    assert old_env.execute("os", "getcwd") == here


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_task_may_start_its_own_process_pool(old_env, method):
    assert old_env.execute(UNRULY, "own_pool", method) == [0, 1, 4, 9]

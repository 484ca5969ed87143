"""`env.executor()` behaves as the standard executors do."""

import asyncio
import concurrent.futures as futures
import errno
import functools
import importlib
import operator
import os
import subprocess
import sys
import threading

import dask.array as da
import numpy as np
import pytest
from targets import routine_targets as targets

from wetlands_runtime import ExecutionException
from wetlands_transfer import TransferError

from support import LARGE, assert_same, run_program


def test_any_callable_runs_in_the_worker(old_env):
    offset = 2
    with old_env.executor() as executor:
        assert isinstance(executor, futures.Executor)
        future = executor.submit(os.getpid)
        assert isinstance(future, futures.Future)
        assert future.result() != os.getpid()
        assert executor.submit(lambda x, *, fn: x + fn + offset, 1, fn=10).result() == 13
        assert executor.submit(functools.partial(operator.mul, 3), [1]).result() == [1, 1, 1]
        assert executor.submit("a-b".split, "-").result() == ["a", "b"]
        assert executor.submit(lambda task="mine": task).result() == "mine"
        assert executor.submit(lambda: np.__version__).result().startswith("1.24")


def test_arrays_are_captured_at_submit_and_take_the_usual_routes(env, tmp_path):
    image = np.arange(LARGE, dtype=np.uint8)
    expected = ~image
    with env.executor() as executor:
        executor.submit(targets.wait_for_file, tmp_path / "go")
        future = executor.submit(np.invert, image)
        image[:] = 0
        (tmp_path / "go").touch()
    assert_same(future.result(), expected)
    with pytest.raises(TransferError, match="no transfer strategy named 'zar'"):
        env.executor(transfer="zar").submit(np.invert, image).result()


def test_map_keeps_order_takes_several_iterables_and_times_out(env, tmp_path):
    env.launch(max_workers=2)
    with env.executor() as executor:
        assert list(executor.map(pow, range(20), [2] * 20, chunksize=3)) == [n * n for n in range(20)]
        results = executor.map(lambda x: 1 / x, [1, 0, 2])
        assert next(results) == 1
        with pytest.raises(ZeroDivisionError):
            next(results)
        with pytest.raises(futures.TimeoutError):
            next(executor.map(targets.wait_for_file, [tmp_path / "go"], timeout=0.05))
        (tmp_path / "go").touch()


def test_only_a_call_that_has_not_started_can_be_cancelled(env, tmp_path):
    with env.executor() as executor:
        running = executor.submit(targets.wait_for_file, tmp_path / "go")
        waiting = executor.submit(os.mkdir, tmp_path / "ran")
        assert (running.running(), waiting.running()) == (True, False)
        assert (running.cancel(), waiting.cancel()) == (False, True)
        assert futures.wait([running, waiting], return_when=futures.FIRST_COMPLETED).done == {waiting}
        (tmp_path / "go").touch()
    assert running.result() > 0
    assert env.executor().submit(os.path.exists, tmp_path / "ran").result() is False


def test_a_cancelled_call_never_runs_however_close_the_race(env):
    with env.executor() as executor:
        ran = []
        for number in range(300):
            executor.submit(int)
            future = executor.submit(lambda n: vars(os).setdefault("ran", []).append(n), number)
            threading.Event().wait(number % 30 * 2e-5)
            if not future.cancel():
                ran.append(number)
                future.result()
        assert executor.submit(lambda: vars(os).get("ran", [])).result() == ran


def test_shutdown_can_cancel_what_waits_and_leaves_the_environment_running(env, tmp_path):
    executor = env.executor()
    running, *waiting = (executor.submit(targets.wait_for_file, tmp_path / "go") for _ in range(4))
    executor.shutdown(wait=False, cancel_futures=True)
    assert all(future.cancelled() for future in waiting)
    with pytest.raises(RuntimeError, match="after shutdown"):
        executor.submit(int)
    (tmp_path / "go").touch()
    executor.shutdown()
    assert running.done()
    assert env.executor().submit(os.getpid).result() == running.result()


def test_a_callback_may_submit_and_wait(env, tmp_path):
    executor, second = env.executor(), futures.Future()
    first = executor.submit(targets.wait_for_file, tmp_path / "go")
    first.add_done_callback(lambda _: second.set_result(executor.submit(abs, -2).result()))
    (tmp_path / "go").touch()
    assert second.result(30) == 2


def test_a_program_ends_only_after_its_calls(tmp_path):
    source = """
        import os, time
        from wetlands_runtime import EnvironmentManager
        executor = EnvironmentManager().main_environment.executor()
        executor.submit(time.sleep, 0.2)
        executor.submit(os.mkdir, "ran")
    """
    run_program(source, tmp_path)
    assert (tmp_path / "ran").exists()


def test_an_exception_keeps_its_type_and_has_the_remote_traceback_as_cause(bare_env):
    class LocalError(LookupError):
        pass

    def raised(*call):
        return bare_env.executor().submit(*call).exception()

    error = raised(open, "no such file")
    assert (type(error), error.errno, error.filename) == (FileNotFoundError, errno.ENOENT, "no such file")
    error = raised(targets.throw, targets.BadFrameError, 3, "dark")
    assert (type(error), str(error), error.index) == (targets.BadFrameError, "frame 3: dark", 3)
    assert isinstance(error.__cause__, ExecutionException)
    assert "in throw\n    raise kind(*args)" in str(error.__cause__)
    assert str(raised(targets.throw, targets.PrefixedError, "once")) == "failed: once"
    assert raised(targets.throw, subprocess.CalledProcessError, 2, "tool").returncode == 2
    assert type(raised(targets.throw, LocalError)) is LocalError
    assert type(raised(targets.throw, SystemExit, 3)) is SystemExit
    error = raised(targets.throw_with_lock)
    assert (type(error), "lock" in str(error)) == (ValueError, True)


def test_an_exception_whose_type_the_host_lacks_is_an_execution_exception(env, tmp_path):
    def fail():
        sys.path.append(str(tmp_path))
        raise __import__("only_there").OddError(5)

    (tmp_path / "only_there.py").write_text("class OddError(Exception): pass")
    error = env.executor().submit(fail).exception()
    assert (type(error), error.type_name, error.exception) == (ExecutionException, "OddError", "OddError: 5")


def test_a_dead_worker_or_an_unsendable_call_fails_one_future(env):
    with env.executor() as executor:
        calls = [(os._exit, 9), (id, threading.Lock()), (threading.Lock,), (abs, -1)]
        died, unsent, unreturned, fine = (executor.submit(*call) for call in calls)
    assert "died" in str(died.exception())
    assert "Cannot send args[0]" in str(unsent.exception())
    assert isinstance(unreturned.exception(), TransferError)
    assert fine.result() == 1


def test_exit_fails_the_futures_that_are_left(env, tmp_path):
    with env.executor() as executor:
        left = [executor.submit(targets.wait_for_file, tmp_path / "never") for _ in range(2)]
        env.exit()
    assert all("exited" in str(future.exception()) for future in left)


def test_it_works_under_asyncio(env):
    async def main(executor):
        loop = asyncio.get_running_loop()
        with pytest.raises(KeyError):
            await loop.run_in_executor(executor, operator.getitem, {}, "key")
        return await asyncio.gather(*(loop.run_in_executor(executor, pow, n, 2) for n in range(5)))

    with env.executor() as executor:
        assert asyncio.run(main(executor)) == [0, 1, 4, 9, 16]


def test_it_schedules_a_dask_array(env):
    env.launch(max_workers=2)
    image = np.random.default_rng(0).random((512, 1024))
    blocks = da.from_array(image, chunks=256)
    pids = blocks.map_blocks(lambda block: np.full((1, 1), os.getpid()), chunks=(1, 1), dtype=int)
    with env.executor() as executor:
        result, pids = da.compute((blocks - blocks.mean(axis=0)).T, pids, scheduler=executor)
    np.testing.assert_allclose(result, (image - image.mean(axis=0)).T, atol=1e-12)
    assert os.getpid() not in pids


def test_exceptions_still_cross_once_dask_has_changed_how_they_pickle(bare_env):
    importlib.import_module("distributed")  # it has tblib pickle every exception
    assert bare_env.executor().submit(repr, KeyError("a")).result() == "KeyError('a')"

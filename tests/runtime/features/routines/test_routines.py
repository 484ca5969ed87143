"""`@routine`, `env.dispatching()` and context variables."""

import asyncio
import contextvars
import inspect
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from targets import routine_targets as targets

from wetlands_runtime import routine
from wetlands_transfer import TransferError

from support import LARGE, assert_same, run_program

HERE = os.getpid()


def in_new_context(function):
    return contextvars.Context().run(function)


def test_a_routine_runs_in_the_environment_only_inside_the_block(env, bare_env):
    image = np.arange(LARGE, dtype=np.uint8)
    assert targets.where(image)[1] is image
    with env.dispatching():
        pid, returned = targets.where(image)
        with bare_env.dispatching():
            inner, called_there = targets.nested()
        assert targets.where()[0] == pid
    assert_same(returned, image)
    assert len({HERE, pid, inner}) == 3
    assert called_there == inner
    assert targets.where()[0] == HERE


def test_a_routine_still_looks_like_its_function():
    assert (targets.where.__name__, targets.where.__doc__) == ("where", "Say which process this is.")
    assert list(inspect.signature(targets.divide).parameters) == ["a", "b"]
    assert inspect.iscoroutinefunction(targets.where_later)
    assert inspect.isgeneratorfunction(targets.running_total)
    assert inspect.isasyncgenfunction(targets.frames)
    assert pickle.loads(pickle.dumps(targets.where)) is targets.where
    with pytest.raises(TypeError, match="directly above the def"):
        routine(staticmethod(len))


def test_methods_and_local_recursive_routines_work(bare_env):
    @routine
    def pids(depth):
        return {os.getpid()} | (pids(depth - 1) if depth else set())

    with bare_env.dispatching():
        pid, exposure = targets.Camera(3).expose(2)
        assert (pids(3), exposure) == ({pid}, 6)
    assert pid != HERE


def test_errors_keep_their_type(bare_env):
    with bare_env.dispatching():
        with pytest.raises(ZeroDivisionError) as caught:
            targets.divide(1, 0)
        with pytest.raises(ZeroDivisionError):
            asyncio.run(targets.where_later(0))
    assert "return a / b" in str(caught.value.__cause__)


def test_a_generator_is_driven_from_the_host(bare_env, tmp_path):
    logs = [tmp_path / name for name in ("thrown", "closed", "failed")]
    with bare_env.dispatching():
        totals = targets.running_total(logs[0])
    pid, _ = next(totals)  # the place was chosen at the call
    assert (pid != HERE, totals.send(2)) == (True, (pid, 5))
    with pytest.raises(StopIteration) as stop:
        totals.throw(KeyError())
    assert stop.value.value == 5
    with bare_env.dispatching():
        totals = targets.running_total(logs[1])
        next(totals)
        totals.close()
        totals = targets.running_total(logs[2])
        next(totals)
        with pytest.raises(ZeroDivisionError):
            totals.send(0)
    assert [log.read_text() for log in logs] == ["closed"] * 3


def test_an_async_generator_is_driven_from_the_host(bare_env):
    seen = []

    async def main():
        with bare_env.dispatching():
            async for pid, index, _ in targets.frames(2):
                seen.append((pid != HERE, index))

    with pytest.raises(targets.BadFrameError, match="frame 2: the end"):
        asyncio.run(main())
    assert seen == [(True, 0), (True, 1)]


def test_cancelling_the_await_drops_a_queued_call(env, tmp_path):
    @routine
    async def make_folder():
        os.mkdir(tmp_path / "ran")

    async def main():
        with env.dispatching(), pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(make_folder(), 0.05)

    env.executor().submit(targets.wait_for_file, tmp_path / "go")
    asyncio.run(main())
    (tmp_path / "go").touch()
    assert env.executor().submit(os.path.exists, tmp_path / "ran").result() is False


def test_the_choice_is_per_thread(env):
    with ThreadPoolExecutor(1) as other, env.dispatching():
        assert other.submit(targets.where).result()[0] == HERE != targets.where()[0]


def test_the_choice_is_per_asyncio_task(env):
    async def main():
        entered, asked = asyncio.Event(), asyncio.Event()

        async def remote():
            with env.dispatching():
                entered.set()
                await asked.wait()
                return await asyncio.create_task(targets.where_later())

        async def local():
            await entered.wait()
            answer = await targets.where_later()
            asked.set()
            return answer

        return await asyncio.gather(remote(), local())

    (there, _), (here, _) = asyncio.run(main())
    assert here == HERE != there


@pytest.mark.parametrize("in_process", [False, True])
def test_listed_context_variables_go_with_every_kind_of_call_and_only_that_call(env, in_process):
    env.launch(context_vars=[targets.user], in_process=in_process)
    path, seen = targets.__file__, ("ada", "unset")

    async def first_frame():
        async with targets.frames(1) as frames:
            return await anext(frames)

    def as_ada():
        targets.user.set("ada")
        targets.unlisted.set("stays here")
        assert env.execute(path, "settings") == seen
        assert env.executor().submit(targets.settings).result() == seen
        for chunksize in (1, 2):
            assert next(env.map(path, "settings", [0], chunksize=chunksize)) == seen
        with env.dispatching():
            assert asyncio.run(targets.where_later())[1] == "ada"
            assert asyncio.run(first_frame())[2] == "ada"
        assert targets.user.get() == "ada"
        later = env.submit(path, "settings", start=False)
        targets.user.set("changed since")
        return later

    assert in_new_context(as_ada).start().wait_for().result == seen
    assert env.execute(path, "settings") == ("nobody", "unset")


def test_a_context_variable_is_matched_by_name_in_a_module_that_the_host_never_imports(bare_env, tmp_path):
    module = tmp_path / "far.py"
    module.write_text("import contextvars\nrun = contextvars.ContextVar('run')\ndef get(): return run.get()")
    run = contextvars.ContextVar("run")
    bare_env.launch(context_vars=[run])
    run.set({"id": 7})
    assert bare_env.execute(module, "get") == {"id": 7}
    token = run.set(threading.Lock())
    with pytest.raises(TransferError, match=r'Cannot send context\["run"\]'):
        bare_env.execute(module, "get")
    run.reset(token)


def test_a_scripts_routines_and_context_variables_reach_python_39(bare_env, tmp_path):
    source = """
        import contextvars, sys
        from wetlands_runtime import EnvironmentManager, routine

        gain = contextvars.ContextVar("gain", default=1)

        def scale(x):
            return x * gain.get()

        @routine
        def scaled(values):
            for value in values:
                yield scale(value), sys.version_info[1]

        with EnvironmentManager() as manager:
            env = manager.load("bare", sys.argv[1])
            env.launch(context_vars=[gain])
            with env.dispatching():
                print(*scaled([1]))
                gain.set(10)
                print(*scaled([1, 2]))
    """
    assert run_program(source, tmp_path, bare_env.path).stdout == "(1, 9)\n(10, 9) (20, 9)\n"

"""What the user has dropped is freed, by counting references alone. What they still hold keeps working."""

import asyncio
import contextlib
import gc
import os
import sys
import textwrap
import threading
import time
import weakref

import numpy as np
import pytest

from wetlands_runtime import EnvironmentManager, ExecutionException, TaskStatus, routine
from wetlands_transfer import TransferError

from support import TARGETS, is_alive, run_program, wait_until

pytestmark = pytest.mark.portable

GENERATORS = TARGETS.replace("basics", "generators")


@pytest.fixture
def no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


def dropped_environment():
    return EnvironmentManager().main_environment


def test_the_workers_of_a_dropped_manager_stop(no_collector):
    class App:
        def __init__(self):
            self.env = dropped_environment()
            self.env.launch(worker_timeout=60)

    app = App()
    finished = app.env.submit(TARGETS, "pid").wait_for()
    assert app.env.execute(TARGETS, "pid") == finished.result
    del app
    wait_until(lambda: not is_alive(finished.result))


HOLDERS = {
    "task": (
        lambda env: env.submit(TARGETS, "pid", start=False),
        lambda task: task.start().wait_for().result,
    ),
    "map": (lambda env: env.map(TARGETS, "pid", range(100)), lambda results: list(results)[-1]),
    "stream": (lambda env: env.stream("builtins", "eval", "(__import__('os').getpid() for _ in 'ab')"), next),
    "executor": (lambda env: env.executor(), lambda executor: executor.submit(os.getpid).result()),
    "module": (lambda env: env.import_module(TARGETS), lambda module: module.pid()),
}


@pytest.mark.parametrize("kind", HOLDERS)
def test_what_is_still_held_keeps_the_workers_until_it_goes(no_collector, kind):
    make, use = HOLDERS[kind]
    env = dropped_environment()
    pid, holder = env.execute(TARGETS, "pid"), make(env)
    del env
    time.sleep(0.1)
    assert use(holder) == pid
    del holder
    wait_until(lambda: not is_alive(pid))


def test_tasks_that_nobody_holds_still_run(tmp_path):
    env = dropped_environment()
    env.submit(TARGETS, "wait_for_file", str(tmp_path / "go"))
    env.submit("os", "mkdir", str(tmp_path / "done"))
    del env
    (tmp_path / "go").touch()
    wait_until((tmp_path / "done").exists)


def test_a_dropped_prepared_value_is_freed_after_the_calls_that_have_it(env, no_collector, scratch_directory):
    task = env.submit("numpy", "sum", env.prepare(np.ones(9), "file"), start=False)
    time.sleep(0.1)
    assert task.start().wait_for().result == 9
    wait_until(lambda: not os.listdir(scratch_directory))


def test_a_dropped_task_that_never_started_is_freed(env, no_collector, scratch_directory):
    env.submit(TARGETS, "nothing", np.ones(9), transfer="file", start=False)
    wait_until(lambda: not os.listdir(scratch_directory))
    env.launch(max_workers=2)  # which unfinished tasks would refuse


def dispatched(env, image):
    with env.dispatching():
        routine(lambda image: int(image))(image)


def with_the_task_at_hand(env, image):
    task = env.submit(TARGETS, "fail", image)
    task.wait_for()


def with_the_future_at_hand(env, image):
    future = env.submit(TARGETS, "fail", image).future
    future.result()


def with_the_stream_at_hand(env, image):
    with env.stream(GENERATORS, "then", ("fail",)) as stream:
        list(stream)


async def awaited(env, image):
    with contextlib.suppress(ExecutionException):
        task = env.submit(TARGETS, "fail", image)
        await task


FAILURES = {
    "execute": lambda env, image: env.execute(TARGETS, "fail", image),
    "death": lambda env, image: env.execute(TARGETS, "evaluate", ("os._exit(3)", image)),
    "bad argument": lambda env, image: env.execute(TARGETS, "fail", (image, threading.Lock())),
    "bad result": lambda env, image: env.execute(TARGETS, "evaluate", ("sys.stdin", image)),
    "map": lambda env, image: list(env.map(TARGETS, "fail", [image] * 3)),
    "map in chunks": lambda env, image: list(env.map(TARGETS, "fail", [image] * 3, chunksize=2)),
    "map_tasks": lambda env, image: env.map_tasks(TARGETS, "fail", [image])[0].wait_for(),
    "executor": lambda env, image: env.executor().submit(int, image).result(),
    "refused by the executor": lambda env, image: (
        env.executor().submit(len, [image, threading.Lock()]).result()
    ),
    "await": lambda env, image: asyncio.run(awaited(env, image)) or 1 / 0,
    **{
        f.__name__: f
        for f in (dispatched, with_the_task_at_hand, with_the_future_at_hand, with_the_stream_at_hand)
    },
}


def test_a_failed_call_keeps_no_argument(env, no_collector):
    kept = []
    for name, call in FAILURES.items():
        image = np.ones(1 << 17)
        reference = weakref.ref(image)
        try:
            call(env, image)
        except (ExecutionException, TransferError, TypeError, ValueError, ZeroDivisionError):
            del image
        else:
            pytest.fail(f"{name} did not fail")
        with contextlib.suppress(AssertionError):
            wait_until(lambda: reference() is None, 5)  # noqa: B023
        kept += [name] * (reference() is not None)
    assert kept == []


def test_what_is_raised_is_the_tasks_exception(env):
    task = env.submit(TARGETS, "fail")
    with pytest.raises(ExecutionException) as caught:
        task.wait_for()
    assert caught.value is task.exception is task.future.exception()


@pytest.mark.parametrize("kind", ["task", "executor", "canceled"])
def test_done_callbacks_run_one_after_the_other(env, tmp_path, kind):
    gate, heard = tmp_path / "go", []
    task = env.submit(TARGETS, "wait_for_file", str(gate))
    second = env.submit(TARGETS, "nothing")
    future = {"task": task.future, "canceled": second.future}.get(kind) or env.executor().submit(int)
    future.add_done_callback(lambda _: (time.sleep(0.1), heard.append(1)))
    future.add_done_callback(lambda _: 1 / 0)
    future.add_done_callback(lambda _: heard.append(2))
    second.cancel()
    gate.touch()
    wait_until(lambda: len(heard) == 2)
    assert heard == [1, 2]


class Exits:
    def __reduce__(self):
        sys.exit("it will not be pickled")


@pytest.mark.parametrize("busy", [False, True])
def test_sys_exit_in_a_pickle_fails_only_that_item(env, busy):
    blocker = env.submit(TARGETS, "until_canceled" if busy else "nothing")
    busy or blocker.wait_for()
    tasks = env.map_tasks(TARGETS, "identity", [Exits()] * 1500 + [7])
    blocker.cancel()
    assert tasks[-1].wait_for().result == 7
    assert {task.error for task in tasks[:-1]} == {"SystemExit: it will not be pickled"}


@pytest.mark.parametrize("chunksize", [1, 2])
def test_sys_exit_in_a_pickle_fails_only_that_item_of_a_map(env, chunksize):
    results = env.map(TARGETS, "identity", [Exits(), 7], chunksize=chunksize)
    with pytest.raises(ExecutionException, match="will not be pickled"):
        next(results)
    assert list(results) == [7]


def test_launch_takes_an_argument_that_equals_its_default_at_its_word(env):
    env.launch(max_workers=2)
    env.launch()
    assert env.worker_count == 2
    env.launch(max_workers=1)
    assert env.worker_count == 1
    env.exit()
    assert env.worker_count == 0


def test_a_thread_may_publish_while_its_stream_is_paused(env, tmp_path):
    source = """
        import os, threading, time

        def frames(gate, task):
            def publish():
                while not os.path.exists(gate):
                    time.sleep(0.01)
                for number in range(3):
                    task.set_output(str(number), bytes(1 << 20))

            threading.Thread(target=publish).start()
            yield from "ab"
    """
    (tmp_path / "publishes.py").write_text(textwrap.dedent(source))
    with env.stream(tmp_path / "publishes.py", "frames", str(tmp_path / "go")) as stream:
        assert next(stream) == "a"
        (tmp_path / "go").touch()
        wait_until(lambda: len(stream.task.outputs) == 3)
        assert list(stream) == ["b"]
    assert stream.task.status is TaskStatus.COMPLETED


def test_a_routine_can_raise_stop_iteration(env):
    with env.dispatching(), pytest.raises(StopIteration):
        routine(lambda items: next(iter(items)))([])


@pytest.mark.parametrize(("when", "outcome"), [("before", "refused"), ("after", "ran")])
def test_a_call_from_an_exit_handler_runs_or_is_refused(tmp_path, when, outcome):
    program = """
        import atexit, os, sys

        def last_call():
            try:
                executor.submit(os.mkdir, "ran")
            except RuntimeError:
                os.mkdir("refused")

        sys.argv[1] == "before" and atexit.register(last_call)
        from wetlands_runtime import EnvironmentManager
        env = EnvironmentManager().main_environment
        env.launch()
        sys.argv[1] == "after" and atexit.register(last_call)
        executor = env.executor()
    """
    run_program(program, tmp_path, when)
    assert [path.name for path in tmp_path.iterdir() if path.is_dir()] == [outcome]

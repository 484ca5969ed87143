"""Ctrl-C, raised at each line of ours in turn, leaves the environment usable and nothing behind."""

import contextlib
import dis
import functools
import os
import sys
import traceback

import numpy as np
import pytest

import wetlands_runtime
import wetlands_transfer
from wetlands_runtime import ExecutionException
from wetlands_runtime.background import Wakeup
from wetlands_runtime.pool import pool

from support import LARGE, TARGETS, is_alive, wait_until

pytestmark = pytest.mark.needs("long")

GENERATORS = TARGETS.replace("basics", "generators")
OURS = tuple(os.path.dirname(package.__file__) for package in (wetlands_runtime, wetlands_transfer))
IMAGE = np.ones(LARGE, "u1")


def can_be_interrupted(frame):
    """A tracer also sees lines at which Python looks for no signal: `try:`, and the end of a `with` or of
    an `except`. To raise there would skip Python's own bookkeeping. And in a finalizer it swallows signals.
    """
    name = dis.opname[frame.f_code.co_code[frame.f_lasti]]
    first = min(offset for offset, _, line in frame.f_code.co_lines() if line == frame.f_lineno)
    in_finalizer = any(each.f_code.co_name == "__del__" for each, _ in traceback.walk_stack(frame))
    return name not in ("NOP", "PUSH_EXC_INFO", "POP_EXCEPT") and frame.f_lasti == first and not in_finalizer


def ctrl_c(place):
    raise KeyboardInterrupt(place)


def run_interrupted(action, done, handler=ctrl_c, within=OURS, once=False):
    """Run `action`, and have `handler` interrupt it at the first line not in `done`. Return the interrupt."""

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(within):
            return None
        place = (frame.f_code.co_filename, frame.f_lineno, frame.f_back.f_code.co_name, frame.f_back.f_lineno)
        if event == "line" and place not in done and can_be_interrupted(frame):
            done[place] = None
            if once:
                sys.settrace(None)
            handler(f"{os.path.basename(place[0])}:{place[1]}")
        return trace

    sys.settrace(trace)
    try:
        action()
    except KeyboardInterrupt as interrupt:
        return str(interrupt)
    finally:
        sys.settrace(None)
    return None


def streaming(transfer):
    def scenario(env):
        def action():
            with env.stream(GENERATORS, "doubler", transfer=transfer) as stream:
                next(stream)
                assert stream.send(IMAGE)[-1] == 2

        return action, lambda: None

    return scenario


def prefetching(env):
    return lambda: list(env.stream(GENERATORS, "frames", (3, LARGE), prefetch=2)), lambda: None


def executing(env):
    return lambda: env.execute(TARGETS, "identity", ([IMAGE, {"small": IMAGE[:9]}],)), lambda: None


def canceling(env):
    running = env.submit(TARGETS, "until_canceled", IMAGE, transfer="file")
    queued = [env.submit(TARGETS, "nothing", IMAGE, transfer="file") for _ in range(2)]
    future = queued[1].future

    def action():
        queued[0].cancel()
        future.cancel()
        running.cancel(force=True, grace=20)

    def afterwards():
        for task in (*queued, running):
            task.cancel()
            assert task.wait_for(20).status.name == "CANCELED"

    return action, afterwards


def taking_results(env):
    task = env.submit(TARGETS, "identity", IMAGE).listen(lambda event: None)
    results = env.map(TARGETS, "identity", [IMAGE, 1])

    def action():
        assert task.wait_for().result[-1] == task.future.result()[-1] == 1
        assert len(list(results)) == 2

    def afterwards():
        assert task.wait_for(20).result[-1] == task.future.result(20)[-1] == 1
        results.close()

    return action, afterwards


SCENARIOS = {
    "stream": streaming(None),
    "stream by file": streaming("file"),
    "prefetch": prefetching,
    "execute": executing,
    "cancel": canceling,
    "result": taking_results,
}


def sending(env):
    stream = env.stream(GENERATORS, "doubler")
    next(stream)
    return lambda: stream.send(IMAGE)


def submitting(env):
    executor = env.executor()
    return lambda: executor.submit(len, IMAGE).result()


CALLS = {
    "execute": lambda env: lambda: env.execute(TARGETS, "identity", IMAGE),
    "map": lambda env: lambda: list(env.map(TARGETS, "identity", [IMAGE, 1, 2])),
    "stream.send": sending,
    "executor.submit": submitting,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_signal_handler_may_call_exit_at_each_line(env, name):
    """Threads stand in for the processes, since hundreds of those would take minutes to start."""
    env.launch(in_process=True)
    done, pools = {}, []

    def handler(place):
        pools.append(env._launcher.pool)
        env.exit()

    def action(call):
        with contextlib.suppress(ExecutionException):
            call()

    action(CALLS[name](env))  # imports are not ours to make safe
    while True:
        env.launch(in_process=True)
        count, call = len(done), CALLS[name](env)
        run_interrupted(functools.partial(action, call), done, handler, once=True)
        if len(done) == count:
            break
        pool = pools.pop()
        wait_until(lambda: not any(slot.is_supervised for slot in pool.slots))  # noqa: B023
    assert len(done) > 100


def test_a_signal_handler_may_call_exit_while_its_thread_is_inside_the_pool(env):
    def handler(place):
        env.exit()
        ctrl_c(place)

    done = {}
    while True:
        worker = env.execute(TARGETS, "pid")
        if run_interrupted(lambda: env.execute(TARGETS, "pid"), done, handler, pool.__file__) is None:
            break
        wait_until(lambda: not is_alive(worker))  # noqa: B023
    assert len(done) > 20


def test_the_injection_leaves_no_exception_in_hand():
    """One that stayed would keep its frames, and so their arrays, for the rest of the process."""
    done = {}
    while run_interrupted(lambda: Wakeup().wait(0.001), done):
        assert sys.exc_info() == (None, None, None)
    assert len(done) > 2


@pytest.mark.parametrize("name", SCENARIOS)
def test_ctrl_c_at_each_line(env, scratch_directory, name):
    def files():
        return [
            name for _, _, names in os.walk(scratch_directory) for name in names if ".segment" not in name
        ]

    done = {}
    action, afterwards = SCENARIOS[name](env)
    action(), afterwards()  # imports are not ours to make safe
    while True:
        action, afterwards = SCENARIOS[name](env)
        place = run_interrupted(action, done)
        afterwards()
        try:
            assert env.submit(TARGETS, "identity", IMAGE).wait_for(20).result.all()
            wait_until(lambda: not files(), 10)
        except (AssertionError, TimeoutError) as error:
            raise AssertionError(f"after an interrupt at {place}: {files()}") from error
        if place is None:
            break
    assert len(done) > 20

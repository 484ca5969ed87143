"""`env.function`, and each way to call what it gives."""

import copy
import dataclasses
import functools
import gc
import inspect
import math
import os
import pickle
import threading
import time
import typing

import numpy as np
import pytest

from wetlands_runtime import (
    Environment,
    EnvironmentManager,
    ExecutionException,
    RemoteFunction,
    TaskStatus,
)
from wetlands_runtime.features.functions import options
from wetlands_transfer import TransferError

from support import ENVIRONMENTS, TARGETS, is_alive, routes, wait_until


@pytest.fixture(params=["env", "in_process", "bare_env"])
def any_env(request):
    if request.param != "in_process":
        return request.getfixturevalue(request.param)
    env = request.getfixturevalue("env")
    env.launch(in_process=True)
    return env


def test_it_looks_like_the_function_and_starts_no_worker(env):
    @env.function
    def scale(value: float, factor=2) -> float:
        """Multiply."""
        return value * factor

    assert isinstance(scale, RemoteFunction)
    assert (scale.__name__, scale.__doc__, scale.__module__) == ("scale", "Multiply.", __name__)
    assert str(inspect.signature(scale)) == "(value: float, factor=2) -> float"
    assert scale.__wrapped__(3) == 6
    assert repr(scale).endswith(".scale in environment 'main'>")
    named = env.function("nowhere.py", "load")
    assert repr(named) == "<RemoteFunction nowhere.py:load in environment 'main'>"
    assert (named.__name__, str(inspect.signature(named))) == ("load", "(*args, **kwargs)")
    assert copy.deepcopy(scale) is scale
    assert not env.launched()


def test_each_way_to_call_it(any_env):
    @any_env.function
    class Model:
        def __init__(self, gain):
            self.gain, self.lock = gain, threading.Lock()

        def apply(self, value):
            return value * self.gain

    @any_env.function
    def predict(value, model, *, offset=0):
        return model.apply(value) + offset

    @any_env.function
    def count(stop):
        yield from range(stop)

    @any_env.function
    async def later(value):
        return value

    model = Model.resident(gain=3)
    assert predict(2, model, offset=1) == 7
    assert predict.submit(2, model=model).wait_for().result == 6
    assert list(predict.map(range(3), args=(model,), kwargs={"offset": 1})) == [1, 4, 7]
    assert list(predict.map([(1, model), (2, model)], star=True, chunksize=2)) == [3, 6]
    assert any_env.function(model, "apply")(5) == 15
    assert list(count.stream(stop=3)) == [0, 1, 2]
    assert later([1, 2]) == [1, 2]


def test_any_callable_and_any_name_will_do(env):
    class Adder:
        def __call__(self, value):
            return value + 1

    assert env.function(math.sqrt)(9) == env.function("math", "sqrt")(9) == 3
    assert env.function(TARGETS, "identity")((1, 2)) == (1, 2)
    assert env.function(functools.partial(pow, 2))(3) == env.function(Adder())(7) == 8
    assert env.function("a-b".split)("-") == ["a", "b"]
    assert env.function(np.add)(1, 2) == 3


def test_arguments_may_have_the_names_of_options(env):
    given = {"self": 1, "timeout": 2, "transfer": 3, "args": 4, "start": 5}
    assert env.function(dict)(**given) == env.function(dict).submit(**given).wait_for().result == given


def test_tiles(env):
    @env.function
    def brightest(tile, gain):
        return tile.max(axis=-1) * gain

    image = np.arange(300).reshape(10, 10, 3)
    choices = {"tile": 4, "overlap": 1, "args": (2,), "axes": "yxc->yx", "pad": "reflect"}
    assert np.array_equal(brightest.map_tiles(image, **choices), image[..., 2] * 2)
    assert np.array_equal(brightest.submit_tiles(image, **choices).wait_for().result, image[..., 2] * 2)


@pytest.mark.parametrize(
    ("method", "described"),
    [("map", options.MapOptions), ("map_tiles", options.TileOptions), ("submit_tiles", options.TileOptions)],
)
def test_a_map_takes_every_argument_of_the_environments(method, described):
    theirs = [*inspect.signature(getattr(Environment, method)).parameters][3:]
    *ours, _ = [*inspect.signature(getattr(RemoteFunction, method)).parameters][1:]
    assert ours == theirs[: len(ours)]
    assert set(typing.get_type_hints(described)) == set(theirs[len(ours) :])


def test_a_task_parameter_gets_the_handle(any_env):
    @any_env.function
    def work(steps, task=None):
        task.update("working", current=1, maximum=steps)
        while not task.cancel_requested:
            time.sleep(0.01)
        task.cancel()

    task = work.submit(4)
    wait_until(lambda: task.progress == 0.25)
    task.cancel()
    assert task.wait_for().status is TaskStatus.CANCELED


def test_errors_are_those_of_execute(env):
    @env.function
    def fail(value):
        raise KeyError(value)

    with pytest.raises(ExecutionException, match="KeyError") as caught:
        fail(1)
    assert "raise KeyError(value)" in "".join(caught.value.traceback)
    with pytest.raises(TransferError, match=r"Cannot send args\[1\]"):
        fail.submit(1, threading.Lock())
    with pytest.raises(ExecutionException, match=r"generator function.*stream"):
        env.function(lambda: (yield))()


def test_a_variable_that_cannot_be_sent_is_named_with_advice(env):
    guard = threading.Lock()

    @env.function
    def guarded():
        return guard.locked()

    with pytest.raises(TransferError, match=r"the function's guard.*guarded uses guard.*inside the function"):
        guarded()


def test_the_options_hold_for_each_call_and_a_map_may_change_them(env, tmp_path):
    @env.function(transfer={0: "file"}, result_transfer="pickle")
    def same(value):
        return value

    task = same.submit(np.ones(3)).wait_for()
    assert (routes(task)["args[0]"], routes(task)["result"]) == ("file", "pickle")
    with pytest.raises(TransferError, match="nonesuch"):
        same.map([1], transfer="nonesuch")

    @env.function(retries=1)
    def die_once(path):
        if not os.path.exists(path):
            open(path, "w").close()
            os._exit(1)
        return "again"

    assert die_once(str(tmp_path / "a")) == "again"
    assert list(die_once.map([str(tmp_path / "b")])) == ["again"]


@pytest.mark.needs("long")
def test_a_timeout_is_for_each_call_item_and_tile(env):
    @env.function(timeout=2)
    def sleep(seconds):
        time.sleep(float(np.max(seconds)))
        return seconds

    results = list(sleep.map([0.6, 0.6, 0.6, 0.6, 60, 0], return_exceptions=True))
    assert [*results[:4], results[5]] == [0.6, 0.6, 0.6, 0.6, 0]
    assert isinstance(results[4], ExecutionException)
    for call in (lambda: sleep(60), lambda: sleep.map_tiles(np.array([0, 60]), tile=1)):
        with pytest.raises(ExecutionException) as caught:
            call()
        assert caught.value.category is results[4].category


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda env: env.function("seg.py"), TypeError, "two arguments"),
        (lambda env: env.function(None), TypeError, "cannot be called"),
        (lambda env: env.function(abs, "name"), TypeError, r"env\.function\(f\)"),
        (lambda env: env.function(abs, timeout=0), ValueError, "timeout is 0"),
        (lambda env: env.function(abs, retries=-1), ValueError, "retries is -1"),
        (lambda env: env.function(abs, transfer=3), TypeError, "transfer is 3"),
        (lambda env: env.execute(abs), TypeError, r"env\.function"),
        (lambda env: env.execute(abs, -1), TypeError, r"env\.function"),
        (lambda env: env.submit(abs, args=(-1,)), TypeError, r"env\.function"),
        (lambda env: env.map(abs, [-1]), TypeError, r"env\.function"),
        (lambda env: env.map_tasks(abs, [-1]), TypeError, r"env\.function"),
        (lambda env: env.map_tiles(abs, np.ones(2), tile=1), TypeError, r"env\.function"),
        (lambda env: env.submit_tiles(abs, np.ones(2), 1), TypeError, r"env\.function"),
        (lambda env: env.stream(abs), TypeError, r"env\.function"),
        (lambda env: env.resident(dict), TypeError, r"env\.function"),
    ],
)
def test_a_wrong_use_is_explained_at_once(env, make, kind, message):
    with pytest.raises(kind, match=message):
        make(env)
    assert not env.launched()


def test_in_its_own_worker_it_is_the_plain_function(any_env):
    identity = any_env.function(TARGETS, "identity")
    lookup = any_env.function(any_env.function(dict).resident(a=4), "get")

    @any_env.function
    def factorial(n):
        return 1 if n < 2 else n * factorial(n - 1)

    @any_env.function
    def apply(function):
        return function(identity(lookup("a"))), type(factorial).__name__

    assert factorial(5) == 120
    assert apply(factorial) == (24, "function")
    assert any_env.executor().submit(factorial, 3).result() == 6


def test_another_environment_refuses_it_even_under_the_same_name(env):
    @env.function
    def double(value):
        return 2 * value

    assert double(1) == 2
    with EnvironmentManager(ENVIRONMENTS) as manager:
        other = manager.main_environment
        for call in (other.function(lambda: double(1)), lambda: other.execute(TARGETS, "identity", double)):
            with pytest.raises(TransferError, match=r"double in environment 'main'> belongs to another"):
                call()
        assert other.function(double.__wrapped__)(2) == other.function(double)(2) == 4


def test_in_a_class_it_is_a_method(env):
    @dataclasses.dataclass
    class Filter:
        gain: int
        absolute = env.function(abs)

        @env.function
        def apply(self, value):
            return self.gain * self.absolute(value), os.getpid()

    result, pid = Filter(2).apply(-3)
    assert result == 6 and pid != os.getpid()
    assert list(Filter(3).apply.map([1])) == [(3, pid)]


def test_plain_pickle_refuses_a_local_one_as_it_does_a_function(env):
    with pytest.raises((pickle.PicklingError, AttributeError), match="local"):
        pickle.dumps(env.function(lambda: 1))


def test_the_managers_repr_names_its_environments(tmp_path):
    with EnvironmentManager(tmp_path) as manager:
        assert repr(manager) == f"<EnvironmentManager at {tmp_path.resolve()}>"
        manager.create("plain", {})
        manager.main_environment.launch()
        assert repr(manager).endswith(" with 'main' (1 worker), 'plain'>")


def test_it_keeps_its_workers_until_it_is_dropped():
    process_id = EnvironmentManager(ENVIRONMENTS).main_environment.function(lambda: os.getpid())
    worker = process_id()
    gc.collect()
    assert process_id() == worker
    del process_id
    gc.collect()
    wait_until(lambda: not is_alive(worker))


def test_the_name_of_a_decorated_class_still_serves_as_the_class(any_env):
    @any_env.function
    class Model:
        size = 3

        def describe(self):
            return Model.size, isinstance(self, Model)

    @any_env.function
    class Larger(Model):
        pass

    assert any_env.function(Larger.resident(), "describe")() == (3, True)
    assert isinstance(Larger(), Model) and not isinstance(Model(), Larger)
    assert issubclass(Larger.__wrapped__, Model)
    with pytest.raises(AttributeError, match=r"write Model\.__wrapped__\.size"):
        _ = Model.size

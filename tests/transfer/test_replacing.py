"""A call keeps the registry as it was when it began: the very strategies, on both sides."""

import gc
import textwrap
import weakref

import numpy as np
import pytest

from wetlands_transfer import ArgumentTransferStrategy, registry

from support import TARGETS, wait_until

pytestmark = pytest.mark.portable

GENERATORS = TARGETS.replace("basics", "generators")
VALUES = [0.5, 1.0, 2.5]


class Scaled(ArgumentTransferStrategy):
    """A payload means something else to each instance, and nothing to one that has been cleaned up."""

    name = "scaled"

    def __init__(self, factor):
        self.factor = factor

    def supports(self, value):
        return type(value) is np.ndarray

    def prepare_arg(self, array):
        return (array * self.factor).tolist()

    def restore_arg(self, numbers):
        return np.array(numbers) / self.factor

    def cleanup_global(self):
        self.factor = None


@pytest.fixture(params=[False, True], ids=["process", "thread"])
def old(request, env):
    env.launch(in_process=request.param)
    registry.register_strategy(strategy := Scaled(2))
    return strategy


def test_a_prepared_value_keeps_its_strategy_beside_the_new_one(env, old):
    inner = env.prepare(np.array(VALUES), "scaled")
    outer = env.prepare([inner])
    registry.register_strategy(Scaled(64))
    for _ in range(2):
        args, _ = env.execute(TARGETS, "echo", (inner, np.array(VALUES), outer), transfer="scaled")
        assert [args[0].tolist(), args[1].tolist(), args[2][0].tolist()] == [VALUES] * 3
    registry.unregister_strategy("scaled")
    env.cleanup(inner)
    assert env.execute(TARGETS, "identity", outer)[0].tolist() == VALUES
    assert old.factor == 2
    env.cleanup(outer)
    assert old.factor is None


def test_queued_tasks_keep_it_and_later_ones_get_the_new_one(env, old, tmp_path):
    env.submit(TARGETS, "wait_for_file", str(tmp_path / "go"))
    tasks = env.map_tasks(TARGETS, "identity", [np.array(VALUES)] * 2, transfer="scaled")
    unstarted = env.submit(TARGETS, "identity", np.array(VALUES), transfer="scaled", start=False)
    registry.register_strategy(Scaled(64))
    tasks += [env.submit(TARGETS, "identity", np.array(VALUES), transfer="scaled"), unstarted.start()]
    (tmp_path / "go").touch()
    assert [task.wait_for().result.tolist() for task in tasks] == [VALUES] * 4
    assert old.factor is None


@pytest.mark.parametrize("chunksize", [1, 3])
def test_a_map_keeps_it_for_items_that_come_later(env, old, chunksize):
    def items():
        for number in range(9):
            if number == 4:
                registry.unregister_strategy("scaled")
            yield np.array(VALUES)

    results = env.map(TARGETS, "identity", items(), transfer="scaled", chunksize=chunksize)
    assert [result.tolist() for result in results] == [VALUES] * 9
    wait_until(lambda: old.factor is None)


def test_a_stream_keeps_it_for_what_is_sent_and_yielded_later(env, old):
    with env.stream(GENERATORS, "doubler", transfer="scaled") as stream:
        next(stream)
        registry.register_strategy(Scaled(64))
        assert (stream.send(np.array(VALUES)) / 2).tolist() == VALUES
        assert old.factor == 2
    assert old.factor is None


def test_a_call_that_cannot_use_it_does_not_hold_up_its_cleanup(env, old):
    with env.submit(TARGETS, "until_canceled"):
        registry.unregister_strategy("scaled")
        assert old.factor is None


def test_what_a_worker_registers_under_the_same_name_changes_no_value(env, tmp_path):
    source = """
        from wetlands_transfer import ArgumentTransferStrategy, registry

        class Wrong(ArgumentTransferStrategy):
            prepare_arg = restore_arg = lambda self, value: "wrong"

        registry.register_strategy("scaled", Wrong())

        def identity(value):
            registry.register_strategy("scaled", Wrong())
            return value
    """
    (tmp_path / "registers.py").write_text(textwrap.dedent(source))
    registry.register_strategy(Scaled(2))
    for _ in range(2):
        assert (
            env.execute(tmp_path / "registers.py", "identity", np.array(VALUES), transfer="scaled").tolist()
            == VALUES
        )


def test_type_rules_keep_no_class_alive():
    registry.register_type("some.Class", "file")
    cls = type("Passing", (), {})
    assert registry.resolve_for_arg(cls()).name == "pickle"
    reference = weakref.ref(cls)
    del cls
    gc.collect()
    assert reference() is None

import threading

import numpy as np
import pytest

from wetlands_transfer import (
    ArgumentTransferRegistry,
    ArgumentTransferStrategy,
    TransferError,
    TransferHandle,
    TransferStrategy,
)
from wetlands_transfer.encoding.packer import Packer
from wetlands_transfer.peer import Peer
from wetlands_transfer.strategies import FileTransfer

from support import STRATEGIES, run_program
from support.parcels import ship

pytestmark = pytest.mark.portable


class Counting(ArgumentTransferStrategy):
    name = "counting"
    global_cleanups = 0

    def prepare_arg(self, arg):
        return repr(arg)

    def restore_arg(self, prepared):
        return f"restored {prepared}"

    def cleanup_global(self):
        self.global_cleanups += 1


class Base:
    pass


class Derived(Base):
    pass


@pytest.fixture
def registry():
    return ArgumentTransferRegistry()


@pytest.mark.parametrize("name", STRATEGIES)
def test_the_built_ins_are_there_from_the_start(registry, name):
    strategy = registry.get_strategy_by_name(name)
    assert strategy.name == name
    assert isinstance(strategy, TransferStrategy)


def test_a_strategy_goes_under_its_own_name_or_a_given_one(registry):
    first, second = Counting(), Counting()
    registry.register_strategy(first)
    registry.register_strategy("other", second)
    assert registry.get_strategy_by_name("counting") is first
    assert registry.get_strategy_by_name("other") is second
    assert ship([1], "other", registry=registry)[0] == "restored [1]"


def test_an_object_with_only_the_two_main_methods_is_a_strategy(registry):
    class Duck:
        def prepare(self, value):
            return TransferHandle({"value": value[::-1]})

        def finalize(self, payload):
            return payload["value"]

    registry.register_strategy("duck", Duck())
    assert ship([1, 2], "duck", registry=registry)[0] == [2, 1]


@pytest.mark.parametrize(
    "use",
    [
        lambda registry: registry.get_strategy_by_name("fiel"),
        lambda registry: registry.unregister_strategy("fiel"),
        lambda registry: registry.register_type(Base, "fiel"),
        lambda registry: registry.resolve_for_arg([], "fiel"),
    ],
)
def test_an_unknown_name_lists_the_known_ones(registry, use):
    with pytest.raises(TransferError, match="Did you mean 'file'") as caught:
        use(registry)
    assert all(repr(name) in str(caught.value) for name in STRATEGIES)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (Counting, r"Counting\(\)"),
        (object(), "must define prepare"),
        (ArgumentTransferStrategy(), "prepare_arg"),
    ],
)
def test_what_is_no_strategy_is_refused(registry, wrong, message):
    with pytest.raises(TypeError, match=message):
        registry.register_strategy(wrong)


def test_a_strategy_needs_a_name(registry):
    nameless = Counting()
    nameless.name = None
    with pytest.raises(ValueError, match="has no name"):
        registry.register_strategy(nameless)


def test_unregistering_is_refused_while_type_rules_point_at_it(registry):
    strategy = Counting()
    registry.register_strategy(strategy)
    registry.register_type(Base, "counting")
    with pytest.raises(ValueError, match=r"Base.*force=True"):
        registry.unregister_strategy("counting")
    assert (registry.resolve_for_arg(Base()), strategy.global_cleanups) == (strategy, 0)
    registry.unregister_strategy("counting", force=True)
    assert (registry.resolve_for_arg(Base()).name, strategy.global_cleanups) == ("pickle", 1)


def test_the_nearest_class_wins_and_rules_can_be_removed(registry):
    registry.register_strategy("near", near := Counting())
    registry.register_strategy("far", far := Counting())
    registry.register_type(Derived, "near")
    registry.register_type(Base, "far")
    assert (registry.resolve_for_arg(Derived()), registry.resolve_for_arg(Base())) == (near, far)
    registry.unregister_type(Derived)
    assert registry.resolve_for_arg(Derived()) is far


def test_a_type_may_be_a_name_that_is_never_imported(registry):
    registry.register_type("no_such_package.Image", "file")
    registry.register_type("numpy.ndarray", "file")
    assert registry.resolve_for_arg(np.zeros(1)).name == "file"
    registry.unregister_type(np.ndarray)
    assert registry.resolve_for_arg(np.zeros(1)).name == "pickle"


def test_a_type_name_may_be_a_public_alias(registry):
    import json

    registry.register_strategy(strategy := Counting())
    registry.register_type("json.JSONDecoder", "counting")  # it lives in json.decoder
    assert registry.resolve_for_arg(json.JSONDecoder()) is strategy


def test_replacing_keeps_the_rules_and_cleans_up_after_the_last_live_transfer(registry):
    old, new = Counting(), Counting()
    registry.register_strategy(old)
    registry.register_type(Base, "counting")
    shipments = [Packer(registry, Peer(), "argument") for _ in range(2)]
    for packer in shipments:
        packer.pack([Base()], ["args[0]"], [None])
    registry.register_strategy(new)
    assert registry.resolve_for_arg(Base()) is new
    shipments[0].release()
    assert old.global_cleanups == 0
    shipments[1].release()
    assert (old.global_cleanups, new.global_cleanups) == (1, 0)


def test_a_strategy_that_is_still_registered_is_not_cleaned_up(registry):
    strategy = Counting()
    for name in ("a", "a", "b"):
        registry.register_strategy(name, strategy)
    registry.unregister_strategy("a")
    assert strategy.global_cleanups == 0


def test_cleanup_global_removes_that_strategys_files_only(registry, tmp_path):
    ours, theirs = FileTransfer(tmp_path), FileTransfer(tmp_path)
    registry.register_strategy(ours)
    ours.prepare(np.zeros(3))
    handle = theirs.prepare(np.ones(3))
    registry.unregister_strategy("file")
    assert len(list(tmp_path.rglob("*.npy"))) == 1
    assert theirs.finalize(handle.payload).sum() == 3
    theirs.cleanup_transfer(handle)


def test_every_cleanup_global_runs_at_exit_even_if_one_raises(tmp_path):
    program = """
        from wetlands_transfer import ArgumentTransferStrategy, registry
        class Loud(ArgumentTransferStrategy):
            prepare_arg = restore_arg = lambda self, value: value
            def cleanup_global(self):
                print("cleaned")
                raise OSError
        registry.register_strategy("a", Loud())
        registry.register_strategy("b", Loud())
    """
    assert run_program(program, tmp_path).stdout.split() == ["cleaned"] * 2


def test_many_threads_lose_no_change_and_clean_each_strategy_once(registry):
    strategies = [[Counting() for _ in range(100)] for _ in range(8)]

    def churn(number):
        for index, strategy in enumerate(strategies[number]):
            registry.register_strategy("contested", strategy)
            registry.register_type(f"package.Type{number}_{index}", "contested")
            assert registry.resolve_for_arg(Base()).name == "pickle"

    threads = [threading.Thread(target=churn, args=(number,)) for number in range(8)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(registry._current().rules) == 800
    registry.unregister_strategy("contested", force=True)
    assert {strategy.global_cleanups for row in strategies for strategy in row} == {1}

"""A plugin can do all that a built-in strategy does, through the optional hooks."""

import fractions
import os
import shutil
import tempfile

import numpy as np
import pytest

from wetlands_transfer import (
    ArgumentTransferStrategy,
    NoSpaceError,
    TransferError,
    TransferHandle,
    registry,
    shared_empty,
)
from wetlands_transfer.strategies import PickleTransfer, SharedMemoryTransfer
from wetlands_transfer.strategy import Hooks
from wetlands_transfer.testing import check_strategy

from support import LARGE, ROOT, TARGETS, assert_same, routes
from support.parcels import ship
from support.plugins import site  # noqa: F401

pytestmark = pytest.mark.portable

HALF = fractions.Fraction(1, 2)


class Text(ArgumentTransferStrategy):
    name = "text"

    def supports(self, value):
        return type(value) is fractions.Fraction

    def prepare_arg(self, value):
        return str(value)

    def restore_arg(self, text):
        return fractions.Fraction(text)


def text_with(**members):
    return type("Changed", (Text,), members)()


def test_prepare_once_is_used_only_where_a_payload_is_finalized_once(env):
    registry.register_strategy(text_with(prepare_once=lambda self, value: self.prepare(value * 2)))
    assert env.execute("builtins", "float", HALF, transfer="text") == 1.0
    assert env.execute("builtins", "float", HALF, transfer="text", retries=1) == 0.5
    assert env.execute("builtins", "float", env.prepare(HALF, "text")) == 0.5


@pytest.mark.parametrize("base", [SharedMemoryTransfer, PickleTransfer])
def test_a_subclass_inherits_the_hooks_unless_they_would_bypass_its_own_methods(base):
    calls = []

    class Counting:
        def prepare(self, value):
            calls.append(value)
            return super().prepare(value)

    renamed, counting = type("Renamed", (base,), {})(), type("Mixed", (Counting, base), {})()
    assert Hooks.of(renamed).stays_inline is (base is PickleTransfer)
    assert (Hooks.of(renamed).prepare_once == renamed.prepare) is (base is PickleTransfer)
    assert Hooks.of(counting).cleanup_can_wait is None
    registry.register_strategy("counting", counting)
    array = np.arange(9)
    assert_same(ship(array, "counting")[0], array)
    assert len(calls) == 1


def test_a_strategy_that_can_refer_to_a_value_gets_it_unasked_on_both_sides(env):
    registry.register_strategy(
        text_with(goes_by_reference=lambda self, value: value == HALF if self.supports(value) else False)
    )
    task = env.submit(TARGETS, "identity", ([HALF, HALF / 2],)).wait_for()
    assert task.result == [HALF, HALF / 2]
    assert {path for path, name in routes(task).items() if name == "text"} == {"args[0][0]", "result[0]"}


def test_a_shared_array_goes_by_the_named_strategy_only_if_that_refers_to_it(env):
    registry.register_strategy("mine", type("Mine", (SharedMemoryTransfer,), {})())
    array = shared_empty(4, "u1")
    for value, (name, carrier) in enumerate({"mine": "mine", "file": "shared_memory"}.items(), 1):
        assert routes(env.submit(TARGETS, "fill", (array, value), transfer=name).wait_for()) == {
            "args[0]": carrier
        }
        assert array.tolist() == [value] * 4


class Full(SharedMemoryTransfer):
    def prepare(self, value):
        raise NoSpaceError("the card is full.")


def test_fallbacks_are_followed_to_their_end_unless_the_call_named_the_strategy():
    array = np.arange(LARGE, dtype="u1")
    for name, following in {"first": "second", "second": "file", "circle": "circle"}.items():
        registry.register_strategy(name, type("Chained", (Full,), {"fallback_when_full": following})())
    for default, carrier in {"first": "file", "circle": "pickle"}.items():
        arrived, records = ship(array, default=default)
        assert_same(arrived, array)
        assert records["args[0]"].strategy == carrier
        assert f"fell back from {default!r}: the card is full" in records["args[0]"].reason
    with pytest.raises(NoSpaceError, match=r"args\[0\]: the card is full"):
        ship(array, "first")


def test_a_receiver_that_lacks_a_package_says_which(env):
    registry.register_strategy(text_with(receiver_needs=lambda self, value: ("json", "no_such_codec")))
    with pytest.raises(
        TransferError, match=r"args\[0\].*'text' needs no_such_codec, which environment 'main' lacks"
    ):
        env.execute(TARGETS, "identity", HALF, transfer="text")


def test_a_task_does_not_wait_for_a_cleanup_that_can_wait(env, tmp_path):
    gate = str(tmp_path / "gate")

    def cleanup_transfer(self, handle):
        while not os.path.exists(gate):
            pass

    registry.register_strategy(text_with(cleanup_transfer=cleanup_transfer, cleanup_can_wait=lambda *_: True))
    assert env.submit("fractions", "Fraction", (1, 2), result_transfer="text").wait_for(20).result == HALF
    open(gate, "w").close()


class InFile(Text):
    def prepare(self, value):
        descriptor, path = tempfile.mkstemp()
        os.close(descriptor)
        return TransferHandle({"prepared": str(value)}, {"path": path})

    def cleanup_transfer(self, handle):
        if os.path.exists(handle.resources["path"]):
            os.remove(handle.resources["path"])

    def cleanup_can_wait(self, handle):
        return True


BROKEN = {
    "What arrives must equal": lambda: text_with(prepare_once=lambda self, value: self.prepare(value * 2)),
    "tuple of top-level package names": lambda: text_with(receiver_needs=lambda self, value: "numpy"),
    "'no_such_codec', which cannot be imported": lambda: text_with(
        receiver_needs=lambda *_: ["no_such_codec"]
    ),
    "another registered strategy, not 'flie'": lambda: text_with(fallback_when_full="flie"),
    "goes_by_reference raised": lambda: text_with(goes_by_reference=lambda self, value: value.path),
    "detach_result must give an equal": lambda: text_with(detach_result=lambda self, value: value * 2),
    "cleanup_can_wait must be false": InFile,
}


@pytest.mark.parametrize("message", BROKEN)
def test_check_strategy_finds_a_broken_hook(message):
    with pytest.raises(AssertionError, match=message):
        check_strategy(BROKEN[message](), [HALF])


class Lossy:
    def __init__(self, number):
        self.number = number

    def __reduce__(self):
        return Lossy, (self.number + 1,)


def test_check_strategy_finds_a_value_that_cannot_stay_inline():
    strategy = text_with(stays_inline=True, supports=lambda self, value: True)
    with pytest.raises(AssertionError, match="With stays_inline"):
        check_strategy(strategy, [Lossy(1)])


def test_the_example_plugin_uses_shared_memory_through_public_names(env, site):  # noqa: F811
    package = ROOT / "examples" / "frames-plugin" / "wetlands_frames"
    shutil.copytree(package, site.folder / package.name)
    site.install("frames", {}, "frames = wetlands_frames:FrameTransfer", "wetlands_frames.Frame = frames")
    from wetlands_frames import Frame

    frame = Frame(np.arange(LARGE, dtype=">u2"), 0.25)
    task = env.submit(TARGETS, "identity", frame).wait_for()
    assert [(r.strategy, r.nbytes) for r in task.transfers] == [("frames", 2 * LARGE)] * 2
    assert_same(task.result.pixels, frame.pixels)
    check_strategy(registry.get_strategy_by_name("frames"), [frame])

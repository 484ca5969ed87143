import collections
import dataclasses
import datetime
import threading

import numpy as np
import pytest

from wetlands_transfer import ArgumentTransferStrategy, TransferError, registry
from wetlands_transfer.memory.blobs import SHARED_MEMORY_BYTES

from support import LARGE, assert_same
from support.parcels import ship

pytestmark = pytest.mark.portable

Pair = collections.namedtuple("Pair", "left right")


@dataclasses.dataclass
class Sample:
    image: object


@dataclasses.dataclass(slots=True)
class Slotted:
    image: object


class Reversed(ArgumentTransferStrategy):
    name = "reversed"

    def supports(self, value):
        return type(value) is list

    def prepare_arg(self, arg):
        return arg[::-1]

    def restore_arg(self, prepared):
        return prepared[::-1]


def test_the_four_steps_come_in_order():
    array = np.zeros(4, np.uint8)

    def route(named=None, default=None):
        return ship(array, named, default)[1]["args[0]"].strategy

    assert route() == "pickle"
    assert route(default="shared_memory") == "shared_memory"
    registry.register_type(np.ndarray, "file")
    assert route(default="shared_memory") == "file"
    assert route("pickle", "shared_memory") == "pickle"


@pytest.mark.parametrize(("size", "strategy"), [(-1, "pickle"), (0, "shared_memory")])
@pytest.mark.parametrize("make", [lambda n: np.ones(n, np.uint8), bytes, bytearray])
def test_large_values_take_shared_memory(make, size, strategy):
    value = make(SHARED_MEMORY_BYTES + size)
    arrived, records = ship(value)
    assert (type(arrived), bytes(arrived)) == (type(value), bytes(value))
    assert records["args[0]"].strategy == strategy


def test_a_step_that_cannot_carry_a_value_passes_it_on_and_says_why():
    record = ship(np.array([None]), "shared_memory", "file")[1]["args[0]"]
    assert record.strategy == "pickle"
    assert "'shared_memory' (named by the call) does not support" in record.reason
    assert "'file' (the environment's default) does not support" in record.reason


@pytest.mark.parametrize("value", [None, True, 3, 2.5, 1j, "text", np.float32(1), np.dtype("u2")])
def test_scalars_go_inline_whatever_is_named(value):
    class Refusing(ArgumentTransferStrategy):
        name = "refusing"
        prepare_arg = restore_arg = lambda self, value: pytest.fail("a scalar was routed")

    registry.register_strategy(Refusing())
    arrived, records = ship(value, "refusing")
    assert (arrived, records) == (value, {})


@pytest.mark.parametrize("named", [None, "file"])
def test_values_are_resolved_at_any_depth_and_their_places_are_named(named):
    a, b, c, d = (np.full(LARGE, n, np.uint8) for n in range(4))
    arrived, records = ship({"list": [0, (a,)], 7: Sample(b), "pair": Pair(1, c), "s": Slotted(d)}, named)
    assert {path for path, record in records.items() if record.strategy == (named or "shared_memory")} == {
        'args[0]["list"][1][0]',
        "args[0][7].image",
        'args[0]["pair"].right',
        'args[0]["s"].image',
    }
    for got, sent in zip(
        [arrived["list"][1][0], arrived[7].image, arrived["pair"][1], arrived["s"].image], [a, b, c, d]
    ):
        assert_same(got, sent)


def test_a_container_is_not_judged_by_its_first_item():
    records = ship([*range(5000), np.zeros(LARGE), b"x" * LARGE])[1]
    assert records["args[0][5000]"].strategy == records["args[0][5001]"].strategy == "shared_memory"


def test_a_rule_for_a_built_in_type_works_at_any_depth():
    registry.register_strategy(Reversed())
    registry.register_type(list, "reversed")
    inner = [1, 2]
    arrived, records = ship({"a": inner, "b": (inner,)})
    assert arrived == {"a": [1, 2], "b": ([1, 2],)}
    assert arrived["a"] is arrived["b"][0]
    assert [path for path, record in records.items() if record.strategy == "reversed"] == ['args[0]["a"]']


def test_the_bytes_inside_another_objects_pickle_are_nobodys_value():
    arrived, records = ship([datetime.date(2020, 1, 2), b"mine"], "shared_memory")
    assert arrived == [datetime.date(2020, 1, 2), b"mine"]
    assert [path for path, record in records.items() if record.strategy == "shared_memory"] == ["args[0][1]"]


@pytest.mark.parametrize("size", [4, LARGE])
def test_one_object_twice_is_sent_once_and_cycles_close(size):
    array = np.zeros(size, np.uint8)
    value = [array, array, array.copy()]
    value.append(value)
    arrived, records = ship(value)
    assert arrived[0] is arrived[1] is not arrived[2]
    assert arrived[3] is arrived
    assert set(records) == {"args[0]", "args[0][0]", "args[0][2]"}


def test_thousands_of_small_arrays_arrive_exactly_with_few_records():
    kinds = [
        np.arange(6, dtype=">i2").reshape(2, 3),
        np.eye(2).T[::-1],
        np.ones((2, 3), order="F"),
        np.array(1),
    ]
    arrays = [kinds[n % 4].copy(order="K") for n in range(3000)]
    arrived, records = ship(arrays)
    for got, sent in zip(arrived, arrays):
        assert_same(got, sent)
    assert len(records) < 200


def test_what_cannot_be_pickled_is_named_by_its_place():
    with pytest.raises(
        TransferError, match=r'args\[0\]\["mask"\]\[1\]: this lock cannot be pickled.*Send plain'
    ):
        ship({"image": np.zeros(LARGE), "mask": [0, threading.Lock()]})


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value]
    return value


def test_nesting_has_a_stated_limit():
    assert ship(nested(100))[0] == nested(100)
    with pytest.raises(TransferError, match=r"args\[0\].*nested.*100 levels"):
        ship(nested(200_000))  # Python 3.14 goes as deep as its stack lets it

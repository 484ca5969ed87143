"""Objects that plain pickle carries, or that mislead whoever looks into them."""

import pickle
import struct
import sys
import types
import weakref

import numpy as np
import pandas as pd
import pytest

from wetlands_transfer import TransferError, registry
from wetlands_transfer.engine import Packer, Peer

from support import LARGE
from support.parcels import ship


def call(env, function, *args):
    return env.executor().submit(function, *args).result()


class Endless:
    """Each of its attributes is another such object."""

    def __getattr__(self, name):
        if name in ("base", "obj", "__wrapped__"):
            return Endless()
        raise AttributeError(name)

    def __call__(self):
        return 1


def test_an_array_over_an_endless_chain_of_bases_crosses():
    source, owner = np.arange(LARGE // 8), Endless()
    owner.__array_interface__ = source.__array_interface__
    assert np.array_equal(ship(np.asarray(owner))[0], source)


def test_an_endless_chain_of_wrapped_functions_is_called_with_its_context(env):
    import contextvars

    variable = contextvars.ContextVar("depth")
    env.launch(context_vars=[variable])
    variable.set(1)
    assert call(env, Endless()) == 1


def test_a_list_whose_iterator_never_ends_crosses():
    class Ring(list):
        def __iter__(self):
            return iter(int, 1)

        def __reduce__(self):
            return Ring, (self[:],)

    assert ship([Ring([1]), np.zeros(LARGE)], named="file")[0][0][:] == [1]


def test_a_proxy_of_an_array_goes_by_its_own_pickle():
    class Proxy:
        __class__ = property(lambda self: np.ndarray)

        def __reduce_ex__(self, protocol):
            return np.negative, (np.ones(LARGE // 8),)

    arrived, records = ship(Proxy())
    assert (arrived == -1).all()
    assert "shared_memory" in {record.strategy for record in records.values()}


@pytest.mark.parametrize("dtype", ["<u2", ">u2"])
def test_an_array_subclass_keeps_its_own_pickle_and_its_byte_order(dtype):
    class Column(np.ndarray):
        def __reduce__(self):
            function, arguments, state = super().__reduce__()
            return function, arguments, (state, self.name)

        def __setstate__(self, state):
            super().__setstate__(state[0])
            self.name = state[1]

    column = np.arange(LARGE, dtype=dtype).view(Column)
    column.name, column.table = "area", weakref.ref(Column)
    arrived, _ = ship(column)
    assert (type(arrived), vars(arrived), arrived.dtype.str) == (Column, {"name": "area"}, dtype)
    assert np.array_equal(arrived, column)


@pytest.mark.parametrize(
    "plain", [np.float64(0.5), np.float32(2), np.uint8(3), np.str_("a"), np.bytes_(b"a")]
)
def test_a_subclass_of_a_scalar_keeps_its_class_and_attributes(plain):
    class Measure(type(plain)):
        def __new__(cls, value, unit):
            made = super().__new__(cls, value)
            made.unit = unit
            return made

    arrived, _ = ship(Measure(plain, "µm"))
    assert (type(arrived), arrived, arrived.unit) == (Measure, plain, "µm")


def test_frames_that_shared_their_data_do_not_arrive_tied_together():
    series = pd.Series([1, 2], dtype="Int8")
    frame = pd.DataFrame({"a": [1.0, 2.0]})
    (first, second, third, fourth), _ = ship([series, pd.Series(series), frame, frame.copy(deep=False)])
    first.iloc[0] = third.iloc[0, 0] = 9
    assert (second.iloc[0], fourth.iloc[0, 0]) == (1, 1)


@pytest.mark.parametrize("named", [None, "file", "pickle"])
@pytest.mark.parametrize("kind", [bytes, bytearray])
def test_a_large_buffer_in_an_objects_own_pickle_takes_an_arrays_route(named, kind):
    class Holder:
        def __init__(self, *buffers):
            self.buffers = buffers

        def __reduce_ex__(self, protocol):
            return Holder, tuple(map(pickle.PickleBuffer, self.buffers))

    sent = Holder(kind(b"a" * LARGE), kind(b"small"), kind(b"b" * LARGE))
    arrived, records = ship([np.ones(LARGE), types.SimpleNamespace(holder=sent)], named)
    buffers = list(map(memoryview, arrived[1].holder.buffers))
    assert buffers == list(sent.buffers)
    assert {buffer.readonly for buffer in buffers} == {kind is bytes}
    if named != "pickle":
        assert records["args[0][1].holder"].strategy == (named or "shared_memory")


def test_the_record_of_a_writable_memmap_says_how_to_avoid_the_copy(tmp_path):
    np.memmap(tmp_path / "a", "u1", "w+", shape=LARGE).flush()
    _, copied = ship(np.memmap(tmp_path / "a", "u1", "r+")[1:])
    _, referred = ship(np.memmap(tmp_path / "a", "u1", "r")[1:])
    assert 'mode="r" goes by reference' in copied["args[0]"].reason
    assert referred["args[0]"].strategy == "file"


@pytest.fixture
def small_files():
    """Keep a fault from filling the disk, where the system has a way."""
    if sys.platform == "win32":
        yield
        return
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (64 << 20, limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("named", [None, "pickle", "shared_memory", "file", "zarr", "imageio"])
@pytest.mark.parametrize("dtype", ["u1", object])
def test_a_broadcast_view_that_nothing_could_hold_is_refused_at_once(small_files, named, dtype):
    view = np.broadcast_to(np.ones((100, 100), dtype), (10**6, 10**5, 100, 100))
    with pytest.raises(TransferError, match=r"args\[0\]\[0\]: there is no room .* broadcast .* made from"):
        ship([view], named)


def test_it_is_refused_for_a_cluster_and_without_the_runtime_too():
    view = np.broadcast_to(np.uint8(1), (10**8, 10**7))
    packer = Packer(registry, Peer(remote=True), "argument")
    with pytest.raises(TransferError, match="no room"):
        packer.pack([view], ["args[0]"], [None], copy=True)
    packer.release()
    with pytest.raises(TransferError, match="no room"):
        registry.get_strategy_by_name("pickle").prepare(view)


def test_an_exception_is_a_value_whatever_its_constructor_takes():
    class TooDeepError(OSError):
        def __init__(self, depth, *, unit):
            super().__init__(2, f"{depth} {unit} is too deep")
            self.depth = depth

    arrived, _ = ship(TooDeepError(3, unit="m"))
    assert (type(arrived), arrived.errno, arrived.depth) == (TooDeepError, 2, 3)
    assert arrived.strerror == "3 m is too deep"


def test_what_a_script_keeps_at_its_top_level_crosses(env):
    header = struct.Struct("<H")
    doubled = np.frompyfunc(lambda x: 2 * x, 1, 1)
    used = np.vectorize(lambda x: x + 1, otypes=[int])
    used([0])
    results = call(env, lambda: (header.unpack(b"\1\0"), list(doubled([2])), list(used([2]))))
    assert results == ((1,), [4], [3])

"""One contract, whatever the strategy, the dtype, the shape and the strides."""

import pickle
import pickletools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from wetlands_transfer import registry
from wetlands_transfer.pickling.pickler import dumps

from support import LARGE, TARGETS, assert_same, run_program
from support.parcels import ship

pytestmark = pytest.mark.portable

CORE = ["pickle", "file", "shared_memory"]
leaf_dtypes = hnp.scalar_dtypes() | hnp.byte_string_dtypes() | hnp.unicode_string_dtypes()
dtypes = leaf_dtypes | hnp.array_dtypes(leaf_dtypes, allow_subarrays=True, max_size=3)


@st.composite
def arrays(draw):
    """Random bytes, so every NaN and every odd bit pattern turns up, behind random strides."""
    dtype = draw(dtypes)
    shape = draw(hnp.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=4))
    if shape and draw(st.booleans()):
        shape = (draw(st.integers(300, 3000)), *shape[1:])
    data = np.random.default_rng(draw(st.integers(0, 9))).bytes(int(np.prod(shape)) * dtype.itemsize)
    array = np.ndarray(shape, dtype, bytearray(data))
    steps = tuple(slice(None, None, draw(st.sampled_from([1, 1, -1, 2, -3]))) for _ in shape)
    array = array[(*steps, ...)].transpose(draw(st.permutations(range(len(shape)))))
    return np.broadcast_to(array, (2, *array.shape)) if draw(st.booleans()) else array


@pytest.mark.parametrize("name", CORE)
@given(array=arrays())
def test_a_strategy_alone_is_exact_private_and_outlives_its_cleanup(name, array):
    strategy, original = registry.get_strategy_by_name(name), array.copy()
    handle = strategy.prepare(array)
    payload = pickle.loads(pickle.dumps(handle.payload))
    first = strategy.finalize(payload)
    assert_same(first, original)
    first[...] = np.zeros((), array.dtype)
    second = strategy.finalize(payload)
    strategy.cleanup_transfer(handle)
    strategy.cleanup_transfer(handle)
    strategy.cleanup_transfer(strategy.prepare(np.zeros_like(original)))  # which must not reuse its memory
    assert_same(second, original)
    assert_same(array.copy(), original)


@pytest.mark.parametrize("name", CORE)
@given(array=arrays())
def test_a_round_trip_to_another_numpy_is_exact(old_env, name, array):
    task = old_env.submit(TARGETS, "identity", array, transfer=name).wait_for()
    assert_same(task.result, array)
    assert [record.strategy for record in task.transfers] == [name, name]


@pytest.mark.parametrize("name", CORE)
@pytest.mark.parametrize("view", [lambda a: a, lambda a: a.T, lambda a: a[::-1, ::2], lambda a: a[None, :1]])
def test_arrays_that_are_copied_in_parallel_are_exact(backend, name, view):
    array = view(np.arange(3 * 1777 * 1001, dtype=np.uint32).reshape(3, 1777, 1001))
    arrived = ship(array, name)[0]
    assert_same(arrived, array)
    assert arrived.flags.fnc == array.flags.fnc


def test_large_buffers_stay_out_of_the_pickle_and_are_not_copied():
    array = np.ones(LARGE, np.uint8)
    body, (buffer,) = dumps({"image": array})
    assert len(body) < 1000
    assert np.shares_memory(np.asarray(buffer), array)


def test_numpys_own_pickles_are_never_used():
    body, _ = dumps([np.ones(2), np.float32(1), np.dtype("u2"), np.ma.array([1], mask=[1]), np.array([None])])
    words = {argument for _, argument, _ in pickletools.genops(body) if isinstance(argument, str)}
    assert not words & {"_reconstruct", "_frombuffer", "scalar", "_mareconstruct", "dtype"}


def test_the_core_works_alone_through_any_queue(backend, tmp_path):
    program = """
        import multiprocessing, sys
        import numpy as np
        from wetlands_transfer import registry

        def receive(receiving, sending):
            for name, payload in iter(receiving.get, None):
                sending.put(int(registry.get_strategy_by_name(name).finalize(payload).sum()))

        if __name__ == "__main__":
            context = multiprocessing.get_context("spawn")
            receiving, sending = context.Queue(), context.Queue()
            child = context.Process(target=receive, args=(receiving, sending))
            child.start()
            for name in sys.argv[1:]:
                strategy = registry.get_strategy_by_name(name)
                handle = strategy.prepare(np.ones(1 << 20, np.uint8))
                receiving.put((name, handle.payload))
                print(sending.get(timeout=60))
                strategy.cleanup_transfer(handle)
            receiving.put(None)
            child.join()
            assert not any(module.startswith("wetlands_runtime") for module in sys.modules)
    """
    assert run_program(program, tmp_path, *CORE).stdout.split() == [str(1 << 20)] * 3

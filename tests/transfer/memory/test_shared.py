"""Arrays that travel by reference, and values that are staged once."""

import numpy as np
import pytest

from wetlands_runtime.ndarray import NDArray
from wetlands_transfer import TransferError, registry, shared_copy, shared_empty

from support import LARGE, STRATEGIES, TARGETS, assert_same, routes, wait_until
from support.leaks import mapped_segments
from support.parcels import ship

pytestmark = [pytest.mark.usefixtures("backend"), pytest.mark.system]
MAKE_SHARED = "__import__('wetlands_transfer').shared_copy(np.arange(args[0]))"


@pytest.mark.parametrize("shape", [5, (), (0, 3), (3, 700, 1000)])
def test_shared_arrays_are_plain_arrays(shape):
    array = shared_empty(shape, ">u2")
    array[...] = 7
    assert_same(array, np.full(shape, 7, ">u2"))
    assert_same(shared_copy(array.T), array.T)
    assert_same(ship(array)[0].copy(), array)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: shared_empty(3, object), "cannot be shared"),
        (lambda: shared_copy(np.ma.array([1], mask=[1])), "lose the mask"),
        (lambda: shared_empty((2, -1)), "negative"),
        (lambda: shared_empty(1 << 42, "u1"), "4,398,046,511,104 bytes needed"),
    ],
)
def test_what_cannot_be_shared_is_refused(make, message):
    with pytest.raises((TransferError, ValueError), match=message):
        make()


def test_views_go_by_reference_whatever_is_named(env):
    array, mirror = shared_copy(np.zeros((6, 8), np.int32)), np.zeros((6, 8), np.int32)
    views = [
        lambda a: a[::-2, 1::3],
        lambda a: a.T[2],
        lambda a: a[3, 3, ...],
        lambda a: a.view(np.uint8)[:, 5],
        lambda a: np.lib.stride_tricks.as_strided(a, (3,), (36,)),
        lambda a: np.ma.array(a[5]),
    ]
    for value, (view, name) in enumerate(zip(views, [*STRATEGIES, None]), 1):
        env.execute(TARGETS, "fill", (view(array), value), transfer=name)
        view(mirror)[...] = value
        assert (array == mirror).all()


def test_a_copy_of_a_shared_array_is_ordinary(env):
    array = shared_copy(np.zeros(LARGE))
    copy = array + 0
    env.execute(TARGETS, "fill", (copy, 1))
    assert not copy.any() and not array.any()


def test_a_shared_array_among_many_small_ones_still_goes_by_reference():
    array = shared_empty(3)
    assert np.shares_memory(ship([*(np.zeros(2) for _ in range(500)), array])[0][-1], array)


def test_a_read_only_view_arrives_read_only(env):
    view = shared_empty(4)[1:]
    view.flags.writeable = False
    assert env.execute(TARGETS, "evaluate", ("args[0].flags.writeable", view)) is False


def test_a_shared_array_that_comes_back_is_the_same_memory(env):
    array = shared_empty(LARGE)
    assert np.shares_memory(env.execute(TARGETS, "identity", array), array)


def test_several_workers_fill_slices_of_one_output(env):
    env.launch(max_workers=2)
    output = shared_empty((8, LARGE), np.uint8)
    for task in [env.submit(TARGETS, "fill", (output[row], row)) for row in range(8)]:
        task.wait_for()
    assert (output == np.arange(8)[:, None]).all()


def test_an_array_passes_through_the_host_uncopied_and_outlives_its_maker(old_env, new_env):
    array = old_env.execute(TARGETS, "evaluate", (MAKE_SHARED, LARGE))
    old_env.exit()
    new_env.execute(TARGETS, "keep", array)
    new_env.execute(TARGETS, "evaluate", "kept[0].__setitem__(0, -1)")
    assert (array[0], array[-1]) == (-1, LARGE - 1)
    del array
    array = new_env.execute(TARGETS, "evaluate", "kept.pop()")  # now the second worker is its only holder
    assert (array[0], array[-1]) == (-1, LARGE - 1)


def test_a_shared_array_is_freed_in_every_process_when_it_is_dropped(env):
    worker, array = env.execute(TARGETS, "pid"), shared_empty(LARGE)
    env.execute(TARGETS, "fill", array)
    assert mapped_segments(worker)
    del array
    assert not mapped_segments()
    wait_until(lambda: not mapped_segments(worker))


def test_a_queued_call_keeps_its_shared_argument_alive(env):
    task = env.submit(TARGETS, "evaluate", ("int(args[0].sum())", shared_copy(np.ones(5))), start=False)
    assert task.start().wait_for().result == 5


@pytest.mark.parametrize("name", [None, *STRATEGIES])
def test_a_prepared_value_is_staged_once_and_private_to_each_call(env, name):
    array = np.ones((512, 1024), np.uint16)
    handle = env.prepare({"image": array}, name)
    array[...] = 9
    spoil = "(int(args[0]['image'].max()), args[0]['image'].fill(5))[0]"
    for _ in range(3):
        task = env.submit(TARGETS, "evaluate", (spoil, handle)).wait_for()
        assert task.result == 1
        assert routes(task)['args[1]["image"]'] == (name or "shared_memory")
        assert all(record.reason.startswith("staged") for record in task.transfers)
    env.cleanup(handle)
    env.cleanup(handle)
    with pytest.raises(TransferError, match=r"args\[0\].*cleaned up"):
        env.execute(TARGETS, "identity", handle)


def test_a_prepared_value_can_be_nested_mapped_and_kept(env):
    handle = env.prepare(np.arange(LARGE))
    assert env.execute(TARGETS, "evaluate", ("args[0][0] is args[1]", [handle], handle))
    assert [array[-1] for array in env.map(TARGETS, "identity", [handle] * 3)] == [LARGE - 1] * 3
    env.execute(TARGETS, "keep", handle)
    env.cleanup(handle)
    env.execute(TARGETS, "identity", np.zeros(LARGE, np.int64))
    assert env.execute(TARGETS, "evaluate", "int(kept[0][-1])") == LARGE - 1


def test_cleanup_waits_for_the_calls_that_have_the_handle(env, tmp_path):
    registry.register_strategy(type(registry.get_strategy_by_name("file"))(tmp_path))
    handle, forgotten = (env.prepare(np.ones(3), "file") for _ in range(2))
    task = env.submit(TARGETS, "identity", handle, start=False)
    env.cleanup(handle)
    assert task.start().wait_for().result.sum() == 3
    assert len(list(tmp_path.rglob("*.npy"))) == 1
    env.exit()
    assert not list(tmp_path.iterdir())
    assert "cleaned up" in repr(forgotten)


def test_ndarray_covers_a_shared_array(old_env):
    with NDArray(np.zeros((2, 3), np.uint8)) as boxed:
        assert (boxed.shape, boxed.dtype) == ((2, 3), np.uint8)
        old_env.execute(TARGETS, "evaluate", ("args[0].array.fill(4)", boxed))
        array = boxed.array
    assert array.sum() == 24
    with pytest.raises(ValueError, match="closed"):
        boxed.array  # noqa: B018
    make = "__import__('wetlands_runtime.ndarray').ndarray.NDArray(shape=(4,), dtype='f4')"
    made = old_env.execute(TARGETS, "evaluate", make)
    made.unlink()
    assert (type(made), made.array.shape, made.array.dtype) == (NDArray, (4,), np.float32)
    made.dispose()
    made.close()
    with pytest.raises(ValueError, match="either an array"):
        NDArray(shape=(2,))

"""`submit_tiles`: progress, cancelling and failures."""

import gc
import threading
import weakref

import numpy as np
import pytest
from scipy import ndimage
from targets import everyday, tiled

from wetlands_runtime import ExecutionException, TaskEventType, TaskStatus

from support import wait_until

IMAGE = np.arange(64).reshape(8, 8)


def held(env, gate, first, out=None, **options):
    """A task of 16 tiles, which has got as far as the tile with that number."""
    task = env.submit_tiles(
        tiled.__file__, "held_from", IMAGE, 2, out=out, args=(first, str(gate)), **options
    )
    wait_until(lambda: task.current == first and gate.with_suffix(".reached").exists())
    return task


def test_the_task_counts_tiles_and_gives_the_result(env, tmp_path):
    task, heard = held(env, tmp_path / "gate", 3), []
    task.listen(lambda event: heard.append((event.type, event.task.current)))
    assert (task.status, task.maximum, task.progress) == (TaskStatus.RUNNING, 16, 3 / 16)
    (tmp_path / "gate").touch()
    assert np.array_equal(task.future.result(60), IMAGE + 1)
    wait_until(lambda: heard[-1:] == [(TaskEventType.COMPLETION, 16)])
    assert heard[0][0] is TaskEventType.UPDATE and heard == sorted(heard, key=lambda each: each[1])
    masked = env.submit_tiles("numpy", "sum", IMAGE, 2, out=list, where=np.eye(4)).wait_for()
    assert (masked.current, masked.maximum, len(masked.result)) == (4, 4, 4)


@pytest.mark.parametrize("how", ["waiting", "polite", "forced"])
@pytest.mark.needs("long")
def test_cancelling_starts_no_more_tiles_and_keeps_the_finished_ones(env, tmp_path, how):
    np.save(tmp_path / "out.npy", IMAGE * 0)
    out = np.load(tmp_path / "out.npy", "r+")
    task = held(env, tmp_path / "gate", 4, out, kwargs={"polite": how == "polite"})
    task.cancel(force=how == "forced", grace=0)
    if how == "waiting":
        (tmp_path / "gate").touch()
    assert task.wait_for(60).status is TaskStatus.CANCELED
    assert np.array_equal(out[:2], IMAGE[:2] + 1)
    assert not out[4:].any() and (how == "waiting" or not out[2:].any())
    assert np.array_equal(env.map_tiles("numpy", "copy", IMAGE, 4), IMAGE)


def test_the_labels_of_a_canceled_task_are_joined(env, tmp_path):
    out, gate = np.zeros((8, 8), "u2"), tmp_path / "gate"
    task = env.submit_tiles(
        tiled.__file__, "held_from", IMAGE % 8 // 3, 2, 1, out, (4, str(gate)), labels=True
    )
    wait_until(lambda: task.current == 4)
    task.cancel(force=True, grace=0)
    task.wait_for(60)
    assert out[:3].tolist() == [[1, 1, 1, 2, 2, 2, 3, 3]] * 2 + [[0] * 8]


def test_cancelling_stops_the_copy_of_an_image_that_is_its_own_out(env):
    asked, gate = [], threading.Event()

    class Slow:
        shape, dtype = IMAGE.shape, IMAGE.dtype

        def __getitem__(self, key):
            asked.append(key)
            gate.wait(60)
            return IMAGE[key]

        __setitem__ = None

    image = Slow()
    task = env.submit_tiles("numpy", "copy", image, 2, out=image)
    wait_until(lambda: asked)
    task.cancel()
    gate.set()
    assert (task.wait_for(60).status, len(asked)) == (TaskStatus.CANCELED, 1)


def test_bad_arguments_raise_at_once_and_a_bad_tile_fails_the_task(env):
    with pytest.raises(ValueError, match="tile is 0"):
        env.submit_tiles("numpy", "copy", IMAGE, 0)
    task = env.submit_tiles(everyday.__file__, "fail_on", IMAGE, 2, args=4)
    with pytest.raises(ExecutionException, match=r"bad tile \[tile 2 "):
        task.wait_for()
    assert (task.status, task.exception.index) == (TaskStatus.FAILED, 2)


def test_a_function_object_takes_all_the_arguments_and_times_each_tile(env, tmp_path):
    @env.function
    def halved(labels, stack, factor, place):
        return (labels * stack.sum(axis=0) * factor)[::2, ::2], place.index

    images, options = (IMAGE, np.ones((3, 8, 8), int)), {"axes": "yx,cyx->yx,", "scale": 1 / 2, "pad": "edge"}
    options.update(tile=6, overlap=2, out=(None, list), args=2, where=[[1, 0, 0, 0]])
    for array, indexes in (
        halved.map_tiles(images, **options),
        halved.submit_tiles(images, **options).wait_for().result,
    ):
        assert np.array_equal(array, (IMAGE * 6)[::2, ::2] * [1, 1, 1, 0])
        assert [index for _, index in indexes] == [0, 2]
    stuck = env.function(tiled.__file__, "held_from", timeout=0.2)
    with pytest.raises(ExecutionException, match="tile 0") as caught:
        stuck.submit_tiles(IMAGE, 8, args=(0, str(tmp_path / "gate"))).wait_for()
    assert caught.value.category == "timeout"


@pytest.mark.needs("long")
def test_exit_ends_the_task(env, tmp_path):
    task = held(env, tmp_path / "gate", 2, kwargs={"polite": True})
    env.exit()
    assert task.wait_for(60, check=False).status in (TaskStatus.CANCELED, TaskStatus.FAILED)
    assert not env.launched()


@pytest.mark.needs("long")
def test_a_finished_task_keeps_no_image(env):
    image = IMAGE % 3 > 0
    expected, reference = ndimage.label(image)[0], weakref.ref(image)
    gc.disable()
    try:
        task = env.submit_tiles(everyday.__file__, "components", image, 3, 1, labels=True).wait_for()
        del image
        wait_until(lambda: reference() is None)
    finally:
        gc.enable()
    assert np.array_equal(task.result, expected)


def test_a_tile_that_was_written_and_never_reported_leaves_no_numbers_of_its_own(env, tmp_path):
    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", "u2", (2, 8))

    @env.function
    def label(tile, place):
        import os

        if place.core[1].start == 4:  # the worker dies as it packs its answer, after it has written
            from wetlands_runtime.worker.state import current_worker

            current_worker().task.result.pack = lambda *_, **__: os._exit(1)
        return np.pad([[1], [1]], [(0, 0), (place.core[1].start - place.seen[1].start, tile.shape[1])])[
            :, : tile.shape[1]
        ]

    with pytest.raises(ExecutionException, match="died"):
        label.map_tiles(np.zeros((2, 8)), 2, 1, out=out, labels=True)
    assert out[0, :6].tolist() == [1, 0, 2, 0, 0, 0]

"""Residents, tiles, limits, logs and nested routines, with workers on nodes."""

import asyncio
import logging

import numpy as np
import pytest
import zarr
from scipy import ndimage
from targets import everyday, nesting

from wetlands_runtime import ExecutionException, TaskStatus

from support import LARGE, is_alive, wait_until
from support.residents import check_every_kind_of_call

EVERYDAY = everyday.__file__


def test_a_resident_from_a_local_launch_goes_to_the_nodes_and_is_freed_there(env, client, tmp_path):
    journal, weights = tmp_path / "journal", np.zeros(LARGE)
    weights[:3] = 1
    inner = env.resident("numpy", "array", (weights,))
    model = env.resident(EVERYDAY, "Model", (journal, inner))
    weights[:] = 0
    with env:
        env.launch(cluster=client)
        check_every_kind_of_call(env, model)
        assert journal.read_text().count("made") <= 2
        env.cleanup(model)
        wait_until(lambda: journal.read_text().count("freed") == journal.read_text().count("made"))


def test_a_large_constant_crosses_to_each_node_once(remote, monkeypatch):
    from wetlands_runtime.cluster import connection

    sizes, upload = [], connection.upload
    monkeypatch.setattr(connection, "upload", lambda *a, **k: (sizes.append(len(a[2])), upload(*a, **k))[1])
    assert list(remote.map(EVERYDAY, "scribble", range(8), (np.ones(LARGE),))) == [LARGE] * 8
    assert sizes in ([8 * LARGE], [8 * LARGE] * 2)


def test_tiles(remote, tmp_path):
    image = np.random.default_rng(0).integers(0, 1000, (37, 50))
    try:
        stored = zarr.create(
            store=str(tmp_path / "image"), shape=image.shape, chunks=(7, 5), dtype=image.dtype
        )
        stored[...] = image
        remote.map_tiles(EVERYDAY, "box_filter", stored, 16, 2, stored, args=[(2, 2)])
        assert np.array_equal(stored[...], everyday.box_filter(image, (2, 2)))
        remote.map_tiles(EVERYDAY, "components", image > 450, 16, 1, stored, labels=True)
        assert np.array_equal(stored[...], ndimage.label(image > 450)[0])
    finally:
        if not zarr.__version__.startswith("2."):
            zarr.core.sync.cleanup_resources()


def test_limits(env, client):
    with env:
        env.launch(cluster=client, threads=3, max_tasks_per_worker=1)
        assert env.execute("os", "getenv", "OMP_NUM_THREADS") == "3"
        assert len(set(env.map(EVERYDAY, "nap", [0] * 4))) == 4
        with pytest.raises(ExecutionException) as caught:
            env.execute("time", "sleep", 600, timeout=0.2)
        assert caught.value.category == "timeout"


def test_records_and_edits_are_heard(remote, caplog, tmp_path):
    caplog.set_level(logging.INFO, "wetlands_runtime")
    remote.execute(EVERYDAY, "talk")
    assert ("seg.model", logging.INFO, "loaded 100%") in caplog.record_tuples
    module = tmp_path / "seg.py"
    module.write_text("def run(): return 1")
    with remote.stream("builtins", "iter", [[1]]) as stream:  # so that the other node has both calls
        next(stream)
        remote.execute(module, "run")
        module.write_text("def run(): return 2")
        is_stale = remote.execute(module, "run") == 1
    assert caplog.text.count(f"{module} has been edited") == is_stale


def test_nested_routines(env, client, tmp_path):
    with env:
        env.launch(cluster=client, context_vars=[nesting.user])
        with env.dispatching(nested=True):
            assert len({*nesting.call(nesting.pid)}) == 2
            assert nesting.fibonacci(8) == 21
            assert len(asyncio.run(nesting.tree(3))) == 15
            own, returned = nesting.add_one_below(np.zeros(LARGE))
            assert (own.sum(), returned.sum()) == (0, LARGE)
            assert nesting.survive(nesting.refuse)[:2] == ("Refusal", ("no", 7))
            assert nesting.users() == (None, "parent", "parent")
            items = nesting.drive(np.ones(LARGE), tmp_path / "closed")[1]
            assert [array.sum() / LARGE for _, array in items] == [1, 2, 3]
            task = env.submit(nesting.__file__, "call", (nesting.hang, tmp_path / "pid"))
        wait_until((tmp_path / "pid").exists)
        task.cancel()
        assert task.wait_for(20).status is TaskStatus.CANCELED
        wait_until(lambda: not is_alive(int((tmp_path / "pid").read_text())))

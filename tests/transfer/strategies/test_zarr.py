import contextlib
import json
import os
import shutil
import threading
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from wetlands_runtime import ExecutionException
from wetlands_transfer import TransferError, registry
from wetlands_transfer.strategies import ZarrTransfer
from wetlands_transfer.strategies.formats import zarr_store
from wetlands_transfer.system.threads import most_threads

from support import TARGETS, assert_same, routes
from support.disk import ON_DISK, prepared, round_trip

CUBE = np.arange(3 * 50 * 70, dtype="u2").reshape(3, 50, 70)
ZARR_3 = not zarr.__version__.startswith("2.")  # Python 3.10 has only zarr 2
FORMAT_2 = {"zarr_format": 2} if ZARR_3 else {}


@pytest.fixture(autouse=True)
def stop_zarrs_threads(scratch_directory):
    yield
    if ZARR_3:
        zarr.core.sync.cleanup_resources()


def store(path, data):
    """In format 2, by whichever zarr the host has."""
    stored = zarr.open_array(str(path), mode="w", shape=data.shape, dtype=data.dtype, **FORMAT_2)
    stored[...] = data
    return stored


@pytest.fixture(params=["old_env", "new_env"])
def other(request):
    return request.getfixturevalue(request.param)


def metadata(payload):
    return json.loads(Path(payload["path"], ".zarray").read_text())


@given(
    hnp.arrays(hnp.nested_dtypes(max_leaves=3), hnp.array_shapes(min_dims=0, min_side=0, max_side=4)),
    st.none() | st.integers(1, 3) | st.lists(st.sampled_from([1, 2, 3, -1]), min_size=1, max_size=4),
    st.booleans(),
)
def test_any_array_returns_exactly_whatever_its_chunks(sent, chunks, transpose):
    sent = sent.T if transpose else sent
    assert_same(round_trip(ZarrTransfer(chunks=chunks), sent), sent)


def test_zarr_2_and_zarr_3_both_read_a_kept_store(other, tmp_path):
    fields = [("n", "<i4"), ("x", "<f8"), ("s", "S2")]
    arrays = [
        CUBE.astype(code) for code in ("?", "u8", "f2", "c16", ">u2", ">f8", "M8[s]", "S4", "U4", fields)
    ]
    arrays += [np.asfortranarray(CUBE), CUBE[::-1, ::3], CUBE[:0]]
    for number, sent in enumerate(arrays):
        with prepared(ZarrTransfer(tmp_path, chunks=(16, 32)), sent) as payload:
            kept = shutil.copytree(payload["path"], tmp_path / f"{number}.zarr")
        got, _ = other.execute(ON_DISK, "zarr_read", args=(str(kept),))
        assert_same(got, sent)


def test_a_dtype_that_some_zarr_lacks_is_stored_as_opaque_items(other):
    for dtype in ("g", np.dtype("u1,f8", align=True), [("in", [("a", "u2")])], [("a", "u2", 2)]):
        sent = np.ones((2, 3), dtype)
        with prepared(ZarrTransfer(), sent) as payload:
            got, _ = other.execute(ON_DISK, "zarr_read", args=(payload["path"],))
        assert_same(got, sent.view(f"V{sent.itemsize}"))


BLOSC = {"id": "blosc", "cname": "zstd", "clevel": 3, "shuffle": 2, "blocksize": 0}
COMPRESSORS = [
    (None, None),
    *[(name, {"id": name}) for name in ("lz4", "blosc", "zlib", "gzip", "bz2", "lzma")],
    ("zstd", {"id": "zstd", "level": 1}),
    ({"id": "zlib", "level": 9}, {"id": "zlib", "level": 9}),
    (numcodecs.Zstd(5), {"id": "zstd", "level": 5}),
    (numcodecs.Blosc("zstd", 3, numcodecs.Blosc.BITSHUFFLE), BLOSC),
]
if ZARR_3:
    COMPRESSORS += [
        (numcodecs.Zstd(5, checksum=True), {"id": "zstd", "level": 5}),
        (zarr.codecs.ZstdCodec(level=3), {"id": "zstd", "level": 3}),
        (zarr.codecs.GzipCodec(level=2), {"id": "gzip", "level": 2}),
        (zarr.codecs.BloscCodec(cname="zstd", clevel=3, shuffle="bitshuffle"), BLOSC),
    ]


def test_every_compressor_means_the_same_to_zarr_2_and_zarr_3(other, tmp_path):
    for compressor, stored in COMPRESSORS:
        strategy = ZarrTransfer(directory=tmp_path, chunks=(32, 32), compressor=compressor)
        with prepared(strategy, CUBE) as payload:
            assert metadata(payload)["compressor"] == stored
            got, chunks = other.execute(ON_DISK, "zarr_read", args=(payload["path"],))
        assert_same(got, CUBE)
        assert chunks == (1, 32, 32)

        registry.register_strategy(strategy)
        task = other.submit(TARGETS, "invert", args=(CUBE,), transfer="zarr").wait_for()
        assert_same(task.result, ~CUBE)
        assert routes(task) == {"args[0]": "zarr", "result": "zarr"}


@pytest.mark.parametrize(
    ("chunks", "expected"),
    [(8, [3, 8, 8]), ((20, 99), [1, 20, 70]), ((None, 9, -1), [3, 9, 70]), ((5, 2, 4, 6), [2, 4, 6])],
)
def test_chunks_apply_to_the_last_axes(chunks, expected):
    with prepared(ZarrTransfer(chunks=chunks), CUBE) as payload:
        assert metadata(payload)["chunks"] == expected


@pytest.mark.parametrize(("order", "expected"), [("C", [1, 1500, 2000]), ("F", [3, 3000, 400])])
def test_default_chunks_are_slabs_of_the_sources_memory(order, expected):
    with prepared(ZarrTransfer(), np.zeros((3, 3000, 2000), "u1", order)) as payload:
        assert metadata(payload)["chunks"] == expected
        assert sum(file.stat().st_size for file in Path(payload["path"]).iterdir()) < 100_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chunks": 0}, "positive length"),
        ({"chunks": (4, 2.5)}, "positive length"),
        ({"compressor": "jpeg"}, "one of blosc"),
        ({"compressor": numcodecs.Quantize(2, "f4")}, "lossless"),
        ({"compressor": {"id": "zstd", "lvl": 3}}, "no setting 'lvl'"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        ZarrTransfer(**options)


def test_a_bad_setting_of_a_compressor_is_a_clear_error():
    for config in ({"id": "blosc", "cname": "none such"}, {"id": "zlib", "level": 99}):
        with pytest.raises(TransferError, match=r"compressor.*Check its settings"):
            ZarrTransfer(compressor=config).prepare(CUBE)


def test_chunks_are_written_and_read_by_several_threads_at_once(monkeypatch):
    threads = most_threads()
    assert threads > 1, "this test needs two cores"
    meeting = threading.Barrier(threads, timeout=20)  # breaks unless that many chunks are under way
    checksum = zarr_store.checksum

    def waiting(data):
        meeting.wait()
        return checksum(data)

    monkeypatch.setattr(zarr_store, "checksum", waiting)
    monkeypatch.setattr("wetlands_transfer.strategies.zarr.checksum", waiting)
    sent = np.arange(threads * 4 * 100).reshape(-1, 100)
    assert_same(round_trip(ZarrTransfer(chunks=(1, -1)), sent), sent)


@pytest.mark.parametrize("sent", [CUBE, np.zeros_like(CUBE)], ids=["data", "zeros"])
def test_a_missing_chunk_is_an_error_that_names_it(sent):
    with prepared(ZarrTransfer(chunks=(25, 35)), sent) as payload:
        os.remove(os.path.join(payload["path"], "2.1.0"))
        with pytest.raises(TransferError, match=r"cannot load .*2\.1\.0 .*FileNotFoundError"):
            ZarrTransfer().finalize(payload)


def test_a_worker_without_zarr_is_an_error_not_a_fallback(bare_env):
    with pytest.raises(TransferError, match=r"args\[0\].*needs zarr.*'bare'"):
        bare_env.execute(TARGETS, "nothing", args=(CUBE,), transfer="zarr")


def test_a_stored_array_larger_than_memory_goes_by_reference(other, tmp_path, scratch_directory):
    shape = (1 << 20, 1 << 20)
    plate = str(tmp_path / "plate é.zarr")
    huge = zarr.open_array(
        plate, mode="w", path="well/0", shape=shape, chunks=(256, 256), dtype="u2", fill_value=0, **FORMAT_2
    )
    huge[-50:, -70:] = CUBE[1]
    task = other.submit(ON_DISK, "zarr_tile", args=(huge, np.s_[-50:, -70:])).wait_for()
    assert task.result[:3] == ("Array", shape, False)
    assert_same(task.result[3], CUBE[1])
    assert ("zarr", "data on disk goes by reference") in [(r.strategy, r.reason) for r in task.transfers]
    assert os.listdir(scratch_directory) == []

    other.execute(ON_DISK, "zarr_fill", args=(huge, np.s_[:2, :2], 9))
    assert huge[1, :3].tolist() == [9, 9, 0]

    back = other.execute(TARGETS, "identity", args=([huge],))[0]
    root = str(back.store.root) if ZARR_3 else back.store.path
    assert (type(back), root, back.path) == (zarr.Array, plate, "well/0")


def test_a_read_only_array_stays_read_only_in_both_directions(other, tmp_path):
    store(tmp_path / "a", CUBE)
    got = other.execute(ON_DISK, "zarr_open", args=(str(tmp_path / "a"), "r"))
    assert got.read_only
    assert_same(got[...], CUBE)
    with pytest.raises(ExecutionException, match=r"read-only"):
        other.execute(ON_DISK, "zarr_fill", args=(got, 0, 0))


def test_a_zipped_store_goes_by_reference(other, tmp_path):
    store(tmp_path / "a", CUBE)
    archive = shutil.make_archive(tmp_path / "a", "zip", tmp_path / "a")
    with contextlib.closing(zarr.storage.ZipStore(archive, mode="r")) as zipped:
        task = other.submit(ON_DISK, "zarr_tile", args=(zarr.open_array(zipped, mode="r"), 2)).wait_for()
    assert routes(task)["args[0]"] == "zarr"
    assert_same(task.result[3], CUBE[2])


@pytest.mark.skipif(not ZARR_3, reason="only zarr 3 can hold an array of format 3")
def test_format_3_reaches_zarr_3_and_is_refused_by_zarr_2_with_a_remedy(old_env, new_env, tmp_path):
    stored = zarr.create_array(tmp_path / "a", data=CUBE, chunks=(1, 10, 10), shards=(1, 50, 70))
    assert_same(new_env.execute(ON_DISK, "zarr_tile", args=(stored, 1))[3], CUBE[1])
    with pytest.raises((TransferError, ExecutionException), match=r"args\[0\].*format 3.*zarr_format=2"):
        old_env.execute(ON_DISK, "zarr_tile", args=(stored, 1))


def test_a_store_that_has_gone_or_changed_shape_is_an_error(tmp_path):
    stored = store(tmp_path / "a", CUBE)
    with prepared(ZarrTransfer(), stored) as payload:
        store(tmp_path / "a", CUBE[0])
        with pytest.raises(TransferError, match="its shape there is"):
            ZarrTransfer().finalize(payload)
        shutil.rmtree(tmp_path / "a")
        with pytest.raises(TransferError, match="cannot be opened"):
            ZarrTransfer().finalize(payload)
    assert os.listdir(tmp_path) == []


def test_an_array_in_memory_is_no_reference(env):
    sent = zarr.array(CUBE)
    task = env.submit(ON_DISK, "zarr_tile", args=(sent, 1), transfer="zarr").wait_for()
    assert task.transfers[0].strategy == "pickle"
    assert_same(task.result[3], CUBE[1])

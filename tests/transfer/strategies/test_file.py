import array
import gzip
import io
import os
import tempfile
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from wetlands_transfer import TransferError
from wetlands_transfer.strategies import FileTransfer

from support import TARGETS, assert_same, routes
from support.disk import ON_DISK, prepared, round_trip

pytestmark = pytest.mark.system

PADDED = np.dtype([("flag", "u1"), ("value", ">f8"), ("id", "i2")], align=True)


@pytest.mark.parametrize(
    "dtype",
    [">u2", "M8[s]", "U3", PADDED, [("in", PADDED, (2,)), (("Größe", "深さ"), "f4")]],
    ids=str,
)
@pytest.mark.parametrize("order", "CF")
def test_the_file_is_a_npy_with_the_true_dtype(dtype, order):
    sent = np.arange(60_000).reshape(200, 300).astype(dtype, order=order)
    with prepared(FileTransfer(), sent) as payload:
        assert_same(np.load(payload["path"]), sent)
        assert_same(FileTransfer().finalize(payload), sent)


@given(hnp.arrays(hnp.nested_dtypes(max_leaves=4), hnp.array_shapes(min_dims=0, min_side=0, max_side=3)))
def test_numpy_and_the_receiver_both_read_any_array(sent):
    with prepared(FileTransfer(), sent) as payload:
        assert_same(np.load(payload["path"]), sent)
        assert_same(FileTransfer().finalize(payload), sent)


def test_a_dtype_with_thousands_of_fields_gets_a_long_header():
    sent = np.ones(2, [(f"column {number}", "u1") for number in range(4000)])
    with prepared(FileTransfer(), sent) as payload:
        assert np.load(payload["path"], max_header_size=1 << 20).dtype == sent.dtype


def test_what_npy_cannot_hold_is_not_supported():
    reordered = np.zeros(3, "i4,f8")[["f1", "f0"]]
    for value in (reordered, np.array([None]), np.ma.array([1]), "text", io.StringIO()):
        assert not FileTransfer().supports(value)
        with pytest.raises(TransferError, match="cannot carry"):
            FileTransfer().prepare(value)


def test_a_received_array_is_private_and_outlives_its_file():
    sent = np.arange(100_000)
    with prepared(FileTransfer(), sent) as payload:
        first = FileTransfer().finalize(payload)
        first[:] = 0
        second = FileTransfer().finalize(payload)
    assert not os.path.exists(payload["path"])
    assert_same(second, sent)
    assert not first.any()


@pytest.mark.parametrize(
    "sent",
    [
        b"",
        b"\r\n\x1a\0" * 100_000,
        bytearray(b"abc"),
        memoryview(b""),
        memoryview(b"abcdef")[::-2],
        memoryview(array.array("d", [1.5, 2.5])),
        memoryview(np.arange(12, dtype="i2").reshape(3, 4).T),
    ],
    ids=lambda value: type(value).__name__,
)
def test_bytes_and_their_kin_keep_their_type_and_need_no_numpy(bare_env, sent):
    task = bare_env.submit(TARGETS, "identity", args=(sent,), transfer="file").wait_for()
    assert (type(task.result), task.result) == (type(sent), sent)
    got, view = memoryview(task.result), memoryview(sent)
    assert (got.format, got.shape, got.readonly) == (view.format, view.shape, view.readonly)
    assert [(record.strategy, record.nbytes) for record in task.transfers] == [("file", view.nbytes)] * 2


def test_a_memoryview_that_python_cannot_rebuild_is_refused(env):
    with pytest.raises(TransferError, match=r"args\[0\].*np\.asarray\(view\)"):
        env.execute(TARGETS, "identity", args=(memoryview(np.zeros(2, ">u2")),), transfer="file")


@given(st.binary(), st.integers(0, 20))
def test_a_bytes_io_keeps_its_contents_and_position(data, position):
    sent = io.BytesIO(data)
    sent.seek(position)
    got = round_trip(FileTransfer(), sent)
    assert (type(got), got.getvalue(), got.tell(), sent.tell()) == (io.BytesIO, data, position, position)


@pytest.mark.parametrize(
    "opener",
    [
        lambda path: open(path, "rb"),  # noqa: SIM115
        lambda path: open(path, "r+b", buffering=0),  # noqa: SIM115
        lambda path: gzip.open(path.with_suffix(".gz")),  # noqa: SIM115
    ],
    ids=["buffered", "raw", "gzip"],
)
def test_an_open_file_goes_from_its_position_and_stays_there(bare_env, tmp_path, opener):
    data = os.urandom(100_000)
    (tmp_path / "data").write_bytes(data)
    (tmp_path / "data.gz").write_bytes(gzip.compress(data))
    with opener(tmp_path / "data") as file:
        file.read(10)
        task = bare_env.submit(TARGETS, "evaluate", ("args[0].read()", file), transfer="file").wait_for()
        assert task.result == data[10:] == file.read()
    assert (task.transfers[0].strategy, task.transfers[0].nbytes) == ("file", len(data) - 10)


@pytest.mark.parametrize("make", [tempfile.NamedTemporaryFile, tempfile.SpooledTemporaryFile])
def test_a_temporary_file_goes_with_its_unflushed_writes(make):
    with make() as file:
        file.write(b"abcdef")
        file.seek(2)
        with round_trip(FileTransfer(), file) as got:
            assert got.read() == b"cdef"


def test_an_open_file_comes_back_as_a_result(env, tmp_path):
    (tmp_path / "data").write_bytes(b"abcdef")
    task = env.submit(ON_DISK, "opened", args=(str(tmp_path / "data"), 4), transfer="file").wait_for()
    env.exit()
    with task.result as file:
        assert file.read() == b"ef"
    assert routes(task) == {"result": "file"}


def test_a_pipe_is_streamed_rather_than_held_in_memory():
    reading, writing = os.pipe()
    block = os.urandom(1 << 20)

    def feed():
        with open(writing, "wb") as pipe:
            pipe.writelines([block] * 160)

    feeder = threading.Thread(target=feed)
    feeder.start()
    tracemalloc.start()
    try:
        with open(reading, "rb") as pipe, round_trip(FileTransfer(), pipe) as got:
            assert tracemalloc.get_traced_memory()[1] < 80 << 20
            assert [got.read(len(block)) == block for _ in range(161)] == [True] * 160 + [False]
    finally:
        tracemalloc.stop()
        feeder.join()


def test_a_stream_that_would_block_is_an_error_rather_than_cut_short():
    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    with open(reading, "rb") as pipe, open(writing, "wb", buffering=0) as feed:
        feed.write(b"so far")
        with pytest.raises(TransferError, match="non-blocking"):
            FileTransfer().prepare(pipe)


def test_a_file_that_cannot_be_read_or_was_not_sent_by_file_gets_advice(env, tmp_path):
    for mode, transfer in (("wb", "file"), ("rb", None)):
        with open(tmp_path / "data", mode) as file, pytest.raises(TransferError, match='transfer="file"'):
            env.execute(TARGETS, "identity", args=(file,), transfer=transfer)

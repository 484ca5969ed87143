import os

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from wetlands_transfer import TransferError, registry
from wetlands_transfer.strategies import FileTransfer
from wetlands_transfer.values import memmaps

from support import TARGETS, assert_same, routes
from support.disk import ON_DISK, prepared, round_trip

pytestmark = pytest.mark.system

VALUES = np.arange(120_000, dtype=">i4").reshape(300, 400)
VIEWS = {
    "whole": lambda array: array,
    "plain": np.asarray,
    "rows": lambda array: array[200:],
    "transposed": lambda array: array.T,
    "reversed and stepped": lambda array: array[::-3, 7:][1:, ::-2],
    "reinterpreted": lambda array: array[5:].view("u1")[:, 1:],
    "0-d": lambda array: array[299, 399, ...],
    "broadcast": lambda array: np.broadcast_to(array[9], (5, 400)),
    "windows": lambda array: sliding_window_view(array[100], 3),
    "through a buffer": lambda array: np.frombuffer(array[7].data, "u2"),
}


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "values.npy", VALUES)
    return tmp_path / "values.npy"


def replace(path):
    np.save(path.with_name("other.npy"), -VALUES)
    os.replace(path.with_name("other.npy"), path)


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_any_view_of_a_read_only_memmap_goes_without_a_copy(path, scratch_directory, view):
    sent = view(np.load(path, mmap_mode="r"))
    assert registry.resolve_for_arg(sent).name == "file"
    with prepared(FileTransfer(), sent) as payload:
        assert os.listdir(scratch_directory) == []
        got = FileTransfer().finalize(payload)
    assert_same(got, view(VALUES))
    np.load(path, mmap_mode="r+")[...] = -1
    assert_same(got, view(np.full_like(VALUES, -1)))  # so it is the file that it shows


def test_a_worker_writes_to_its_view_and_never_to_the_file(old_env, path):
    sent = np.load(path, mmap_mode="r")[::-1, 100:]
    task = old_env.submit(ON_DISK, "scribble", args=(sent,)).wait_for()
    assert task.result[0] == "ndarray"
    assert_same(task.result[1], VALUES[::-1, 100:])
    assert (task.transfers[0].strategy, task.transfers[0].reason) == (
        "file",
        "data on disk goes by reference",
    )
    assert_same(np.load(path), VALUES)


def test_a_result_goes_by_reference_too_unless_its_file_has_gone(old_env, path):
    task = old_env.submit(ON_DISK, "mapped", args=(str(path),)).wait_for()
    assert routes(task) == {"result": "file"}
    assert_same(task.result, VALUES)
    assert_same(old_env.execute(ON_DISK, "mapped_then_deleted"), np.arange(100_000))


def test_a_file_larger_than_memory_is_not_read(env, tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.seek((1 << 40) - 1)
        file.write(b"\x07")
    huge = np.memmap(tmp_path / "huge", "u1", "r", offset=(1 << 20) + 3)
    assert env.execute(TARGETS, "evaluate", args=("len(args[0]), int(args[0][-1])", huge)) == (len(huge), 7)


@pytest.mark.parametrize("mode", ["r+", "c"])
def test_a_writable_memmap_is_captured(path, mode):
    sent = np.load(path, mmap_mode=mode)
    sent[0, 0] = 5
    with prepared(FileTransfer(), sent) as payload:
        sent[0, 0] = 6
        assert FileTransfer().finalize(payload)[0, 0] == 5


def test_a_copy_of_a_memmap_is_no_view_of_it(path):
    sent = np.load(path, mmap_mode="r").copy()
    sent[...] = 3
    assert_same(round_trip(FileTransfer(), sent), np.full_like(VALUES, 3))


@pytest.mark.parametrize("change", [os.remove, replace, lambda path: path.rename(path.with_name("moved"))])
def test_a_memmap_whose_name_has_passed_on_sends_what_the_sender_sees(env, path, change):
    sent = np.load(path, mmap_mode="r")
    change(path)
    newer = np.load(path, mmap_mode="r") if path.exists() else None
    for transfer in (None, "file"):
        assert_same(env.execute(TARGETS, "identity", args=(sent,), transfer=transfer), VALUES)
    assert newer is None or newer[0, 1] == -1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (os.remove, "No such file"),
        (replace, "another file"),
        (lambda path: os.truncate(path, 999), "999 bytes"),
    ],
)
def test_a_file_that_changes_on_the_way_is_an_error(path, change, cause):
    with prepared(FileTransfer(), np.load(path, mmap_mode="r")) as payload:
        change(path)
        with pytest.raises(TransferError, match=rf"values\.npy.*{cause}.*np\.array\(view\)"):
            FileTransfer().finalize(payload)


def test_without_proc_a_memmap_is_trusted_only_when_no_other_file_could_be_its_own(path):
    first = np.load(path, mmap_mode="r")
    assert memmaps._is_only_open_file(first.base, os.stat(path))
    replace(path)
    second = np.load(path, mmap_mode="r")
    assert not memmaps._is_only_open_file(first.base, os.stat(path))
    del first
    assert memmaps._is_only_open_file(second.base, os.stat(path))

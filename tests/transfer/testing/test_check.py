"""`check_strategy` passes the built-in strategies, and catches each way of breaking the contract."""

import collections
import dataclasses
import io
import os
import tempfile
import threading
import time
import uuid

import numpy as np
import pytest

from wetlands_transfer import ArgumentTransferStrategy, TransferHandle, registry
from wetlands_transfer.testing import check_strategy
from wetlands_transfer.testing.compare import difference

from support import STRATEGIES

IMAGE = np.arange(12, dtype=np.float64).reshape(3, 4) / 7


@dataclasses.dataclass
class Sample:
    image: np.ndarray
    name: str


@pytest.mark.parametrize("name", STRATEGIES)
def test_the_built_in_strategies_pass(name):
    large = np.arange(1 << 17, dtype=np.uint16).reshape(256, 512)
    values = [IMAGE, IMAGE.T[::-1], large, np.array([[np.nan, -0.0]], "f4"), IMAGE.astype(">f8")]
    values += [
        np.zeros(2, [("a", "u1"), ("b", "f8")]),
        b"bytes",
        io.BytesIO(b"file"),
        np.ma.masked_less(IMAGE, 1),
    ]
    check_strategy(registry.get_strategy_by_name(name), [*values, {"sample": Sample(IMAGE, "a")}])
    assert IMAGE[0, 0] == large[0, 0] == 0


class Listed(ArgumentTransferStrategy):
    """Correct, as a base for those that are not."""

    name = "listed"

    def supports(self, value):
        return type(value) is np.ndarray

    def prepare_arg(self, array):
        print("a strategy may print")
        return array.tolist(), array.dtype

    def restore_arg(self, prepared):
        return np.array(*prepared)


class Rounds(Listed):
    def prepare_arg(self, array):
        return array.astype("f4").tolist(), array.dtype


class Narrows(Listed):
    def prepare_arg(self, array):
        return array.tolist(), "f4"


class LosesStrides(Listed):
    def prepare_arg(self, array):
        return array.ravel("K").reshape(array.shape).tolist(), array.dtype


class ReadOnly(Listed):
    def restore_arg(self, prepared):
        array = np.array(*prepared)
        array.flags.writeable = False
        return array


class Crashes(Listed):
    def prepare_arg(self, array):
        os._exit(7)


class Saved(Listed):
    def __init__(self, folder=None):
        self.folder = folder

    def prepare(self, value):
        path = os.path.join(self.folder or tempfile.gettempdir(), f"{uuid.uuid4().hex}.npy")
        np.save(path, value)
        return TransferHandle({"path": path}, {"path": path})

    def finalize(self, payload):
        return np.load(payload["path"])

    def cleanup_transfer(self, handle):
        if os.path.exists(handle.resources["path"]):
            os.remove(handle.resources["path"])


class LeavesFiles(Saved):
    def cleanup_transfer(self, handle):
        pass


class LeavesOneFile(Listed):
    def prepare_arg(self, array):
        open(os.path.join(tempfile.gettempdir(), "index"), "w").close()
        return super().prepare_arg(array)


class CleansOnce(Saved):
    def cleanup_transfer(self, handle):
        os.remove(handle.resources["path"])


class SharesMemory(Saved):
    def finalize(self, payload):
        return np.asarray(np.load(payload["path"], mmap_mode="r+"))


class SpoilsOnCleanup(Saved):
    def finalize(self, payload):
        return np.asarray(np.load(payload["path"], mmap_mode="c"))

    def cleanup_transfer(self, handle):
        if os.path.exists(handle.resources["path"]):
            np.load(handle.resources["path"], mmap_mode="r+")[...] = 0
        super().cleanup_transfer(handle)


class LeavesDescriptors(Listed):
    def prepare_arg(self, array):
        os.open(os.devnull, os.O_RDONLY)
        return super().prepare_arg(array)


class LeavesThreads(Listed):
    def prepare_arg(self, array):
        threading.Thread(target=time.sleep, args=(600,), daemon=True).start()
        return super().prepare_arg(array)


def test_correct_custom_strategies_pass():
    check_strategy(Listed(), [IMAGE, "not supported, so passed over"])
    check_strategy(Saved(), [IMAGE.T])


@pytest.mark.parametrize(
    ("strategy", "complaint"),
    [
        (Rounds, r"values\[0\].*must equal what was prepared: the value has other contents"),
        (Narrows, "had dtype float64 and has dtype float32"),
        (LosesStrides, r"values\[1\], sent to the other process.*other contents"),
        (ReadOnly, "must be writable"),
        (Crashes, "died, with exit code 7"),
        (LeavesFiles, r"leaks files: after each round the sender had \[2, 4, 6, 8\]"),
        (LeavesOneFile, "still there after cleanup_global: .*index"),
        (CleansOnce, "must be idempotent, but a second call raised FileNotFoundError"),
        (SharesMemory, "must be private"),
        (SpoilsOnCleanup, "must stay valid after cleanup_transfer"),
        (LeavesDescriptors, "leaks open descriptors"),
        (LeavesThreads, "leaks threads"),
    ],
)
def test_a_broken_strategy_is_caught(strategy, complaint, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(AssertionError, match=f"'listed' fails the check.*{complaint}"):
        check_strategy(strategy(), [IMAGE, np.arange(24.0).reshape(2, 3, 4).transpose(1, 0, 2)])
    assert IMAGE[0, 0] == 0


def test_a_leak_outside_the_temporary_folder_is_caught(tmp_path):
    with pytest.raises(AssertionError, match="leaks files"):
        check_strategy(LeavesFiles(str(tmp_path)), [IMAGE])


Pair = collections.namedtuple("Pair", "image mask")


@pytest.mark.parametrize(
    "one",
    [np.ones((2, 3)), np.ones(()), {"image": np.ones(2)}, b"bytes", np.ones(2).flat, Pair(1, 2)],
)
def test_one_sample_in_place_of_a_list_is_refused(one):
    with pytest.raises(TypeError, match=r"values is one .* Put it in a list"):
        check_strategy(registry.get_strategy_by_name("pickle"), one)


def test_samples_may_come_from_a_generator():
    check_strategy(registry.get_strategy_by_name("pickle"), (np.ones(size) for size in (1, 2)))


def test_a_check_of_nothing_fails():
    with pytest.raises(AssertionError, match="supports none of the values"):
        check_strategy(Listed(), ["text"])


@pytest.mark.parametrize(
    ("sent", "arrived", "words"),
    [
        (np.ma.masked_less(IMAGE, 1), np.ma.masked_less(IMAGE, 0), "mask"),
        (np.ma.masked_less(IMAGE, 1), IMAGE, "type MaskedArray"),
        (IMAGE, IMAGE.astype(">f8"), "dtype"),
        (IMAGE, IMAGE.reshape(4, 3), "shape"),
        ({"a": [1, 2]}, {"a": [1, 2.0]}, 'the value["a"][1] was of type int'),
        (Sample(IMAGE, "a"), Sample(IMAGE + 1, "a"), '["image"]'),
        ([0.0], [-0.0], "was 0.0 and is -0.0"),
    ],
)
def test_the_comparison_is_stricter_than_equality(sent, arrived, words):
    assert words in difference(sent, arrived)

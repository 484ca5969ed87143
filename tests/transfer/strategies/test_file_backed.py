"""What file, zarr and imageio all promise: private files, and clear errors for damage and full disks."""

import copy
import json
import os
import pickle
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from wetlands_transfer import TransferError
from wetlands_transfer.strategies import FileTransfer, ImageIOTransfer, ZarrTransfer

from support import assert_same
from support.disk import modes_under, prepared

pytestmark = pytest.mark.system

IMAGE = np.arange(60_000, dtype="u2").reshape(200, 300)
MAKERS = {
    "file": FileTransfer,
    "zarr": lambda **options: ZarrTransfer(chunks=128, **options),
    "zarr, blosc": lambda **options: ZarrTransfer(chunks=128, compressor="blosc", **options),
    "tiff": ImageIOTransfer,
    "png": lambda **options: ImageIOTransfer(format="png", **options),
}
each_strategy = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)

numbers = st.integers(-3, 400) | st.sampled_from([1 << 31, 1 << 40, 1 << 63, 1 << 70, -(1 << 63)])
atoms = (
    st.none() | st.booleans() | numbers | st.floats() | st.binary(max_size=4) | st.text("\0ab", max_size=2)
)
words = st.sampled_from(["O", "<f8", "<u2", "|V0", "F", "C", "png", "tiff", "bytes", "stream", "RGB", "1"])
junk = st.recursive(
    atoms | words,
    lambda inner: (
        st.lists(inner, max_size=3) | st.tuples(inner, inner) | st.dictionaries(words, inner, max_size=2)
    ),
    max_leaves=4,
)


def files_of(payload):
    path = Path(payload["path"])
    return sorted(path.iterdir()) if path.is_dir() else [path]


def garble(draw, value):
    """Change one entry, at any depth."""
    if isinstance(value, (dict, tuple, list)) and value and draw(st.integers(0, 5)):
        key = draw(st.sampled_from(sorted(value) if isinstance(value, dict) else range(len(value))))
        changed = dict(value) if isinstance(value, dict) else list(value)
        if draw(st.integers(0, 7)):
            changed[key] = garble(draw, value[key])
        else:
            del changed[key]
        return type(value)(changed)
    return draw(numbers if type(value) is int and draw(st.booleans()) else junk)


def finalize_frugally(strategy, payload):
    """The value, or None for a TransferError. Either way, little memory was asked for."""
    tracemalloc.start()
    try:
        return strategy.finalize(payload)
    except TransferError:
        return None
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 32 << 20


@each_strategy
@pytest.mark.parametrize("given_directory", [False, True])
def test_data_is_owner_only_in_a_private_folder(make, given_directory, tmp_path, scratch_directory):
    directory = tmp_path / "l'étang" / "a b" if given_directory else None
    strategy = pickle.loads(pickle.dumps(make(directory=directory)))
    assert strategy.leaves_machine == given_directory
    umask = os.umask(0)
    try:
        with prepared(strategy, IMAGE) as payload:
            root = Path(directory or scratch_directory)
            assert Path(payload["path"]).parent.parent == root
            assert modes_under(root) == {"drwx------", "-rw-------"}
            assert_same(strategy.finalize(payload), IMAGE)
    finally:
        os.umask(umask)
    assert os.listdir(root) == []


@each_strategy
def test_cleanup_is_idempotent_and_global_cleanup_takes_what_is_left(make, scratch_directory):
    strategy = make()
    first, second = strategy.prepare(IMAGE), strategy.prepare(IMAGE)
    strategy.cleanup_transfer(first)
    strategy.cleanup_transfer(first)
    with pytest.raises(TransferError, match="cleanup_transfer must come after finalize"):
        strategy.finalize(first.payload)
    assert_same(strategy.finalize(second.payload), IMAGE)
    strategy.cleanup_global()
    assert os.listdir(scratch_directory) == []


@each_strategy
def test_a_file_of_another_user_is_not_loaded(make):
    with prepared(make(), IMAGE) as payload:
        file = files_of(payload)[-1]
        if os.geteuid() == 0:
            os.chown(file, 54321, -1)
        else:
            file.unlink()
            file.symlink_to(os.__file__ if os.stat(os.__file__).st_uid == 0 else "/bin/sh")
        with pytest.raises(TransferError, match="belongs to another user"):
            make().finalize(payload)


@each_strategy
def test_a_truncated_or_lengthened_file_is_an_error(make):
    with prepared(make(), IMAGE) as payload:

        @given(st.sampled_from(files_of(payload)), st.integers(-200_000, 9).filter(bool))
        def check(file, change):
            original = file.read_bytes()
            os.truncate(file, max(len(original) + change, 0))
            assert finalize_frugally(make(), payload) is None
            file.write_bytes(original)

        check()
        assert_same(make().finalize(payload), IMAGE)


@each_strategy
def test_a_garbled_file_is_an_error(make):
    with prepared(make(), IMAGE) as payload:
        # The pixels of a .npy are mapped, not read, so only its header can be checked.
        places = (
            st.integers(0, 127) if make is FileTransfer else st.integers(0, 300) | st.integers(0, 1 << 20)
        )

        @given(st.sampled_from(files_of(payload)), places, st.integers(1, 255))
        def check(file, place, bits):
            original = file.read_bytes()
            changed = bytearray(original)
            changed[place % len(changed)] ^= bits
            file.write_bytes(changed)
            assert finalize_frugally(make(), payload) is None
            file.write_bytes(original)

        check()


@each_strategy
def test_a_garbled_payload_is_an_error_or_harmless(make):
    with prepared(make(), IMAGE) as payload:

        @given(st.data())
        def check(data):
            got = finalize_frugally(make(), garble(data.draw, payload))
            assert got is None or np.array_equal(got, IMAGE)

        check()


@pytest.mark.parametrize("kind", ["memoryview", "memmap", "palette image"])
def test_garbled_payloads_of_other_kinds_never_crash(kind, tmp_path):
    np.save(tmp_path / "image.npy", IMAGE)
    strategy, value = {
        "memoryview": (FileTransfer(), memoryview(IMAGE)),
        "memmap": (FileTransfer(), np.load(tmp_path / "image.npy", mmap_mode="r")[::-2]),
        "palette image": (ImageIOTransfer(), Image.new("RGB", (9, 7), "teal").quantize()),
    }[kind]
    with prepared(strategy, value) as payload:

        @given(st.data())
        def check(data):
            got = finalize_frugally(strategy, garble(data.draw, copy.deepcopy(payload)))
            if isinstance(got, np.ndarray) and got.size:
                got[np.ix_(*[[0, -1]] * got.ndim)] = 0  # its far corners are really there

        check()


@each_strategy
@pytest.mark.parametrize("shape", [(300, 200), (200, 301), (1 << 20, 1 << 20), (200, 300, 2), ()])
def test_a_shape_that_does_not_fit_its_file_is_an_error(make, shape):
    with prepared(make(), IMAGE) as payload:
        assert finalize_frugally(make(), payload | {"layout": ("<u2", shape, "C")}) is None


@pytest.mark.parametrize("name", ["file", "zarr", "tiff"])
def test_scattered_input_costs_at_most_one_copy(name):
    strategy = ZarrTransfer(compressor=None) if name == "zarr" else MAKERS[name]()
    sent = np.zeros((4, 4096, 4096), "u1")[::-1].transpose(1, 0, 2)
    strategy.cleanup_transfer(strategy.prepare(IMAGE))  # its imports are not to be counted
    tracemalloc.start()
    try:
        with prepared(strategy, sent):
            assert tracemalloc.get_traced_memory()[1] < 1.1 * sent.nbytes
    finally:
        tracemalloc.stop()


FILL_THE_DISK = """
import gzip, io, json, os, subprocess, sys
import numpy as np
from wetlands_transfer.errors import NoSpaceError
from wetlands_transfer.strategies import FileTransfer, ImageIOTransfer, ZarrTransfer

disk = sys.argv[1]
subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk], check=True)
noise = np.random.default_rng(0).integers(0, 256, (5000, 4000), "u1")
small = noise[:1000]
file, zarr = FileTransfer(disk), ZarrTransfer(disk, 500)
tiff, png = ImageIOTransfer(disk), ImageIOTransfer(disk, "png")
cases = [(strategy, small) for strategy in (file, zarr, tiff, png)] + [(file, noise), (tiff, noise)]
cases += [(file, small.tobytes()), (file, gzip.open(io.BytesIO(gzip.compress(bytes(small.size)))))]
for strategy, value in cases:
    try:
        strategy.prepare(value)
    except NoSpaceError as error:
        print(json.dumps([str(error), os.listdir(disk)]))
"""


def test_a_full_disk_gives_the_bytes_needed_and_free_and_leaves_nothing(tmp_path):
    private = [shutil.which("unshare"), "--mount", *(["--map-root-user"] if os.geteuid() else [])]
    done = subprocess.run([*private, sys.executable, "-c", FILL_THE_DISK, tmp_path], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    reports = [json.loads(line) for line in done.stdout.splitlines()]
    needs = ["4,000,000"] * 4 + ["20,000,000"] * 2 + ["4,000,000"] * 2
    assert len(reports) == len(needs)
    for (message, left), needed in zip(reports, needs):
        assert f"{needed} bytes needed, 2,097,152 bytes free" in message
        assert left == []

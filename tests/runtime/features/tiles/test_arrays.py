"""Other libraries' arrays as the image and as `out`: readers, pyramids, large chunks and shared pixels."""

import collections.abc
import contextlib
import mmap
import os
import tracemalloc
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from scipy import ndimage

from wetlands_runtime import ExecutionException, FailureCategory
from wetlands_runtime.features.tiles import chunks, sources

pytestmark = pytest.mark.needs("long")

IMAGE = np.random.default_rng(0).integers(1, 1000, (24, 30)).astype("u2")
FILTERED = ndimage.maximum_filter(IMAGE, 5)


@pytest.fixture(autouse=True)
def _dask_without_threads():
    with dask.config.set(scheduler="synchronous"):
        yield


def filtered(env, image, out=None, **options):
    return env.map_tiles("scipy.ndimage", "maximum_filter", image, 8, 2, out, args=5, **options)


def stored(path, data=IMAGE):
    array = zarr.open_array(str(path), mode="w", shape=data.shape, chunks=8, dtype=data.dtype)
    array[...] = data
    return array


class Reader:
    """Takes one plain slice for each axis, and nothing else."""

    def __init__(self, pixels, change=np.array):
        self.shape, self.dtype, self._parts = list(pixels.shape), pixels.dtype, {"pixels": pixels}
        self._change = change

    def __getitem__(self, key):
        assert type(key) is tuple and len(key) == len(self.shape)
        for each, length in zip(key, self.shape):
            assert type(each) is slice and each.step in (None, 1)
            assert 0 <= (each.start or 0) <= (each.stop or length) <= length
        return self._change(self._parts["pixels"][key])


class ByName:
    """Holds only a name, and opens it for each read or write."""

    shape, dtype = IMAGE.shape, IMAGE.dtype

    def __init__(self, name, opener=lambda name: zarr.open(name, mode="r+")):
        self._name, self._open = str(name), opener

    def __getitem__(self, key):
        return self._open(self._name)[key]

    def __setitem__(self, key, value):
        self._open(self._name)[key] = value


def test_a_reader_is_asked_only_for_slices_inside_it_and_its_answer_is_checked(env):
    for change in (np.array, np.squeeze, np.ndarray.tolist, da.from_array):
        assert np.array_equal(filtered(env, Reader(IMAGE[None], change), pad="symmetric")[0], FILTERED)
    sequence = type("Planes", (Reader, collections.abc.Sequence), {"__len__": lambda self: len(IMAGE)})
    assert np.array_equal(filtered(env, sequence(IMAGE)), FILTERED)
    with pytest.raises(ExecutionException, match=r"the image gave shape \(9, 10\) for \[0:10, 0:10\]"):
        filtered(env, Reader(IMAGE, lambda part: part[1:]))


def test_a_tiff_that_is_open_for_writing_can_be_filtered_in_place(env, tmp_path):
    tifffile.imwrite(tmp_path / "own.tif", IMAGE, tile=(16, 16))
    with tifffile.TiffFile(tmp_path / "own.tif", mode="r+") as file:
        store = file.aszarr()
        filtered(env, store, zarr.open(store, mode="r+"))
    assert np.array_equal(tifffile.imread(tmp_path / "own.tif"), FILTERED)


def test_an_error_in_the_hosts_own_reading_is_not_shown_as_remote(env):
    def fail(part):
        raise OSError("the share has gone")

    waited = env.submit_tiles("numpy", "copy", Reader(IMAGE, fail), 8).wait_for
    for call in (lambda: filtered(env, Reader(IMAGE, fail)), waited):
        with pytest.raises(
            ExecutionException, match=r"the share has gone.*in this process.*tile 0"
        ) as caught:
            call()
        assert "emote" not in str(caught.value)
        assert caught.value.category is FailureCategory.INTERNAL_EXCEPTION
        assert type(caught.value.__cause__) is OSError
        assert "in fail" in caught.value.__cause__.__notes__[0]


def test_a_pyramid_or_a_group_is_refused_with_arrays_that_it_has(manager, tmp_path):
    class Levels(collections.UserList):
        shape, dtype = IMAGE.shape, IMAGE.dtype

    plate = zarr.open_group(str(tmp_path / "plate"), mode="w")
    stored(tmp_path / "plate/small", IMAGE[::2]), stored(tmp_path / "plate/whole")
    nested = zarr.open_group(str(tmp_path / "nested"), mode="w")
    zarr.open_group(str(tmp_path / "nested/A"), mode="w"), stored(tmp_path / "nested/A/s0")
    with tifffile.TiffWriter(tmp_path / "slide.tif") as file:
        file.write(IMAGE, subifds=1)
        file.write(IMAGE[::2, ::2], subfiletype=1)
    for image, named in [
        (plate, 'image["whole"], image["small"].'),
        (nested, 'image["A/s0"].'),
        (tifffile.imread(tmp_path / "slide.tif", aszarr=True), 'zarr.open(image, mode="r")["0"]'),
        (xr.Dataset({"dapi": (("y", "x"), IMAGE)}), 'image["dapi"].'),
        ([IMAGE, IMAGE[::2, ::2]], "image[0]"),
        (Levels([IMAGE, IMAGE[::2, ::2]]), "image[0]"),
        ((IMAGE, plate), 'image[1]["whole"]'),
    ]:
        with pytest.raises(TypeError) as caught:
            filtered(manager.main_environment, image)
        assert named in str(caught.value)
    with pytest.raises(TypeError, match=r'out\["whole"\]'):
        filtered(manager.main_environment, IMAGE, plate)


def test_an_out_that_would_keep_the_results_from_its_file_is_refused(manager, tmp_path):
    xr.Dataset({"dapi": (("y", "x"), IMAGE)}).to_zarr(tmp_path / "set", zarr_format=2)
    lazy = [xr.open_zarr(tmp_path / "set", chunks=each)["dapi"] for each in (None, {})]
    for out in (da.from_zarr(stored(tmp_path / "out")), *lazy, lazy[0].variable):
        with pytest.raises(TypeError, match="out is a lazy"):
            filtered(manager.main_environment, IMAGE, out)
    with pytest.raises(ValueError, match="read-only"):
        filtered(manager.main_environment, IMAGE, xr.DataArray(np.broadcast_to(0, IMAGE.shape)))
    assert not manager.main_environment.launched()


def test_out_may_share_its_pixels_with_the_image_behind_any_wrapper(env, tmp_path):
    def closure(pixels):
        class Closed:
            shape, dtype = pixels.shape, pixels.dtype

            def __getitem__(self, key):
                return pixels[key].copy()

        return Closed()

    class Writer(Reader):
        def __setitem__(self, key, value):
            self._parts["pixels"][key] = value

    def by_name(path):
        tifffile.imwrite(path, IMAGE)
        blocks = [dask.delayed(tifffile.imread)(str(path))[at : at + 6] for at in range(0, 24, 6)]
        return da.concatenate([da.from_delayed(each, (6, 30), "u2") for each in blocks]), tifffile.memmap(
            path
        )

    def in_xarray(path, **options):
        xr.Dataset({"dapi": (("y", "x"), IMAGE)}).to_zarr(
            path, zarr_format=2, encoding={"dapi": {"chunks": (8, 8)}}
        )
        return xr.open_zarr(path, **options)["dapi"], zarr.open(str(path / "dapi"), mode="r+")

    def behind_a_wrapper(array):
        if zarr.__version__.startswith("2."):
            return zarr.open(zarr.LRUStoreCache(array.store, 0), mode="r")
        return zarr.open(zarr.storage.WrapperStore(array.store), mode="r+")

    def both(wrap_image, wrap_out, pixels):
        return wrap_image(pixels), wrap_out(pixels)

    def in_group(name):
        return zarr.open(name, mode="r")["0"]

    zarr.open_group(str(tmp_path / "group"), mode="w"), stored(tmp_path / "both")
    pairs = [
        (stored(tmp_path / "written"), ByName(tmp_path / "written")),
        (ByName(tmp_path / "both"), ByName(tmp_path / "both")),
        (ByName(f"file://{tmp_path / 'url'}"), stored(tmp_path / "url")),
        (ByName(tmp_path / "group", in_group), stored(tmp_path / "group/0")),
        both(xr.DataArray, xr.DataArray, IMAGE.copy()),
        both(Reader, np.asarray, IMAGE.copy()),
        both(closure, xr.DataArray, IMAGE.copy()),
        both(np.asarray, Writer, IMAGE.copy()),
        both(da.from_zarr, lambda same: same, stored(tmp_path / "dask")),
        both(da.from_zarr, lambda same: same, zarr.array(IMAGE, chunks=(8, 8))),
        both(behind_a_wrapper, lambda same: same, stored(tmp_path / "cached")),
        both(behind_a_wrapper, lambda same: same, zarr.array(IMAGE, chunks=(8, 8))),
        in_xarray(tmp_path / "lazy", chunks=None),
        in_xarray(tmp_path / "chunked"),
        by_name(tmp_path / "named.tif"),
    ]
    for number, (image, out) in enumerate(pairs):
        assert filtered(env, image, out) is out
        assert np.array_equal(out[0:24, 0:30], FILTERED), number


def test_out_may_be_a_second_mapping_of_the_image_or_be_held_weakly(env, tmp_path):
    def mapped(name):
        with open(tmp_path / name, "r+b") as file:
            return np.frombuffer(mmap.mmap(file.fileno(), 0), IMAGE.dtype).reshape(IMAGE.shape)

    for name in ("twice", "named"):
        IMAGE.tofile(tmp_path / name)
    held = IMAGE.copy()
    pairs = [(mapped("twice"), mapped("twice")), (Reader(weakref.proxy(held)), held)]
    if os.path.exists("/proc/self/maps"):
        pairs.append((np.memmap(tmp_path / "named", IMAGE.dtype, "r", shape=IMAGE.shape), mapped("named")))
    for number, (image, out) in enumerate(pairs):
        assert np.array_equal(filtered(env, image, out), FILTERED), number


def test_an_image_beside_its_out_is_not_copied(env, tmp_path, monkeypatch):
    monkeypatch.setattr(sources.ImageSource, "copy_aside", None)
    xr.Dataset(dict.fromkeys(("a", "ab"), (("y", "x"), IMAGE))).to_zarr(tmp_path, zarr_format=2)
    for options in ({"chunks": None}, {}):
        out = filtered(
            env, xr.open_zarr(tmp_path, **options)["a"], zarr.open(str(tmp_path / "ab"), mode="r+")
        )
        assert np.array_equal(out[...], FILTERED)
    stored(tmp_path / "plain/image")
    image = ByName(tmp_path / "plain", lambda folder: zarr.open(f"{folder}/image", mode="r"))
    assert np.array_equal(filtered(env, image, stored(tmp_path / "plain/out"))[...], FILTERED)


def test_in_place_only_what_the_kept_tiles_see_is_read(env):
    pixels, sizes = IMAGE.copy(), []
    image = Reader(pixels, lambda part: sizes.append(part.size) or part)
    where = np.arange(9).reshape(3, 3) < 2
    env.map_tiles("scipy.ndimage", "maximum_filter", image, (8, 10), 2, pixels, 5, where=where, pad="wrap")
    expected = IMAGE.copy()
    expected[:8, :20] = ndimage.maximum_filter(IMAGE, 5, mode="wrap")[:8, :20]
    assert np.array_equal(pixels, expected) and sum(sizes) == 2 * 12 * 14


@pytest.mark.any_host
@pytest.mark.needs("index")
def test_hdf5_and_tensorstore_at_both_ends(manager, tmp_path):
    import h5py
    import tensorstore as ts

    def opened(path, **options):
        return ts.open({"driver": "zarr", "kvstore": f"file://{tmp_path / path}/"}, **options).result()

    def on_disk(path, data):
        zarr.array(data, chunks=(16, 16), store=str(tmp_path / path), zarr_format=2)
        return opened(path)

    env = manager.main_environment
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("t0/c0", data=IMAGE, chunks=(24, 30))
        filtered(env, file["t0/c0"], file.create_dataset("out", IMAGE.shape, "u2"))
        filtered(env, da.from_array(file["t0/c0"], chunks=8), file["t0"]["c0"])
        assert np.array_equal([file["out"][...], file["t0/c0"][...]], [FILTERED] * 2)
        layout = h5py.VirtualLayout(IMAGE.shape, "u2")
        layout[...] = h5py.VirtualSource(file["out"])
        by_name = ByName(tmp_path / "a.h5", lambda name: h5py.File(name, "r+")["out"])
        for image in (file.create_virtual_dataset("virtual", layout), by_name):
            file["out"][...] = IMAGE
            assert np.array_equal(filtered(env, image, file["out"])[...], FILTERED)
        with pytest.raises(TypeError, match=r'image\["c0"\]'):
            filtered(env, file["t0"])
    with h5py.File(tmp_path / "a.h5") as file:
        for out in (file["out"], (on_disk("closed", IMAGE), opened("closed", read=True))[1]):
            with pytest.raises(ValueError, match="read-only"):
                filtered(env, IMAGE, out)
    view = on_disk("view", np.pad(IMAGE, 3))[3:27, 3:33]  # its indexes start at 3
    assert np.array_equal(filtered(env, view, view).read().result(), FILTERED)
    out = filtered(env, on_disk("twin", IMAGE), zarr.open(str(tmp_path / "twin"), mode="r+"))
    assert np.array_equal(out[...], FILTERED)
    in_memory = ts.array(IMAGE.copy())
    assert np.array_equal(filtered(env, in_memory[...], in_memory).read().result(), FILTERED)
    labels = env.map_tiles("numpy", "copy", IMAGE * 0 + 5, 8, 1, on_disk("labels", IMAGE), labels=True)
    assert (labels.read().result() == 1).all()


def test_workers_leave_out_the_chunks_that_the_host_would(env, tmp_path):
    image = IMAGE.astype("f4")
    image[:8, :8], image[8:16, :8], image[16, 0] = 0, np.nan, 0
    for fill in (0, np.nan):
        for writes_all in (False, True):
            options = {"write_empty_chunks": writes_all}
            options = options if zarr.__version__.startswith("2.") else {"config": options}
            ours, theirs = (
                zarr.create(image.shape, chunks=8, dtype="f4", fill_value=fill, store=path, **options)
                for path in (str(tmp_path / f"{name} {fill} {writes_all}") for name in "ab")
            )
            theirs[...] = image
            env.map_tiles("numpy", "copy", image, 8, out=ours)
            assert ours.nchunks_initialized == theirs.nchunks_initialized == 11 + writes_all
            assert np.array_equal(ours[...], image, equal_nan=True)


@pytest.mark.skipif(not hasattr(zarr.Array, "read_chunk_sizes"), reason="this zarr has neither feature")
def test_uneven_chunks_and_an_error_for_missing_chunks_are_honoured(old_env, tmp_path):
    options = {"shape": IMAGE.shape, "dtype": "u2"}
    with zarr.config.set({"array.rectilinear_chunks": True}):
        uneven = zarr.create_array(tmp_path / "uneven", chunks=[[5, 19], [20, 10]], **options)
        old_env.map_tiles("numpy", "copy", IMAGE, 10, out=uneven)
        assert np.array_equal(old_env.map_tiles("numpy", "copy", uneven, 10), IMAGE)
    strict = zarr.create_array(
        tmp_path / "strict", zarr_format=2, config={"read_missing_chunks": False}, **options
    )
    with pytest.raises(ExecutionException, match="ChunkNotFound"):
        old_env.map_tiles("numpy", "copy", strict, None)
    with pytest.raises(ExecutionException, match="read_missing_chunks"):
        old_env.execute("numpy", "asarray", (strict,))


def planes(stack, reads):
    """A dask array as file readers make it, with a chunk for each plane."""

    def read(block_id):
        reads[block_id[0]] += 1
        return stack[block_id[0], None].copy()

    return da.map_blocks(read, chunks=((1,) * len(stack), *stack.shape[1:]), meta=stack[:0])


@pytest.mark.parametrize("budget", [1 << 20, 3 * IMAGE.nbytes], ids=["in memory", "on disk"])
def test_planes_larger_than_the_tiles_are_read_once(env, monkeypatch, budget):
    monkeypatch.setattr(chunks, "MEMORY_BYTES", budget)
    stack = np.stack([IMAGE + number for number in range(6)])
    for wrap, tile, overlap, pad in [
        (lambda same: same, (1, 12, 10), (0, 2, 2), None),
        (xr.DataArray, (2, 12, 15), 1, "reflect"),
        (lambda image: image.rechunk((1, 12, 15)) * 1, (1, 12, 15), 0, None),
        (lambda same: same, (None, 12, 15), 2, "wrap"),
        (lambda same: same, (3, 12, 15), 1, "wrap"),
    ]:
        reads = collections.Counter()
        got = env.map_tiles("numpy", "copy", wrap(planes(stack, reads)), tile, overlap, pad=pad)
        assert np.array_equal(got, stack)
        assert reads == dict.fromkeys(range(6), 1)


def test_a_chunk_beyond_the_budget_is_read_in_parts_only_if_that_costs_less(env, monkeypatch):
    monkeypatch.setattr(chunks, "MEMORY_BYTES", IMAGE.nbytes // 4)
    reads, sizes = collections.Counter(), []
    assert np.array_equal(filtered(env, planes(IMAGE[None], reads))[0], FILTERED)
    assert reads == {0: 1}
    assert np.array_equal(filtered(env, planes(IMAGE[None], reads).rechunk(8))[0], FILTERED)
    assert reads[0] > 2
    reader = Reader(IMAGE, lambda part: sizes.append(part.nbytes) or part)
    reader.shape, reader.ndim = IMAGE.shape, 2
    whole = da.from_array(reader, chunks=-1, name=False)
    sizes.clear()
    assert np.array_equal(filtered(env, whole), FILTERED)
    assert sizes == [IMAGE.nbytes // 4] * 4


def test_planes_that_exceed_the_budget_stay_out_of_memory(env, monkeypatch, scratch_directory):
    monkeypatch.setattr(chunks, "MEMORY_BYTES", 2 << 20)
    monkeypatch.setattr(chunks, "_MERGED_BYTES", 1 << 20)
    stack, reads = np.broadcast_to(np.uint8(1), (40, 1024, 1024)), collections.Counter()
    image = planes(stack, reads)
    env.map_tiles("numpy", "sum", image[:1], 512, out=list)  # its imports are not to be counted
    reads.clear()
    tracemalloc.start()
    try:
        sums = env.map_tiles("numpy", "sum", image, (None, 256, 256), out=list)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sum(total for _, total in sums) == stack.size and set(reads.values()) == {1}
    assert peak < stack.size / 2
    assert not [name for _, _, names in os.walk(scratch_directory) for name in names if "lock" not in name]


def test_the_strips_of_a_tiff_are_decoded_once(env, tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "strips.tif", IMAGE, rowsperstrip=3, compression="zlib")
    store, asked = tifffile.imread(tmp_path / "strips.tif", aszarr=True), []
    parse = type(store)._parse_key
    monkeypatch.setattr(type(store), "_parse_key", lambda self, key: asked.append(key) or parse(self, key))
    with contextlib.closing(store):
        assert np.array_equal(filtered(env, store), FILTERED)
    once_a_strip = collections.Counter(key for key in asked if key[-1].isdigit())
    assert len(once_a_strip) == 8 and max(once_a_strip.values()) <= 2  # zarr 2 first asks if it is there

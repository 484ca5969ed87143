"""What a user of real libraries does. Each `check_` runs in the newest stack, given the old stack's path."""

import mmap
import os
import tempfile

import numpy as np
from host import hosting

from wetlands_transfer import TransferError

PIXELS = np.arange(1 << 16, dtype="u2").reshape(256, 256)


def call(env, function, *args):
    return env.executor().submit(function, *args).result()


def refusal(env, function, *args):
    error = env.executor().submit(function, *args).exception()
    assert isinstance(error, TransferError), error
    return str(error)


def check_numba_computes_the_same_on_another_python(old):
    import numba

    @numba.njit
    def bright(image, level=5):
        return image > level

    @numba.njit("i8(i8)")
    def factorial(n):
        return 1 if n < 2 else n * factorial(n - 1)

    half = numba.vectorize(["f8(f8)"])(lambda x: x / 2)
    large = numba.vectorize(lambda x: x > 5)
    smooth = numba.stencil(lambda a: a[-1] + a[1], cval=7)

    @numba.guvectorize(["void(f8[:], f8[:])"], "(n)->(n)")
    def backwards(row, out):
        out[:] = row[::-1]

    def work(image):
        parts = bright(image), half(image), large(image), smooth(image), backwards(image)
        return [part.tolist() for part in parts], factorial(4), str(factorial.signatures)

    with hosting(old) as (env, _):
        assert call(env, work, np.arange(10)) == work(np.arange(10))
        assert call(env, lambda: len(bright.signatures)) == 1  # it is compiled once


def check_bytecode_in_a_librarys_own_pickle_is_refused(old):
    import joblib

    with hosting(old) as (env, _):
        text = refusal(env, joblib.wrap_non_picklable_objects(lambda x: x > 5), 7)
    assert "bytecode of Python 3.13" in text
    assert "runs Python 3.9" in text


def check_large_buffers_inside_objects_take_shared_memory(old):
    import sys

    import polars
    import pyarrow

    column = np.arange(1 << 18)
    with hosting(sys.prefix) as (env, logged):
        for table in (pyarrow.table({"x": column, "y": column * 0.5}), polars.DataFrame({"x": column})):
            task = env.submit("copy", "copy", (table,)).wait_for()
            assert task.result.equals(table)
            shared = [record for record in task.transfers if record.strategy == "shared_memory"]
            assert {record.direction for record in shared} == {"argument", "result"}
    assert logged == []  # both sides have the same versions


def check_a_tiff_opened_as_zarr_goes_by_reference(old):
    import tifffile
    import zarr

    def opened(path, **options):
        import tifffile
        import zarr

        return zarr.open(tifffile.imread(path, aszarr=True, **options), mode="r")

    with tempfile.TemporaryDirectory() as folder, hosting(old) as (env, _):
        path = os.path.join(folder, "slide.ome.tif")
        with tifffile.TiffWriter(path) as file:
            file.write(PIXELS[::-1])
            file.write(PIXELS, tile=(32, 32), subifds=1, compression="zlib")
            file.write(PIXELS[::2, ::2], tile=(32, 32), subfiletype=1, compression="zlib")
        for options, key, expected in (
            ({"series": 0}, None, PIXELS[::-1]),
            ({"series": 1, "level": 1}, None, PIXELS[::2, ::2]),
            ({"series": 1}, "1", PIXELS[::2, ::2]),
            ({"key": 1}, None, PIXELS),
        ):

            def read(node, key=key):
                return (node[key] if key else node)[...]

            slide = opened(path, **options)
            assert isinstance(slide, zarr.Group if key else zarr.Array)
            assert np.array_equal(call(env, read, slide), expected), options
            assert np.array_equal(read(call(env, lambda: opened(path, **options))), expected), options  # noqa: B023
            assert env.submit("builtins", "id", (slide,)).wait_for().transfers[0].strategy == "zarr"


def check_what_lies_in_a_workers_temporary_folder_outlives_it(old):
    def make(pixels):
        import atexit
        import builtins
        import shutil
        import tempfile

        import tifffile
        import zarr

        builtins.kept = kept = tempfile.TemporaryDirectory()
        plain = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, plain)
        made = [
            zarr.array(pixels, store=store) for store in (zarr.TempStore(), f"{kept.name}/a", f"{plain}/a")
        ]
        tifffile.imwrite(f"{plain}/a.tif", pixels, tile=(32, 32))
        np.save(f"{plain}/a.npy", pixels)
        lazy = zarr.open(tifffile.imread(f"{plain}/a.tif", aszarr=True), mode="r")
        return [*made, lazy, np.load(f"{plain}/a.npy", mmap_mode="r")]

    with hosting(old) as (env, _):
        made = call(env, make, PIXELS)
    for array in made:
        assert np.array_equal(array[...], PIXELS)


def check_a_stored_group_is_the_same_store_for_zarr_2(old):
    import zarr

    def fill(group):
        group["a/0"][...] = 7
        return group["a"]

    with tempfile.TemporaryDirectory() as folder, hosting(old) as (env, _):
        group = zarr.open_group(folder, mode="w", zarr_format=2)
        array = group.create_array("a/0", shape=(4,), dtype="u1")
        back = call(env, fill, group)
        assert (back.path, back["0"][...].tolist(), array[...].tolist()) == ("a", [7] * 4, [7] * 4)
        assert "zarr_format=2" in refusal(env, id, zarr.open_group(f"{folder}/three", mode="w"))


def check_advice_for_hdf5_works(old):
    import dask.array
    import h5py

    with hosting(old) as (env, _), tempfile.TemporaryFile() as raw, h5py.File(raw, "w") as file:
        dataset = file.create_dataset("a", data=PIXELS)
        lazy = dask.array.from_array(dataset)
        assert "Send dataset[()]" in refusal(env, np.sum, dataset)
        assert "compute()" in refusal(env, np.sum, lazy)
        assert call(env, np.sum, dataset[()]) == call(env, np.sum, lazy.compute()) == PIXELS.sum()


def check_pandas_1_gets_the_nearest_that_it_has(old):
    import pandas as pd

    frame = pd.DataFrame({"when": np.array(["2020-01-02"], "M8[s]"), "name": ["a"]}, np.array([3], "i1"))
    with hosting(old) as (env, logged):
        seen = call(
            env, lambda f: (list(map(str, [*f.dtypes, f.index.dtype])), str(f.loc[3].tolist())), frame
        )
        assert seen == (["datetime64[ns]", "string", "int64"], str(frame.loc[3].tolist()))
        assert "nanoseconds" in refusal(env, len, pd.Series(np.array(["3020-01-02"], "M8[s]")))
    assert logged == []


def check_arrays_over_other_libraries_memory_cross(old):
    import pyarrow
    from scipy.spatial.transform import Rotation

    arrays = [
        Rotation.from_euler("z", [[10], [20]], degrees=True).as_matrix(),
        pyarrow.array([1, 2]).to_numpy(),
        np.frombuffer(mmap.mmap(-1, 16), "u1"),
    ]
    with hosting(old) as (env, _):
        assert call(env, lambda: [array.tolist() for array in arrays]) == [each.tolist() for each in arrays]

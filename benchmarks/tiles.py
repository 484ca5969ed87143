"""A Gaussian filter from one zarr store into another: `map_tiles` against dask's `map_overlap`.

    python benchmarks/tiles.py [SIDE]

Both get two processes and the same tiles. Each runs as a program of its own, whose memory is the summed RSS
of its process tree. Its workers have started before the clock does. The store is SIDE x SIDE float32, which
is 4 GiB by default. The check at ten times the size uses stores in which no chunk is written, at both sizes,
so that it needs little disk: every tile is still made, filtered and written.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile

import numpy as np
import psutil
import zarr
from driver import MIB, check, timed
from scipy import ndimage
from timing import duration

SIDE = 32768
CHUNK = 512
SIGMA, REACH = 2, 8
FLAT = 1.25  # as in growth.py


def tile_for(store):
    return min(4096, store.shape[1] // 2)


def by_tiles(source, out):
    from wetlands_runtime import EnvironmentManager

    with EnvironmentManager() as manager:
        env = manager.main_environment
        env.launch(max_workers=2, threads=1)

        def run(source, tile, out):
            env.map_tiles("scipy.ndimage", "gaussian_filter", source, tile, REACH, out, args=SIGMA)

        run(np.ones((64, 64), np.float32), 8, None)
        return timed(run, source, tile_for(source), out)[0]


def by_dask(source, out):
    import dask.array as da
    from distributed import Client

    def filtered(array):
        return array.map_overlap(ndimage.gaussian_filter, depth=REACH, boundary="none", sigma=SIGMA)

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        filtered(da.ones((64, 64), chunks=8, dtype=np.float32)).compute()
        image = da.from_zarr(source, chunks=tile_for(source))
        return timed(lambda: filtered(image).store(out, lock=False))[0]


def new_store(path, shape, fill=0):
    return zarr.create(store=path, shape=shape, chunks=(CHUNK, CHUNK), dtype=np.float32, fill_value=fill)


def write_image(path, side):
    """Shot noise, with its rows shifted in each strip so that no two are alike."""
    store = new_store(path, (side, side))
    strip = np.random.default_rng(0).poisson(100, (CHUNK, side)).astype(np.float32)
    for number, top in enumerate(range(0, side, CHUNK)):
        store[top : top + CHUNK] = np.roll(strip, 7 * number, axis=1)


def measure(contender, path):
    """The seconds that it takes, and its peak memory."""
    source, out_path = zarr.open(path, mode="r"), f"{path}.out"
    out = new_store(out_path, source.shape)
    command, peak = [sys.executable, __file__, contender.__name__, path, out_path], 0
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as program:
        while program.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                tree = [program, *program.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in tree))
            with contextlib.suppress(psutil.TimeoutExpired):
                program.wait(0.1)
        seconds = float(program.stdout.read())
    tile = tile_for(source)
    for corner in (tile, source.shape[0] - tile):  # where four tiles meet
        around = np.s_[corner - 100 : corner + 100, tile - 100 : tile + 100]
        inner = np.s_[REACH:-REACH, REACH:-REACH]
        check(np.array_equal(out[around][inner], ndimage.gaussian_filter(source[around], SIGMA)[inner]))
    shutil.rmtree(out_path)
    return seconds, peak


def gaussian(_=None, side=SIDE):
    size = f"{side * side * 4 / 1024 / MIB:.3g} GiB"
    with tempfile.TemporaryDirectory() as folder:
        image, small, large = (os.path.join(folder, name) for name in ("image", "small", "large"))
        write_image(image, side)
        (ours, our_peak), (theirs, their_peak) = measure(by_tiles, image), measure(by_dask, image)
        against = f"dask `map_overlap`, {duration(theirs)}"
        yield (
            f"`map_tiles`, Gaussian filter of a {size} zarr store",
            duration(ours),
            against,
            ours / theirs,
            0.8,
        )
        against = f"1 GiB; dask took {their_peak / MIB:.0f} MiB"
        yield "its peak memory, all processes", f"{our_peak / MIB:.0f} MiB", against, our_peak / 1024 / MIB, 1
        new_store(small, (side, side), 100)
        new_store(large, (10 * side, side), 100)
        once, tenfold = (measure(by_tiles, path)[1] for path in (small, large))
        what = "its peak memory at ten times the size, unwritten store"
        yield what, f"{tenfold / MIB:.0f} MiB", f"at {size}, {once / MIB:.0f} MiB", tenfold / once, FLAT


if __name__ == "__main__":
    if len(sys.argv) == 4:
        print(globals()[sys.argv[1]](zarr.open(sys.argv[2], mode="r"), zarr.open(sys.argv[3], mode="r+")))
    else:
        for row in gaussian(None, *map(int, sys.argv[1:])):
            print(*row, sep="; ", flush=True)

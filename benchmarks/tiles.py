"""`map_tiles` from one zarr store into another: against dask's `map_overlap`, with labels, and with a mask.

    python benchmarks/tiles.py [gaussian] [labelling] [masked] [SIDE]

Each contender gets two processes and the same tiles, and runs as a program of its own, whose memory is the
summed RSS of its process tree. Its workers have started before the clock does. A store holds as many bytes as
SIDE x SIDE float32, which is 4 GiB by default. The check at ten times the size uses stores in which no chunk
is written, at both sizes, so that it needs little disk: every tile is still made, filtered and written.
"""

import contextlib
import math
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


@contextlib.contextmanager
def warm_workers():
    from wetlands_runtime import EnvironmentManager

    with EnvironmentManager() as manager, tempfile.TemporaryDirectory() as folder:
        env = manager.main_environment
        env.launch(max_workers=2, threads=1)
        filter_tiles(env, np.ones((64, 64), np.float32), 8, new_store(folder, (64, 64)))
        yield env


def filter_tiles(env, source, tile, out, where=None):
    env.map_tiles("scipy.ndimage", "gaussian_filter", source, tile, REACH, out, args=SIGMA, where=where)


def by_tiles(source, out):
    with warm_workers() as env:
        return timed(filter_tiles, env, source, tile_for(source), out)[0]


def all_of_a_hundred_tiles(source, out):
    with warm_workers() as env:
        return timed(filter_tiles, env, source, source.shape[0] // 10, out)[0]


def ten_of_a_hundred_tiles(source, out):
    with warm_workers() as env:
        return timed(filter_tiles, env, source, source.shape[0] // 10, out, np.eye(10, dtype=bool))[0]


def bright_objects(tile):
    return ndimage.label(tile.sum(axis=0, dtype=np.uint16) > 600)[0]


def into_labels(source, out):
    with warm_workers() as env:
        tile, options = min(2048, source.shape[1] // 2), {"axes": "cyx->yx", "labels": True}
        return timed(lambda: env.map_tiles(__file__, "bright_objects", source, tile, 32, out, **options))[0]


def by_dask(source, out):
    import dask.array as da
    from distributed import Client

    def filtered(array):
        return array.map_overlap(ndimage.gaussian_filter, depth=REACH, boundary="none", sigma=SIGMA)

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        filtered(da.ones((64, 64), chunks=8, dtype=np.float32)).compute()
        image = da.from_zarr(source, chunks=tile_for(source))
        return timed(lambda: filtered(image).store(out, lock=False))[0]


def new_store(path, shape, fill=0, dtype=np.float32):
    chunks = (1, CHUNK, CHUNK)[-len(shape) :]
    return zarr.create(store=path, shape=shape, chunks=chunks, dtype=dtype, fill_value=fill)


def write_image(path, side):
    """Shot noise, with its rows shifted in each strip so that no two are alike."""
    store = new_store(path, (side, side))
    strip = np.random.default_rng(0).poisson(100, (CHUNK, side)).astype(np.float32)
    for number, top in enumerate(range(0, side, CHUNK)):
        store[top : top + CHUNK] = np.roll(strip, 7 * number, axis=1)


def write_cells(path, side):
    """Three noisy channels of uint16 with a disc every 40 pixels. Returns how many discs there are."""
    length = math.ceil(side * (2 / 3) ** 0.5 / 40) * 40
    store = new_store(path, (3, length, length), dtype=np.uint16)
    noise = np.random.default_rng(0).poisson(100, (3, CHUNK, length)).astype(np.uint16)
    for top in range(0, length, CHUNK):
        y, x = np.ogrid[top : min(top + CHUNK, length), :length]
        discs = (y % 40 - 20) ** 2 < 12**2 - (x % 40 - 20) ** 2
        store[:, top : top + CHUNK] = noise[:, : len(discs)] + discs * np.uint16(200)
    return (length // 40) ** 2


def run_alone(contender, path, out_path):
    """The seconds that it takes, and its peak memory."""
    command, peak = [sys.executable, __file__, "--contender", contender.__name__, path, out_path], 0
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as program:
        while program.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                tree = [program, *program.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in tree))
            with contextlib.suppress(psutil.TimeoutExpired):
                program.wait(0.1)
        return float(program.stdout.read()), peak


def measure(contender, path):
    """The same for a filter, whose result is checked."""
    source, out_path = zarr.open(path, mode="r"), f"{path}.out"
    out = new_store(out_path, source.shape)
    seconds, peak = run_alone(contender, path, out_path)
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
            0.7,
        )
        against = f"1 GiB; dask took {their_peak / MIB:.0f} MiB"
        yield "its peak memory, all processes", f"{our_peak / MIB:.0f} MiB", against, our_peak / 1024 / MIB, 1
        new_store(small, (side, side), 100)
        new_store(large, (10 * side, side), 100)
        once, tenfold = (measure(by_tiles, path)[1] for path in (small, large))
        what = "its peak memory at ten times the size, unwritten store"
        yield what, f"{tenfold / MIB:.0f} MiB", f"at {size}, {once / MIB:.0f} MiB", tenfold / once, FLAT


def labelling(_=None, side=SIDE):
    with tempfile.TemporaryDirectory() as folder:
        path, out_path = os.path.join(folder, "cells"), os.path.join(folder, "labels")
        count, source = write_cells(path, side), zarr.open(path, mode="r")
        out = new_store(out_path, source.shape[1:], dtype=np.uint32)
        _, peak = run_alone(into_labels, path, out_path)
        # Labels are numbered row by row, so the last row of discs shows that none was lost or cut.
        last = out[-20, 20::40]
        check(np.array_equal(last, np.arange(count - len(last), count) + 1))
    size = f"{source.nbytes / 1024 / MIB:.3g} GiB"
    what = f"peak memory of all processes, three-channel {size} store to {count:,} labels"
    yield what, f"{peak / MIB:.0f} MiB", "1 GiB", peak / 1024 / MIB, 1


def masked(_=None, side=SIDE):
    side = 10 * CHUNK * max(side // (16 * CHUNK), 1)  # a hundred tiles of whole chunks
    with tempfile.TemporaryDirectory() as folder:
        path, times = os.path.join(folder, "image"), []
        write_image(path, side)
        source, tile = zarr.open(path, mode="r"), side // 10
        for contender, count in ((all_of_a_hundred_tiles, 100), (ten_of_a_hundred_tiles, 10)):
            out = new_store(out_path := os.path.join(folder, str(count)), source.shape)
            times.append(run_alone(contender, path, out_path)[0])
            check(np.count_nonzero(out[::tile, ::tile]) == count)
    what = f"Gaussian filter of {source.nbytes / 1024 / MIB:.2g} GiB, `where` keeping a tenth of the tiles"
    yield what, duration(times[1]), f"all tiles, {duration(times[0])}", times[1] / times[0], 0.2


if __name__ == "__main__":
    words, measurements = sys.argv[1:], [gaussian, labelling, masked]
    if words[:1] == ["--contender"]:
        print(globals()[words[1]](zarr.open(words[2], mode="r"), zarr.open(words[3], mode="r+")))
    else:
        for measurement in [each for each in measurements if each.__name__ in words] or measurements:
            for row in measurement(None, *map(int, filter(str.isdigit, words))):
                print(*row, sep="; ", flush=True)

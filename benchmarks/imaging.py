"""Rows on a microscope's stack: a whole pipeline, and the disk strategies against doing it by hand."""

import os
import tempfile

import numpy as np
import workloads
from contenders import WORKLOADS
from driver import MIB, check, timed
from timing import call, duration, in_turn

from wetlands_transfer import registry
from wetlands_transfer.strategies import ZarrTransfer


def stack_of_cells(nbytes):
    """Planes of 1024 x 1024 uint16, with bright discs over a background, and shot noise on both."""
    random = np.random.default_rng(0)
    rows, columns = np.ogrid[:1024, :1024]
    light = np.where((rows % 64 - 32) ** 2 + (columns % 64 - 32) ** 2 < 15**2, 2000, 100)
    planes = random.poisson(light, (8, 1024, 1024)).astype(np.uint16)
    return np.tile(planes, (nbytes // planes.nbytes, 1, 1))


def pipeline(env):
    stack = stack_of_cells(512 * MIB)
    expected = workloads.segment(stack)

    def seconds(segment):
        """Call, read the result and free it."""
        calling, labels = timed(segment)
        reading = timed(labels.max)[0]
        check(all(map(np.array_equal, labels, expected)))
        held = [labels]
        del labels
        return calling + reading + timed(held.clear)[0]

    remote = lambda: seconds(lambda: env.execute(WORKLOADS, "segment", stack))  # noqa: E731
    remote()  # its result is made in a segment from the second call on
    ours, plain = in_turn(5, remote, lambda: seconds(lambda: workloads.segment(stack)))
    yield (
        "filter, threshold and label a 512 MiB stack",
        duration(ours),
        f"no boundary, {duration(plain)}",
        ours / plain,
        1,
    )


def _against(env, strategy, by_hand):
    stack = stack_of_cells(512 * MIB)
    top = stack.max()

    def bare():
        with tempfile.TemporaryDirectory() as folder:
            check(by_hand(os.path.join(folder, "stack"), stack).max() == top)

    return in_turn(7, lambda: call(env, top, "highest", stack, transfer=strategy), lambda: timed(bare)[0])


def by_imageio(env):
    import tifffile

    ours, plain = _against(
        env, "imageio", lambda path, stack: tifffile.imwrite(path, stack) or tifffile.imread(path)
    )
    yield "`imageio`, 512 MiB in", duration(ours), f"tifffile, {duration(plain)}", ours / plain, 1


def by_zarr(env):
    import numcodecs
    import zarr

    for name, codec in {"Zstd": numcodecs.Zstd(1), "Blosc": numcodecs.Blosc()}.items():

        def by_hand(path, stack, codec=codec):
            zarr.create_array(path, data=stack, chunks=(2, 1024, 1024), compressors=codec, zarr_format=2)
            return zarr.open_array(path, mode="r")[...]

        registry.register_strategy(name, ZarrTransfer(compressor=codec))
        ours, plain = _against(env, name, by_hand)
        registry.unregister_strategy(name)
        yield (
            f"`zarr` with {name}, 512 MiB in",
            duration(ours),
            f"zarr-python, {duration(plain)}",
            ours / plain,
            0.7,
        )

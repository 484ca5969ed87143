"""The functions of benchmarks/memory.py. Each takes its size in MiB, and returns a number to check it by."""

import time

import numpy as np

MIB = 1 << 20


def growing_stack(size):
    stack = np.zeros((0, 1024, 1024), np.uint16)
    for _ in range(size // 8):
        stack = np.concatenate([stack, np.ones((4, 1024, 1024), np.uint16)])
    return int(stack[:, 0, 0].sum())


def phases(size):
    total = 0
    for count in (64, 4, 200, 1, 15, 2, 30):
        parts = [np.ones(size * MIB // count, np.uint8) for _ in range(count)]
        total += sum(int(part[-1]) for part in parts)
        del parts
    return total


def segment_nuclei(size):
    """Smooth, threshold, watershed and measure a plane that has `size` MiB as floats."""
    from scipy import ndimage
    from skimage import feature, filters, measure, morphology, segmentation

    side = int((size * MIB / 8) ** 0.5)
    rows, columns = np.ogrid[:side, :side]
    light = np.where((rows % 64 - 32) ** 2 + (columns % 64 - 32) ** 2 < 15**2, 2000, 100)
    smooth = filters.gaussian(np.random.default_rng(0).poisson(light).astype(np.uint16), 2)
    mask = morphology.opening(smooth > filters.threshold_otsu(smooth), morphology.disk(2))
    distance = ndimage.distance_transform_edt(mask)
    seeds = np.zeros(mask.shape, bool)
    seeds[tuple(feature.peak_local_max(distance, min_distance=5).T)] = True
    labels = segmentation.watershed(-distance, measure.label(seeds), mask=mask)
    return int(measure.regionprops_table(labels, smooth, ["area", "intensity_mean"])["area"].sum())


def _barely_touched(make, size):
    """After one full-size temporary, touch a few rows of each of 2,000 arrays, and keep the last eight."""
    total, kept = int(np.ones((size, MIB), np.uint8).min()), []
    for number in range(2000):
        array = make((size, MIB), np.uint8)
        array[number % size, :64] = 1
        total += int(array[number % size, :64].sum())
        kept = [*kept[-7:], array]
    return total + int(np.ones((size, MIB), np.uint8).min())


def sparse_zeros(size):
    return _barely_touched(np.zeros, size)


def barely_touched_empty(size):
    return _barely_touched(np.empty, size)


def measured(name, size):
    """The function's result, this process's peak memory, and the seconds that the function took."""
    started = time.perf_counter()
    result = globals()[name](size)
    seconds = time.perf_counter() - started
    with open("/proc/self/status") as status:
        return (
            result,
            next(int(line.split()[1]) << 10 for line in status if line.startswith("VmHWM")),
            seconds,
        )

"""Functions that the tests of tiles call in workers."""

import os
import time

import numpy as np


def neighbourhood_sums(array, names, reach):
    """Uneven weights, so that a flipped or shifted tile shows. Outside the array there are zeros."""
    total = array.astype(np.int64)
    for axis, name in enumerate(names):
        steps, length = reach.get(name, 0), total.shape[axis]
        padded = np.pad(total, [(steps * (each == axis),) * 2 for each in range(total.ndim)])
        total = sum((at + 1) * padded.take(range(at, at + length), axis) for at in range(2 * steps + 1))
    return total


def network(*images, inputs, outputs, reach, scale, margin):
    """A stand-in for a model: it filters, mixes its images, changes their axes, resizes and crops.

    The letter k is an axis of length 2 that only results have. A result of None is the first image's tile.
    """
    filtered = [neighbourhood_sums(image, names, reach) for image, names in zip(images, inputs)]
    results = []
    for names in outputs:
        if names is None:
            results.append(images[0])
            continue
        result = np.einsum(f"{','.join(inputs)},k->{names}", *filtered, np.array([1, -3]))
        for axis, name in enumerate(names):
            crop, factor = margin.get(name, 0), scale.get(name, 1)
            result = result.take(range(crop, result.shape[axis] - crop, max(round(1 / factor), 1)), axis)
            result = result.repeat(max(round(factor), 1), axis)
        results.append(result)
    return results[0] if len(results) == 1 else tuple(results)


def with_shape(tile, shape):
    return np.zeros(shape)


def channels_by_value(tile):
    return np.zeros((int(tile.flat[0]) + 1, *tile.shape))


def given_place(tile, place):
    return place


def keyword_place(tile, *more, place):
    return place


def positional_place(tile, place, /):
    return place


def default_place(tile, place="its own"):
    return place


def place_and_task(tile, factor, task, place):
    return factor * place.index, type(task).__name__


def labels_and_count(tile, margin=0):
    from scipy import ndimage

    labels, count = ndimage.label(tile.any(axis=-1) if tile.ndim == 3 else tile)
    return labels[margin : len(labels) - margin, margin : labels.shape[1] - margin], count


def components_doubled(tile):
    return labels_and_count(tile.repeat(2, 0).repeat(2, 1))[0]


def held_from(tile, first, gate, place, task, polite=False):
    """Tiles from number `first` on wait until a file exists. A polite one stops when it is asked to."""
    if place.index >= first:
        with open(f"{gate}.reached", "w"):
            pass
        while not os.path.exists(gate):
            if polite and task.cancel_requested:
                task.cancel()
                return tile * 0 - 1
            time.sleep(0.01)
    return tile + 1


def right_only_near_the_core(cells, tile, reach, damage, place):
    """The true labels under other numbers, up to `reach` pixels past the core, and nonsense further out."""
    near = tuple(
        slice(max(core.start - seen.start - reach, 0), core.stop - seen.start + reach)
        for core, seen in zip(place.core, place.seen)
    )
    random = np.random.default_rng(place.index)
    numbers = np.append(0, random.permutation(cells.max()) + 1)
    # Two adjacent tiles that both took two cells for one would show just what an object in two parts does.
    if damage == "merged" and any(core.start // tile % 2 for core in place.core):
        damage = "split"
    labels = {
        "cleared": cells * 0,
        "merged": (cells > 0) * numbers[cells[near].max()],
        "split": np.where(cells > 0, cells + len(numbers), 0),
        "shifted": np.roll(numbers[cells], 2, axis=tuple(range(cells.ndim))),
        "noise": random.integers(0, len(numbers), cells.shape),
    }[damage]
    labels[near] = numbers[cells[near]]
    return labels


def with_shaky_outlines(cells, place):
    """As a model would draw them: in each tile, a tenth of the pixels take a neighbour's label."""
    random = np.random.default_rng(place.index)
    steps = random.integers(-1, 2, (cells.ndim, *cells.shape)) * (random.random(cells.shape) < 0.1)
    return cells[tuple(at.clip(0, n - 1) for at, n in zip(np.indices(cells.shape) + steps, cells.shape))]


def split_by_watershed(mask):
    from scipy import ndimage
    from skimage.segmentation import watershed

    distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), 1)
    seeds = mask & (distance == ndimage.maximum_filter(distance, 7))
    return watershed(-distance, ndimage.label(seeds, np.ones([3] * mask.ndim))[0], mask=mask)


def basins(image):
    from scipy import ndimage
    from skimage.segmentation import watershed

    return watershed(ndimage.gaussian_filter(image.astype(float), 1.5))


def twice(tile, name):
    result = globals()[name](tile)
    return result, result

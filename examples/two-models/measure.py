"""Runs in workers of the script's own environment, on tiles with no overlap."""

import numpy as np


def sample(tile, step, place):
    """The tile's share of image[::step, ::step]."""
    top, left = (-each.start % step for each in place.core)
    return tile[top::step, left::step].ravel()


def sums(labels, image, place):
    """The labels in a tile, and for each its area and its sums of y, x and intensity.

    Sums add up over tiles, so an object that crosses tiles is measured exactly.
    """
    y, x = np.nonzero(labels)
    ids, objects = np.unique(labels[y, x], return_inverse=True)
    columns = None, y + place.core[0].start, x + place.core[1].start, image[y, x]
    return ids, np.stack([np.bincount(objects, column, len(ids)) for column in columns], axis=1)

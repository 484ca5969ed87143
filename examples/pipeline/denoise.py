"""Runs in the first environment, on NumPy 1."""

from scipy import ndimage


def denoise(tile, sigma):
    return ndimage.gaussian_filter(ndimage.median_filter(tile, size=3).astype("float32"), sigma)

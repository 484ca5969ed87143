"""What the demo runs in other environments. Only they have scikit-image and imagecodecs."""

from __future__ import annotations

import platform
from typing import Any

import numpy as np


def versions() -> dict[str, str]:
    import skimage

    return {"Python": platform.python_version(), "NumPy": np.__version__, "scikit-image": skimage.__version__}


def read_tiff(path: str) -> tuple[Any, str]:
    """The first image of a TIFF, and the names of its axes."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        return tiff.series[0].asarray(), tiff.series[0].axes


def sample() -> Any:
    """A cell under a quantitative phase microscope. It ships with scikit-image, so nothing is fetched."""
    from skimage import data

    return data.cell()


def segment(image: Any) -> dict[str, Any]:
    """Label the objects that stand out from the background, and mark their outlines."""
    from scipy import ndimage
    from skimage import filters, measure, segmentation

    smooth = filters.gaussian(image.astype(np.float32), sigma=2)
    mask = smooth > filters.threshold_otsu(smooth)
    if mask.mean() > 0.5:  # dark objects on a bright field
        mask = ~mask
    regions = measure.label(ndimage.binary_fill_holes(mask))
    is_large = np.bincount(regions.ravel()) >= 20
    labels = measure.label(is_large[regions] & (regions > 0))
    return {"labels": labels, "outlines": segmentation.find_boundaries(labels)}


def invert(stack: Any) -> Any:
    return ~stack

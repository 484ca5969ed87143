"""What runs in the plugin's environment. Put your own model and its packages here."""

RECIPE = {"python": "3.9", "pip": ["numpy<2", "scikit-image"]}


def segment(image, threshold, radius):
    # These imports are inside the function, so that napari's own environment does not need them.
    import numpy as np
    from scipy import ndimage
    from skimage import feature, measure, segmentation

    mask = ndimage.gaussian_filter(image.astype(np.float32), radius / 5) > threshold
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), radius / 5)
    centres = feature.peak_local_max(depth, radius, labels=measure.label(mask), exclude_border=False)
    seeds = np.zeros(image.shape, np.int32)
    seeds[tuple(centres.T)] = np.arange(1, len(centres) + 1)
    return segmentation.watershed(-depth, seeds, mask=mask)

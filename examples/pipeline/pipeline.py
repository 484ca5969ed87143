"""Denoise and segment an OME-TIFF, in two environments whose NumPy versions conflict.

    python pipeline.py [IMAGE.ome.tif] [--labels labels.ome.tif] [--tile 512]

Each plane is cut into tiles, which are processed in parallel. With no image, it makes one up.
"""

import argparse
from pathlib import Path

import numpy as np
import tifffile

from wetlands_runtime import EnvironmentManager

HERE = Path(__file__).parent
OVERLAP = 16  # wider than the filters reach, so that tiles leave no seams


def label_plane(plane, out, denoiser, segmenter, model, tile):
    smooth = denoiser.map_tiles(HERE / "denoise.py", "denoise", plane, tile, OVERLAP, args=1.5, progress=True)
    threshold = segmenter.execute(model, "choose_threshold", smooth[::4, ::4])
    segmenter.map_tiles(model, "label", smooth, tile, OVERLAP, out, args=threshold, labels=True)


def make_up_image(path):
    """A noisy grid of 8 by 8 bright discs."""
    y, x = np.mgrid[:1024, :1024] % 128 - 64
    pixels = np.random.default_rng(0).poisson(np.where(y**2 + x**2 < 30**2, 60, 20)).astype(np.uint16)
    tifffile.imwrite(path, pixels, ome=True, metadata={"axes": "YX"})
    return path


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("image", nargs="?")
    parser.add_argument("--labels", default="labels.ome.tif")
    parser.add_argument("--tile", type=int, default=512)
    options = parser.parse_args()
    with tifffile.TiffFile(options.image or make_up_image("discs.ome.tif")) as file:
        image, axes = file.series[0].asarray(), file.series[0].axes
    if not axes.endswith("YX"):
        parser.error(f"the image's axes are {axes}. Save it with one plane for each channel.")

    labels = np.empty(image.shape, np.uint32)
    with EnvironmentManager() as manager:
        denoiser = manager.create("denoise", {"python": "3.9", "pip": ["numpy<2", "scipy"]})
        segmenter = manager.create("segment", {"python": "3.13", "pip": ["numpy>=2", "scikit-image"]})
        for env in (denoiser, segmenter):
            env.launch(max_workers=2, threads=1)
        model = segmenter.resident(HERE / "segment.py", "Segmenter", kwargs={"radius": 2})
        for index in np.ndindex(image.shape[:-2]):
            label_plane(image[index], labels[index], denoiser, segmenter, model, options.tile)
    tifffile.imwrite(options.labels, labels, ome=True, photometric="minisblack", metadata={"axes": axes})
    print(f"{labels.max(axis=(-2, -1)).sum()} objects, written to {options.labels}")


if __name__ == "__main__":
    main()

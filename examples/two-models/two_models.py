"""Segment one large image with StarDist and with Cellpose, and measure the nuclei that each finds.

    python two_models.py IMAGE [--out results]

The image is one plane, in a TIFF file or a zarr array. It is never loaded whole. StarDist runs on TensorFlow
with NumPy 1 and Cellpose on PyTorch with NumPy 2, each in an environment that the first run builds.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
import tifffile
import zarr

from wetlands_runtime import EnvironmentManager

HERE = Path(__file__).parent
RECIPES = {
    "stardist": {"python": "3.11", "pip": ["stardist==0.9.*", "tensorflow==2.15.*", "numpy<2"]},
    "cellpose": {"python": "3.11", "pip": ["cellpose==3.1.*", "numpy>=2", "packaging"]},
}


def intensity_range(env, image, tile):
    """The 1st and 99.8th percentiles of the whole image, from about a million evenly spread pixels.

    Both libraries would normalise each tile by itself, and then find nuclei in the noise of an empty tile.
    """
    step = max(round((image.size / 1e6) ** 0.5), 1)
    samples = env.map_tiles(HERE / "measure.py", "sample", image, tile, out=list, args=step)
    return np.percentile(np.concatenate([pixels for _, pixels in samples]), [1, 99.8]).tolist()


def measure(env, labels, image, tile):
    """A row for each object: its label, area, centre and mean intensity."""
    parts = env.map_tiles(HERE / "measure.py", "sums", (labels, image), tile, out=list, axes="yx,yx->")
    ids, rows = np.unique(np.concatenate([ids for _, (ids, _) in parts]), return_inverse=True)
    totals = np.zeros((len(ids), 4))
    np.add.at(totals, rows, np.concatenate([sums for _, (_, sums) in parts]))
    return [
        (label, int(area), *np.round(sums / area, 2))
        for label, area, sums in zip(ids, totals[:, 0], totals[:, 1:])
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("image", type=Path)
    parser.add_argument("--out", type=Path, default="results", help="the folder for the labels and the table")
    parser.add_argument(
        "--stardist", default="2D_versatile_fluo", help="a published model, or a model's folder"
    )
    parser.add_argument("--cellpose", default="nuclei", help="a published model, or a model's file")
    parser.add_argument("--diameter", type=float, default=24, help="of a nucleus in pixels, for Cellpose")
    parser.add_argument("--tile", type=int, default=1024)
    parser.add_argument("--overlap", type=int, default=96)
    options = parser.parse_args()
    store = str(options.image) if options.image.is_dir() else tifffile.imread(options.image, aszarr=True)
    image = zarr.open(store, mode="r")
    if isinstance(image, zarr.Group) or image.ndim != 2:
        parser.error("the image must be one plane. Of a zarr pyramid, name one level, such as slide.zarr/0.")
    settings = {"stardist": [options.stardist], "cellpose": [options.cellpose, options.diameter]}
    options.out.mkdir(parents=True, exist_ok=True)

    with EnvironmentManager() as manager:
        here = manager.main_environment
        low, high = intensity_range(here, image, options.tile)
        tasks = {}
        for name, recipe in RECIPES.items():  # the two models work at the same time
            env = manager.create(name, recipe)
            model = env.resident(HERE / f"with_{name}.py", "Model", args=settings[name])
            path, chunks = str(options.out / f"{name}.zarr"), (options.tile, options.tile)
            out = zarr.open(path, mode="w", shape=image.shape, chunks=chunks, dtype="uint32")
            tasks[name] = env.submit_tiles(
                model, "segment", image, options.tile, options.overlap, out, args=(low, high), labels=True
            )
        tables = {
            name: measure(here, task.wait_for().result, image, options.tile) for name, task in tasks.items()
        }

    with open(options.out / "nuclei.csv", "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["model", "label", "area", "y", "x", "mean_intensity"])
        writer.writerows((name, *row) for name, rows in tables.items() for row in rows)
    print("model     nuclei  median area  median intensity")
    for name, rows in tables.items():
        _, area, _, _, intensity = np.median(rows, axis=0) if rows else [np.nan] * 5
        print(f"{name:8} {len(rows):7} {area:12.0f} {intensity:17.1f}")


if __name__ == "__main__":
    main()

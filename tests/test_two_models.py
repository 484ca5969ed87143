"""examples/two-models, with real StarDist and Cellpose networks. They are trained here, not downloaded."""

import csv
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage
from targets import tiny_networks

from support import ROOT

SCRIPT = ROOT / "examples" / "two-models" / "two_models.py"
TRAINING = {"stardist": 1200, "cellpose": 40}  # steps, and epochs


def agreement(one, other, least):
    """The share of all objects that have a partner with this intersection over union."""
    pairs, shared = np.unique(np.stack([one.ravel(), other.ravel()]), axis=1, return_counts=True)
    union = np.bincount(one.ravel())[pairs[0]] + np.bincount(other.ravel())[pairs[1]] - shared
    partners = np.count_nonzero(pairs.all(axis=0) & (shared > least * union))
    return 2 * partners / (len(np.unique(one)) + len(np.unique(other)) - 2)


def run_script(folder, out, *args):
    command = [sys.executable, SCRIPT, "nuclei.tif", "--out", out, *args]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    print(done.stdout)
    return {name: zarr.open(str(folder / out / f"{name}.zarr"), mode="r")[...] for name in TRAINING}


def test_the_guide_quotes_the_example_as_it_is():
    def words(text):
        return " ".join(text.split())

    sources = words("".join(path.read_text(encoding="utf-8") for path in SCRIPT.parent.glob("*.py")))
    guide = (ROOT / "docs" / "guides" / "two-models.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)
    assert blocks and [block for block in blocks if words(block) not in sources] == []


@pytest.mark.slow
@pytest.mark.needs("index", "pythons")
@pytest.mark.timeout(3600)
def test_both_models_find_in_tiles_what_they_find_in_the_whole_image(manager, tmp_path, monkeypatch):
    monkeypatch.setenv("CELLPOSE_LOCAL_MODELS_PATH", str(tmp_path))
    envs = {name: manager.create(name, recipe) for name, recipe in runpy.run_path(SCRIPT)["RECIPES"].items()}
    models = []
    for major, (name, env) in enumerate(envs.items(), 1):
        env.launch(threads=1)
        assert env.execute("importlib.metadata", "version", "numpy").startswith(f"{major}.")
        if name == "stardist":
            image, truth = env.execute(tiny_networks.__file__, "labelled_nuclei")
        training = image, truth, str(tmp_path), TRAINING[name]
        models += [f"--{name}", env.execute(tiny_networks.__file__, f"train_{name}", training)]
        env.exit()
    mosaic = np.tile(image, (2, 2))
    tifffile.imwrite(tmp_path / "nuclei.tif", mosaic, tile=(128, 128), compression="zlib")

    whole = run_script(tmp_path, "whole", *models, "--tile", "1024")
    tiled = run_script(tmp_path, "tiled", *models, "--tile", "320", "--overlap", "64")

    with open(tmp_path / "tiled" / "nuclei.csv", newline="") as file:
        table = list(csv.DictReader(file))
    if not zarr.__version__.startswith("2."):
        zarr.core.sync.cleanup_resources()
    for name, labels in tiled.items():
        learned, alike = agreement(whole[name][:512, :512], truth, 0.5), agreement(labels, whole[name], 0.8)
        print(
            f"{name}: {labels.max()} tiled, {whole[name].max()} whole, {alike:.1%} alike, {learned:.1%} true"
        )
    for name, labels in tiled.items():
        assert agreement(whole[name][:512, :512], truth, 0.5) > 0.5, "the network has learned too little"
        # Cellpose cuts its input into blocks of its own, and each block has a say in all of its pixels.
        assert agreement(labels, whole[name], 0.8) > {"stardist": 0.99, "cellpose": 0.9}[name]
        ids = np.arange(1, labels.max() + 1)
        rows = [[float(value) for value in list(row.values())[1:]] for row in table if row["model"] == name]
        centres = np.transpose(ndimage.center_of_mass(labels > 0, labels, ids))
        measured = [ids, ndimage.sum(labels > 0, labels, ids), *centres, ndimage.mean(mosaic, labels, ids)]
        assert np.allclose(rows, np.transpose(measured), rtol=0, atol=0.006)

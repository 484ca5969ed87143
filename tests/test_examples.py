import subprocess
import sys

import numpy as np
import pytest
import tifffile

from support import ROOT

pytestmark = pytest.mark.any_host


def run_pipeline(folder, *args):
    command = [sys.executable, ROOT / "examples" / "pipeline" / "pipeline.py", *args]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.needs("pythons", "index")
def test_the_pipeline_labels_every_object_whatever_the_tiles(tmp_path):
    done = run_pipeline(tmp_path)
    assert done.stdout.startswith("64 objects")
    assert "denoise: 100%" in done.stderr and "4/4" in done.stderr
    labels = tifffile.imread(tmp_path / "labels.ome.tif")
    assert sorted(labels[64::128, 64::128].ravel()) == list(range(1, 65))

    plane = tifffile.imread(tmp_path / "discs.ome.tif")
    tifffile.imwrite(tmp_path / "stack.ome.tif", np.stack([plane, plane]), metadata={"axes": "TYX"})
    run_pipeline(tmp_path, "stack.ome.tif", "--tile", "200", "--labels", "out.ome.tif")  # these cut the discs
    with tifffile.TiffFile(tmp_path / "out.ome.tif") as file:
        assert (file.is_ome, file.series[0].axes) == (True, "TYX")
        assert (file.asarray() == labels).all()

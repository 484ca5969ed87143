import os
import re
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from PIL import Image

from wetlands_runtime.cli import main
from wetlands_runtime.cli.demo import leftovers, pictures, tour
from wetlands_transfer import registry, shared_empty

pytestmark = pytest.mark.system

YELLOW = (255, 255, 0)


def demo(folder, *arguments):
    command = [sys.executable, "-m", "wetlands_runtime", "demo", "--size", "4MiB", *arguments]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def three_spots():
    rows, columns = np.mgrid[:90, :120]
    return sum(np.hypot(rows - row, columns - column) < 9 for row, column in ((20, 20), (45, 60), (70, 100)))


@pytest.mark.needs("index")
def test_the_demo_segments_the_cell_across_numpy_versions_and_times_every_strategy(tmp_path):
    result = demo(tmp_path)
    assert re.search(r"host: .*NumPy 2\..*\n.*worker: .*NumPy 1\..*scikit-image", result.stdout)
    for name in ("shared_memory", "pickle", "file", "zarr", "imageio"):
        assert re.search(rf"{name} +[\d.]+ s +[\d.]+ s +[\d.]+ .iB/s +exact", result.stdout)
    assert "Left behind: no process, no shared memory, no temporary file" in result.stdout
    assert "10/10 calls" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["wetlands-demo.png"]
    picture = iio.imread(tmp_path / "wetlands-demo.png")
    rows, columns = np.nonzero((picture[:, -550:] == YELLOW).all(axis=-1))
    assert (rows.mean(), columns.mean()) == pytest.approx((374, 428), abs=10)  # where the cell is


@pytest.mark.needs("index")
def test_the_demo_segments_the_users_own_stack(tmp_path):
    stack = np.stack([np.zeros((90, 120)), three_spots() * 3000]).astype(">u2")
    tifffile.imwrite(tmp_path / "my cells.tif", stack)
    assert "120 x 90 pixels, 3 objects" in demo(tmp_path, "my cells.tif", "--output", "out.png").stdout
    assert iio.imread(tmp_path / "out.png").shape[0] == 90


@pytest.mark.needs("index", "long")
@pytest.mark.parametrize("options", [{"compression": "tiff_lzw", "big_tiff": True}, {"compression": "jpeg"}])
def test_a_tiff_that_needs_a_codec_is_read_in_an_environment_that_has_it(manager, tmp_path, options):
    spots = (three_spots() * 200).astype(np.uint8)
    first, second = Image.fromarray(spots * 0), Image.fromarray(spots)
    first.save(tmp_path / "cells.tif", save_all=True, append_images=[second], **options)
    plane = tour.read_image(Path(os.environ["WETLANDS_ROOT"]), tmp_path / "cells.tif")
    assert np.array_equal(plane > 100, spots > 100)


@pytest.mark.parametrize("kind", ["bigtiff", "ome", "imagej"])
def test_the_stacks_of_microscopes_and_fiji_become_one_plane(tmp_path, kind):
    stack = np.zeros((2, 3, 2, 90, 120), np.uint16)
    stack[1, 2, 1] = three_spots() * 3000
    tifffile.imwrite(tmp_path / "cells.tif", stack, metadata={"axes": "TZCYX"}, **{kind: True})
    assert np.array_equal(pictures.read_plane(tmp_path / "cells.tif"), stack[1, 2, 1])


def test_colours_alpha_planes_and_nan_all_become_one_grey_plane(tmp_path):
    spots = (three_spots() * 200).astype(np.uint8)
    opaque = np.full_like(spots, 255)
    iio.imwrite(tmp_path / "rgba.png", np.dstack([spots, spots, spots, opaque]))
    iio.imwrite(tmp_path / "grey-alpha.png", np.dstack([spots, opaque]))
    tifffile.imwrite(
        tmp_path / "planar.tif", np.stack([spots] * 3), photometric="rgb", planarconfig="separate"
    )
    tifffile.imwrite(tmp_path / "nan.tif", np.where(spots, spots, np.nan))
    for path in tmp_path.iterdir():
        assert np.array_equal(pictures.read_plane(path), spots), path.name


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.tif"], "No such file"),
        (["notes.png"], "Give a TIFF or a PNG"),
        (["cells.png", "--output", "cells.png"], "would replace cells.png"),
        (["--output", "no/such/folder.png"], "cannot save"),
    ],
)
def test_bad_arguments_fail_before_anything_is_built(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.png").write_text("not a picture")
    iio.imwrite("cells.png", three_spots().astype(np.uint8))
    assert main(["demo", "--root", "root", *arguments]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "root").exists()


def test_the_search_for_leftovers_finds_each_kind():
    strategy = registry.get_strategy_by_name("file")
    with leftovers.watch() as left:
        array = shared_empty((1024,), "u1")
        handle = strategy.prepare(array.copy())
        child = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
    child.communicate(b"\n")
    strategy.cleanup_transfer(handle)
    assert {line.split()[0] for line in left} == {"process", "shared", "file"}

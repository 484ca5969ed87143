"""Each release's own code, taken from git, makes things that today's code then opens."""

import json
import os
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest

from wetlands_transfer.strategies import ZarrTransfer

from support import ROOT, assert_same, packages, run_program
from support.offline import builds
from support.release import FROZEN, RECIPE, RELEASES

READ = "__import__('zarr').open_array(path, mode='r')[...]"  # in a worker, since zarr keeps its threads


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def release_source(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    command = ["git", "archive", "--output", folder / "source.tar", release]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, f"this test needs commit {release}: git fetch --unshallow. {done.stderr}"
    subprocess.run(["tar", "-xf", "source.tar"], cwd=folder, check=True)
    return folder


@pytest.fixture
def run_released(release_source, tmp_path):
    def run(program, *args):
        check = (
            f"import wetlands_runtime; assert wetlands_runtime.__file__.startswith({str(release_source)!r})"
        )
        path = os.pathsep.join([str(release_source / "src"), str(ROOT / "tests")])
        return run_program(f"{check}\nif True:{program}", tmp_path, *args, env={"PYTHONPATH": path})

    return run


def test_the_frozen_files_are_what_the_release_makes(
    release, run_released, release_source, offline, tmp_path
):
    program = """
        import pathlib, sys, support.release
        support.release.freeze(*map(pathlib.Path, sys.argv[1:]))
    """
    run_released(program, release_source, tmp_path / "made")

    def contents(folder):  # a store's bytes depend on the version of its compressor
        paths = [*folder.glob("*.json"), *folder.glob("examples/*"), *folder.glob("stores/*/.zarray")]
        return {path.relative_to(folder): path.read_text() for path in paths}

    assert contents(tmp_path / "made") == contents(FROZEN / release)


def test_its_environments_and_their_exports_open_with_no_rebuild(
    release, run_released, builder, channels, tmp_path
):
    project = packages.project(tmp_path / "lily", "lily", ["mud"])
    recipes = {
        "pip": [{"python": "3.9", **RECIPE}],
        "conda": [{"python": "3.12", "conda": ["sedge", "bio::newt", "tool"], "pip": ["reed"]}],
        "local": [{"local": [{"name": "lily", "path": str(project)}]}, {"all": ["echo done"]}],
        "extended": [{"pip": ["mud<2"]}],
    }
    modules = {"pip": "frog", "conda": "newt", "local": "lily", "extended": "heron"}
    if release != RELEASES[0]:  # which had none of these keys
        index = packages.simple_index(tmp_path / "index", "frog 1.0")
        recipe = {
            "pip": ["heron", {"name": "frog", "index": index}],
            "overrides": ["mud==2.0"],
            "uv": {"resolution": "lowest"},
            "index_strategy": "unsafe-best-match",
            "activation": {"env": {"LAB": "wet"}},
        }
        recipes["settings"], modules["settings"] = [recipe], "frog"
    program = """
        import json, sys
        with wetlands_runtime.EnvironmentManager(sys.argv[1]) as manager:
            for name, arguments in json.loads(sys.argv[2]).items():
                env = manager.create(name, *arguments)
                if name == "extended":
                    env.install({"pip": ["heron"]})
                env.export(f"{name}.json")
                (env.path / "weights").write_text(name)
    """
    run_released(program, builder.root, json.dumps(recipes))
    for name, arguments in recipes.items():
        before = builds(builder, name)
        env = builder.create(name, *arguments)
        assert builds(builder, name) == before == [env.path]
        assert (env.path / "weights").read_text() == name
        assert env.execute("importlib.metadata", "version", (modules[name],)) == "1.0"
        export = json.loads((tmp_path / f"{name}.json").read_text())
        assert export.items() <= env.export().items()
        copy = builder.create(f"{name}-copy", tmp_path / f"{name}.json")
        assert packages.versions(copy, modules[name], "mud") == packages.versions(env, modules[name], "mud")


def test_its_zarr_stores_open_with_every_compressor(run_released, env, tmp_path):
    array = np.random.default_rng(0).integers(0, 4000, (5, 300, 301)).astype("u2")
    np.save(tmp_path / "array.npy", array)
    program = """
        import pickle, shutil, numpy
        from wetlands_transfer.strategies import ZarrTransfer
        payloads = []
        for name in (None, "zstd", "lz4", "blosc", "zlib", "gzip", "bz2", "lzma"):
            strategy = ZarrTransfer(chunks=(128, 128), compressor=name)
            handle = strategy.prepare(numpy.load("array.npy"))
            kept = shutil.copytree(handle.payload["path"], f"{name}.zarr")
            payloads.append({**handle.payload, "path": kept})
            strategy.cleanup_transfer(handle)
        print(pickle.dumps(payloads).hex())
    """
    payloads = pickle.loads(bytes.fromhex(run_released(program).stdout))
    assert len(payloads) == 8
    for payload in payloads:
        path = str(tmp_path / payload["path"])
        assert_same(ZarrTransfer().finalize({**payload, "path": path}), array)
        assert_same(env.execute("builtins", "eval", (READ, {"path": path})), array)


@pytest.mark.needs("pythons", "index")
def test_its_example_pipeline_runs(release_source, tmp_path):
    script = shutil.copytree(release_source / "examples" / "pipeline", tmp_path / "pipeline") / "pipeline.py"
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.startswith("64 objects"), done.stderr


def test_its_example_plugins_keep_the_contract(release_source, tmp_path):
    program = """
        import importlib.util, numpy, wetlands_rle
        from wetlands_transfer.testing import check_strategy
        image = numpy.arange(1 << 18).reshape(512, 512) // 100
        check_strategy(wetlands_rle.RunLengthTransfer(), [image, image.view(wetlands_rle.Labels)])
        if importlib.util.find_spec("wetlands_frames"):
            from wetlands_frames import Frame, FrameTransfer
            check_strategy(FrameTransfer(), [Frame(image, 0.5)])
        print(wetlands_rle.__file__)
    """
    path = os.pathsep.join(map(str, release_source.glob("examples/*-plugin")))
    assert run_program(program, tmp_path, env={"PYTHONPATH": path}).stdout.startswith(str(release_source))

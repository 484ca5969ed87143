"""What users stored with a release opens whole. These use frozen copies, and need no git history."""

import ast
import json
import shutil
import subprocess
import sys

import pytest
import uv

from wetlands_transfer.strategies import ZarrTransfer

from support import ROOT, assert_same, run_program
from support.offline import builds
from support.packages import versions
from support.release import FROZEN, RECIPE, RELEASES, STORES, machine_words

pytestmark = pytest.mark.parametrize("release", RELEASES)


def thawed(release, name, prefix):
    text = (FROZEN / release / name).read_text()
    for word, value in machine_words(prefix).items():
        text = text.replace(word, value)
    return text


def test_an_environment_opens_with_no_rebuild(release, builder):
    prefix = builder.root / "environments" / "kept" / "build-0123abcd"
    for command in (
        ["venv", "--python", sys.executable, prefix],
        ["pip", "install", "--python", prefix, *RECIPE["pip"]],
    ):
        subprocess.run([uv.find_uv_bin(), *command], check=True)
    (prefix.parent / "record.json").write_text(thawed(release, "record.json", prefix))

    env = builder.create("kept", RECIPE)
    assert builds(builder, "kept") == [env.path] == [prefix]
    assert env.execute("importlib.metadata", "version", ("frog",)) == "1.0"
    assert env.execute("os", "getenv", ("LAB",)) == "wet"
    assert json.loads(thawed(release, "export.json", prefix)).items() <= env.export().items()


def test_an_export_gives_the_versions_that_it_pins(release, builder, tmp_path):
    (tmp_path / "export.json").write_text(thawed(release, "export.json", tmp_path))
    env = builder.create("copy", tmp_path / "export.json")
    assert versions(env, "reed", "mud", "frog") == ["1.0", "1.0", "1.0"]  # mud 2.0 is on the shelf
    assert env.execute("os", "getenv", ("LAB",)) == "wet"


def test_kept_zarr_stores_open_whole(release, tmp_path):
    stores = shutil.copytree(FROZEN / release / "stores", tmp_path / "stores")
    payloads = ast.literal_eval((stores / "payloads.txt").read_text())
    for name, (array, _) in STORES.items():
        path = str(stores / payloads[name]["path"])
        assert_same(ZarrTransfer().finalize({**payloads[name], "path": path}), array)
    program = """
        import numpy, zarr, wetlands_runtime
        from support.release import STORES
        with wetlands_runtime.EnvironmentManager() as manager:
            for name, (array, _) in STORES.items():
                stored = zarr.open_array(f"stores/{name}.zarr", mode="r")
                assert (manager.main_environment.execute("numpy", "asarray", (stored,)) == array).all()
    """
    run_program(program, tmp_path, env={"PYTHONPATH": str(ROOT / "tests")})  # zarr never ends its threads

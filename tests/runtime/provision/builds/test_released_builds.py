"""What each release built from dependency files is reused as it is, and no process is started to check it."""

import json
import subprocess

import pytest

from wetlands_runtime.provision.recipes.entries import this_subdir

from support import ROOT, packages, run_program
from support.packages import write
from support.release import RELEASES

pytestmark = [pytest.mark.needs("history"), pytest.mark.any_host]
BUILD = """
    import json, sys, wetlands_runtime
    assert wetlands_runtime.__file__.startswith(sys.argv[1])
    manager = wetlands_runtime.EnvironmentManager(sys.argv[2])
    print(json.dumps({name: str(manager.create(name, name).path) for name in sys.argv[3:]}))
"""


@pytest.mark.parametrize("release", RELEASES)
def test_a_releases_builds_are_reused(release, builder, channels, tmp_path, monkeypatch):
    subprocess.run(["git", "archive", "--output", tmp_path / "old.tar", release, "src"], cwd=ROOT, check=True)
    subprocess.run(["tar", "-xf", "old.tar"], cwd=tmp_path, check=True)
    packages.project(tmp_path / "lily", "lily")
    wheel = packages.wheel(tmp_path / "files", "rush", "1.0")
    files = {
        "requirements.txt": f"./lily\nrush @ {wheel.as_uri()}\n",
        "recipe.json": '{"variables": {"PLATES": "https://lab.invalid/?author=ann"}}',
        "pixi.toml": f"""
            workspace = {{channels = ["conda-forge"], platforms = ["{this_subdir()}"]}}
            dependencies = {{mud = "1.0.*"}}
            pypi-dependencies = {{reed = "*"}}
            activation.env = {{DATA = "$PIXI_PROJECT_ROOT/data"}}
        """,
        "pylock.toml": f"""
            lock-version = "1.0"
            created-by = "pip"
            packages = [{{name = "rush", wheels = [{{path = "files/{wheel.name}", hashes = {{}}}}]}}]
        """,
    }
    if release == RELEASES[0]:  # it read no locks, and no Pixi activation
        del files["pylock.toml"], files["pixi.toml"]
    for name, text in files.items():
        write(tmp_path / name, text)
    source = str(tmp_path / "src")
    done = run_program(BUILD, tmp_path, source, builder.root, *files, env={"PYTHONPATH": source})
    monkeypatch.setattr(subprocess, "Popen", None)
    assert {name: str(builder.create(name, tmp_path / name).path) for name in files} == json.loads(
        done.stdout
    )

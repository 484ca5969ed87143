import json
from unittest.mock import ANY

import pytest

from wetlands_runtime import ProvisionError
from wetlands_runtime.provision.recipes import entries
from wetlands_runtime.provision.recipes.recipe import parse

from support.packages import write

pytestmark = pytest.mark.system

HERE = entries.this_subdir()
WORKSPACE = f'[workspace]\nchannels = ["forge"]\nplatforms = ["{HERE}"]\n'


def read(folder, text, **choice):
    recipe = parse(write(folder / "pixi.toml", WORKSPACE + text), **choice)
    assert parse(json.loads(json.dumps(recipe))) == recipe
    assert recipe.pop("pixi")["PIXI_PROJECT_ROOT"] == str(folder)
    return recipe


def here(recipe, key="conda"):
    return entries.select(recipe.get(key, []))[0]


def test_features_add_up_and_within_one_a_target_overrules(tmp_path):
    text = f"""
[dependencies]
mud = "1.*"
[target.{HERE}.dependencies]
mud = "2.*"
[target.emscripten-wasm32.dependencies]
rare = "*"
[feature.gpu]
channels = ["nvidia", {{channel = "last", priority = -1}}, {{channel = "first", priority = 1}}]
dependencies = {{mud = "<2.5"}}
host-dependencies = {{newt = {{version = "1", build-number = ">=2", subdir = "noarch"}}}}
system-requirements = {{cuda = "12", libc = {{family = "glibc", version = "2.17"}}}}
[environments]
gpu = ["gpu"]
bare = {{features = ["gpu"], no-default-feature = true}}
""".replace("[target.emscripten-wasm32.dependencies]", "[target.zos-z.dependencies]")
    assert here(read(tmp_path, text)) == ["mud 2.*"]
    gpu = read(tmp_path, text, environment="gpu")
    assert here(gpu) == ["mud <2.5", 'newt 1[build_number=">=2",subdir="noarch"]', "mud 2.*"]
    assert gpu["channels"] == ["first", "nvidia", "forge", "last"]
    assert gpu["rattler"] == {"virtual_packages": {"cuda": "12", "glibc": "2.17"}}
    assert "mud 2.*" not in here(read(tmp_path, text, environment="bare"))


def test_pypi_options_of_the_workspace_and_the_features_are_joined(tmp_path):
    recipe = read(
        tmp_path,
        """
channel-priority = "disabled"
solve-strategy = "lowest"
exclude-newer = "2025-06-30"
pypi-options = {index-url = "file:///main", no-build = ["a"]}
[pypi-options]
extra-index-urls = ["file:///extra"]
find-links = [{path = "wheels"}]
index-strategy = "unsafe-best-match"
prerelease-mode = "allow"
no-build-isolation = ["b"]
dependency-overrides = {mud = ">=2"}
[pypi-dependencies]
torch = {
    version = ">=2",
    index = "file:///gpu",
}
""",
    )
    assert recipe == {
        "channels": ["forge"],
        "channel_priority": "disabled",
        "pip": [
            "--extra-index-url=file:///extra",
            f"--find-links={(tmp_path / 'wheels').as_uri()}",
            "--only-binary=a",
            "--index-url=file:///main",
            {"name": "torch>=2", "index": "file:///gpu"},
        ],
        "overrides": ["mud>=2"],
        "index_strategy": "unsafe-best-match",
        "no_build_isolation": ["b"],
        "uv": {"prerelease": "allow", "exclude-newer": "2025-06-30"},
        "rattler": {"strategy": "lowest", "exclude_newer": "2025-06-30"},
    }


def test_a_version_can_come_from_the_workspace_and_a_platform_can_have_a_name(tmp_path):
    platforms = f'["{HERE}", {{name = "big", platform = "{HERE}", cuda = "12.4"}}]'
    text = f"""
        [workspace]
        channels = ["forge"]
        platforms = {platforms}
        dependencies = {{mud = "1.*"}}
        [feature.gpu]
        platforms = ["big"]
        target.big.dependencies = {{mud = {{workspace = true}}}}
        [environments]
        gpu = ["gpu"]
    """
    recipe = parse(write(tmp_path / "pixi.toml", text), environment="gpu")
    assert (here(recipe), recipe["rattler"]) == (["mud 1.*"], {"virtual_packages": {"cuda": "12.4"}})


def test_in_a_pyproject_the_extras_and_groups_are_features(tmp_path):
    text = """
        [project]
        dependencies = ["mud"]
        optional-dependencies = {plots = ["frog"], other = ["newt"]}
        [dependency-groups]
        test = ["reed"]
        [tool.pixi]
        workspace = {channels = ["forge"]}
        feature.test.dependencies = {sedge = "*"}
        environments = {full = ["plots", "test"]}
    """
    file = write(tmp_path / "pyproject.toml", text)
    assert parse(file) == {"channels": ["forge"], "pip": ["mud"], "pixi": ANY}
    assert parse(file, environment="full") == {
        "channels": ["forge"],
        "pixi": ANY,
        "conda": ["sedge *"],
        "pip": ["mud", "frog", "reed"],
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[dependancies]\nmud = '*'", "Did you mean 'dependencies'"),
        ("[dependencies]\nmud = {path = '.'}", r"\[dependencies.mud\]: path .* load\(\)"),
        ("[dependencies]\nmud = 1.10", "version must be text"),
        ("[dev]\nmud = {path = '.'}", "dev decides"),
        ("[pypi-options]\nindex = 'x'", "unknown key 'index'"),
        ("[pypi-dependencies]\nmud = '1.0'", "Did you mean|not a pip requirement|not a version"),
        ("[environments]\ndefault = ['gone']", "unknown feature 'gone'"),
        ("[feature.a]\nplatforms = ['zos-z']\n[environments]\ndefault = ['a']", "leaves out this machine"),
        (
            "[pypi-options]\nindex-url = 'file:///a'\n[feature.a.pypi-options]\nindex-url = 'file:///b'\n"
            "[environments]\ndefault = ['a']",
            "index-url differs",
        ),
    ],
)
def test_what_cannot_be_obeyed_is_refused_with_its_file_and_key(tmp_path, text, message):
    with pytest.raises(ProvisionError, match=rf"pixi\.toml.*({message})"):
        read(tmp_path, text)


def test_an_environment_that_is_not_there_is_refused(tmp_path):
    with pytest.raises(ProvisionError, match=r"unknown environment 'gpus'\. Did you mean 'gpu'"):
        read(tmp_path, "[environments]\ngpu = []", environment="gpus")

import json

import pytest

from wetlands_runtime.provision.commands import SYSTEM, for_this_system
from wetlands_runtime.provision.errors import ProvisionError
from wetlands_runtime.provision.recipes import entries, recipe
from wetlands_runtime.provision.tools import conda

pytestmark = pytest.mark.system

ELSEWHERE = "win-arm64" if SYSTEM != "windows" else "osx-64"


def test_a_recipe_is_json_and_parses_to_itself_from_any_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = {
        "python": "==3.12.*",
        "channels": ["conda-forge", tmp_path / "channel"],
        "conda": ["bioconda::SAMtools >=1.20", {"name": "cuda", "platforms": [ELSEWHERE], "optional": True}],
        "pip": ["numpy < 2", "-f ./wheels", {"name": "cellpose==3.1", "dependencies": False}],
        "local": [{"name": "mine", "path": "src/mine"}],
        "variables": {"THREADS": 1},
    }
    parsed = recipe.parse(given, {"all": ["one"], "mac": ["two"]})
    assert parsed["python"] == "3.12"
    assert parsed["pip"][:2] == ["numpy<2", f"--find-links={(tmp_path / 'wheels').as_uri()}"]
    assert parsed["local"] == [{"name": "mine", "path": str(tmp_path / "src/mine"), "editable": True}]
    assert parsed["commands"] == {"linux": ["one"], "mac": ["one", "two"], "windows": ["one"]}
    monkeypatch.chdir(tmp_path.parent)
    assert recipe.parse(json.loads(json.dumps(parsed))) == parsed


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"pyhton": "3.12"}, "unknown key 'pyhton'. Did you mean 'python'"),
        ({"channel": ["x"]}, "Did you mean 'channels'"),
        ({"pypi": ["x"]}, "Did you mean 'pip'"),
        ({"pip": [{"name": "x", "platform": []}]}, r"\['pip'\]\[0\].*Did you mean 'platforms'"),
        ({"pip": [{"name": "x", "platforms": ["linux64"]}]}, "Did you mean 'linux-64'"),
        ({"pip": [{"name": "x", "optional": "no"}]}, "must be True or False"),
        ({"pip": [{"platforms": []}]}, "has no 'name'"),
        ({"local": [{"name": "x", "pth": "."}]}, "Did you mean 'path'"),
        ({"local": [{"name": "x"}]}, "has no path"),
        ({"commands": {"darwin": ["x"]}}, "Did you mean 'mac'"),
        ({"pip": "numpy"}, r"must be a list.*\['numpy'\]"),
        ({"pip": ["ok", "numpy=1.26"]}, r"\[1\].*Did you mean 'numpy==1.26'"),
        ({"pip": ["conda-forge::numpy"]}, "move it to 'conda'"),
        ({"pip": ["./mine"]}, "under 'local'"),
        ({"pip": ["numpy\n--index-url=x"]}, "not one line"),
        ({"pip": ["--target=/somewhere"]}, "unknown pip option"),
        ({"pip": ["python==3.9"]}, "under the key 'python'"),
        ({"conda": ["a; touch b"]}, "not a conda package"),
        ({"python": 3.10}, "in quotes"),
        ({"python": "3.7"}, "3.8 on"),
        ({"python": "latest"}, "not a version"),
        ({"format": 2, "from-the-future": 1}, "format 2.*Upgrade"),
        (["numpy"], "must be a dict"),
    ],
)
def test_bad_input_is_refused_with_its_place_and_a_remedy(given, message):
    with pytest.raises(ProvisionError, match=message):
        recipe.parse(given)


@pytest.mark.parametrize(
    ("text", "allowed", "refused"),
    [
        ("3.9", "3.9.18", "3.10.0"),
        ("=3.10", "3.10.4", "3.11.0"),
        ("3.12.1", "3.12.1", "3.12.10"),
        (">=3.7, <3.11", "3.8.18", "3.7.16"),
        ("3.14", "3.14.2", "3.15.0"),
        ("3.15", "3.15.0", "3.14.2"),
        ("~=3.11.2", "3.11.7", "3.12.0"),
    ],
)
def test_python_versions_as_people_write_them(text, allowed, refused):
    versions = recipe.python_range(recipe.parse({"python": text}))
    assert allowed in versions
    assert refused not in versions


def test_platforms_choose_entries_and_only_optional_ones_may_be_left_out():
    here = max(entries.this_platform(), key=len)
    listed = [
        {"name": "kept", "platforms": [here, ELSEWHERE]},
        {"name": "skipped", "platforms": [ELSEWHERE], "optional": True},
        {"name": "alone", "platforms": "all", "dependencies": False},
    ]
    assert entries.select(recipe.parse({"pip": listed})["pip"]) == (["kept"], ["alone"])
    with pytest.raises(ProvisionError, match=f"'needed' is only for {ELSEWHERE}.*'optional'"):
        entries.select(recipe.parse({"pip": [{"name": "needed", "platforms": [ELSEWHERE]}]})["pip"])


def test_commands_are_those_for_all_and_then_those_for_this_system():
    table = {"linux": ["linux"], "mac": ["mac"], "windows": ["windows"], "all": ["first"]}
    assert for_this_system(table, "commands") == ["first", SYSTEM]
    assert for_this_system(["a", "b"], "commands") == ["a", "b"]


def test_merging_replaces_a_package_by_name_and_is_idempotent():
    old = recipe.parse({"pip": ["NumPy<2", "six", "mine"], "conda": ["zlib=1.2"]}, ["one"])
    new = recipe.parse(
        {"pip": ["numpy>=2"], "conda": ["bio::zlib"], "local": [{"name": "mine", "path": "."}]}, ["two"]
    )
    merged = recipe.merge(old, new)
    assert (merged["pip"], merged["conda"]) == (["six", "numpy>=2"], ["bio::zlib"])
    assert merged["commands"][SYSTEM] == ["one", "two"]
    assert recipe.merge(merged, new) == merged


def test_the_order_of_channels_matters_and_that_of_packages_does_not():
    assert recipe.same(
        recipe.parse({"pip": ["a", "b >= 1"], "conda": []}), recipe.parse({"pip": ["b>=1", "a"]})
    )
    assert not recipe.same(recipe.parse({"channels": ["a", "b"]}), recipe.parse({"channels": ["b", "a"]}))


def test_conda_forge_is_searched_only_when_no_channel_is_listed():
    assert conda.channels_of(recipe.parse({"conda": ["bio::x"]})) == ["conda-forge", "bio"]
    assert conda.channels_of(recipe.parse({"conda": ["x"], "channels": ["lab", "nodefaults"]})) == ["lab"]

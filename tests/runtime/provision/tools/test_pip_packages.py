"""Indexes, overrides and builds without isolation, with real uv."""

import hashlib

import pytest

from wetlands_runtime import ProvisionError

from support import packages
from support.packages import simple_index, source_package, versions, write

pytestmark = [pytest.mark.usefixtures("general"), pytest.mark.any_host]


def test_a_package_tied_to_an_index_comes_from_it_in_builds_installs_and_exports(builder, tmp_path):
    gpu = simple_index(tmp_path / "gpu", "mud 1.0+gpu frog", "frog 9.0")
    file = write(
        tmp_path / "pyproject.toml",
        """
        project = {dependencies = ["mud", "reed"]}
        [tool.uv]
        index = [{name = "gpu", url = "gpu", explicit = true}, {name = "no", url = "gone", explicit = true}]
        sources.mud = [{index = "gpu", marker = "os_name != 'x'"}, {index = "no", marker = "os_name == 'x'"}]
        sources.reed = [{path = "general", marker = "os_name == 'x'"}]
        """,
    )
    env = builder.create("seg", file)
    assert versions(env, "mud", "frog", "reed") == ["1.0+gpu", "2.0", "1.0"]
    env.install({"pip": ["heron"]})
    assert {"name": "mud==1.0+gpu", "index": gpu} in env.export()["pip"]
    assert versions(builder.create("copy", env.export()), "mud", "heron") == ["1.0+gpu", "1.0"]


def test_an_override_wins_and_keeps_a_packages_index(builder, tmp_path):
    gpu = simple_index(tmp_path / "gpu", "mud 2.0+gpu", "frog 1.0+gpu")
    overrides = [{"name": "mud>=2", "index": gpu}, "frog>=1"]
    env = builder.create("seg", {"pip": ["heron", {"name": "frog<1", "index": gpu}], "overrides": overrides})
    assert versions(env, "heron", "mud", "frog") == ["1.0", "2.0+gpu", "1.0+gpu"]


def test_the_first_index_wins_and_the_build_says_so_unless_another_rule_is_chosen(builder, tmp_path, capsys):
    recipe = {"pip": [f"--extra-index-url {simple_index(tmp_path / 'gpu', 'mud 0.5')}", "mud"]}
    assert versions(builder.create("seg", recipe), "mud") == ["0.5"]
    assert "the first index that has it" in capsys.readouterr().err
    assert versions(builder.create("seg", recipe | {"index_strategy": "unsafe-best-match"}), "mud") == ["2.0"]
    assert "the first index that has it" not in capsys.readouterr().err


@pytest.mark.parametrize("variable", ["UV_CONFIG_FILE", "UV_NO_CONFIG"])
def test_a_recipes_index_and_settings_count_whatever_uvs_variables_say(
    builder, tmp_path, monkeypatch, variable
):
    monkeypatch.setenv(
        variable, "1" if variable == "UV_NO_CONFIG" else str(write(tmp_path / "own.toml", "offline = true"))
    )
    lab = simple_index(tmp_path / "lab", "mud 0.1", "mud 0.2", "reed 5.0 mud frog")
    recipe = {"pip": [f"-i {lab}", "reed"], "uv": {"resolution": "lowest", "exclude-dependencies": ["frog"]}}
    assert versions(builder.create("seg", recipe), "reed", "mud", "frog") == ["5.0", "0.1", None]


def test_a_setting_that_uv_does_not_understand_fails_the_build(builder):
    with pytest.raises(ProvisionError, match="lowets"):
        builder.create("seg", {"pip": ["mud"], "uv": {"resolution": "lowets"}})


@pytest.mark.parametrize(
    ("unisolated", "pip", "has_metadata"),
    [(["ext", "top"], ["top"], True), (["ext"], ["ext", "mud"], False), (True, ["ext", "mud"], False)],
)
def test_a_package_builds_among_those_that_it_imports(builder, tmp_path, unisolated, pip, has_metadata):
    source_package(tmp_path / "general", "ext", "1.0", ["mud"], imports="mud", has_metadata=has_metadata)
    source_package(tmp_path / "general", "top", "1.0", ["ext"], imports="ext")
    env = builder.create("seg", {"pip": pip, "no_build_isolation": unisolated})
    assert versions(env, "ext", "mud") == ["1.0", "2.0"]


def test_prefer_binary_takes_an_older_wheel_and_still_builds_what_has_none(builder, tmp_path):
    source_package(tmp_path / "general", "mud", "2.5")
    source_package(tmp_path / "general", "ext", "1.0", ["mud"])
    assert versions(builder.create("seg", {"pip": ["ext"]}), "mud") == ["2.5"]
    assert versions(builder.create("seg", {"pip": ["--prefer-binary", "ext"]}), "ext", "mud") == [
        "1.0",
        "2.0",
    ]


def test_require_hashes_refuses_a_dependency_without_one(builder, tmp_path):
    digest = hashlib.sha256((tmp_path / "general/reed/reed-1.0-py3-none-any.whl").read_bytes()).hexdigest()
    with pytest.raises(ProvisionError, match=r"(?s)hash.*mud"):
        builder.create(
            "seg", write(tmp_path / "r.txt", f"--require-hashes\nreed==1.0 --hash=sha256:{digest}")
        )


def test_a_local_package_obeys_its_marker(builder, tmp_path):
    local = [
        {"path": packages.project(tmp_path / "a", "one"), "marker": "os_name != 'x'"},
        {"path": packages.project(tmp_path / "b", "two"), "name": "two", "marker": "os_name == 'x'"},
    ]
    assert versions(builder.create("seg", {"local": local}), "one", "two") == ["first", None]


def test_a_variable_in_an_address_is_filled_in_and_a_new_value_rebuilds(builder, tmp_path, monkeypatch):
    recipe = {"pip": [f"--index-url {tmp_path.as_uri()}/${{TEAM}}", "mud"]}
    with pytest.raises(ProvisionError, match="needs the variable TEAM"):
        builder.create("seg", recipe)
    for team, version in (("red", "0.1"), ("blue", "0.2")):
        simple_index(tmp_path / team, f"mud {version}")
        monkeypatch.setenv("TEAM", team)
        assert versions(env := builder.create("seg", recipe), "mud") == [version]
    monkeypatch.delenv("TEAM")
    assert builder.create("seg", recipe) is env


def test_an_index_can_be_flat_and_an_explicit_default_leaves_no_other(builder, tmp_path):
    packages.wheel(tmp_path / "flat", "mud", "7.0")
    text = """
        project.dependencies = ["mud"]
        tool.uv.sources.mud = {index = "flat"}
        tool.uv.index = [{name = "flat", url = "flat", format = "flat", explicit = true, default = true}]
    """
    env = builder.create("seg", write(tmp_path / "pyproject.toml", text))
    assert versions(env, "mud") == ["7.0"]
    packages.wheel(tmp_path / "flat", "frog", "7.0")
    with pytest.raises(ProvisionError, match="frog"):
        env.install({"pip": ["frog"]})


def test_an_override_whose_source_is_for_another_machine_still_applies(builder, tmp_path):
    text = """
        project.dependencies = ["heron"]
        [tool.uv]
        override-dependencies = ["mud>=2"]
        sources.mud = {index = "gpu", marker = "os_name == 'x'"}
        index = [{name = "gpu", url = "gone", explicit = true}]
    """
    assert versions(builder.create("seg", write(tmp_path / "pyproject.toml", text)), "mud") == ["2.0"]

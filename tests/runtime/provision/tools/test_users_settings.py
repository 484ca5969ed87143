"""The user's own settings for uv and pip, under a recipe."""

import os
import sys

import pytest
import uv

from wetlands_runtime import ProvisionError

from support import packages
from support.packages import simple_index, versions, wheel, write

pytestmark = [pytest.mark.any_host, pytest.mark.needs("long")]


@pytest.fixture
def user(general, tmp_path, monkeypatch):
    """Sets variables and a uv.toml, in a working directory that has a mirror and a folder of wheels."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    simple_index(tmp_path / "mirror", "mud 5.0", "newt 1.0")
    simple_index(tmp_path / "gpu", "mud 1.0+gpu")
    wheel(tmp_path / "wheels", "mud", "6.0")
    wheel(tmp_path / "wheels", "newt", "1.0")
    packages.project(tmp_path / "project", "mud")
    write(tmp_path / "old.txt", "mud==1.0  # for the old scope\n")
    write(tmp_path / "names.txt", "mud\n")

    def settle(given):
        text = given if isinstance(given, str) else ""
        write(tmp_path / "uv/uv.toml", text)
        for name, value in {
            "XDG_CONFIG_HOME": tmp_path,
            "APPDATA": tmp_path,
            **({} if text else given),
        }.items():
            monkeypatch.setenv(name, str(value))

    return settle


@pytest.mark.parametrize(
    "given",
    [
        {"UV_INDEX": "lab=./mirror", "UV_INDEX_STRATEGY": "unsafe-best-match"},
        {"UV_EXTRA_INDEX_URL": "./mirror"},
        {"UV_FIND_LINKS": "wheels"},
        "[pip]\nextra-index-url = ['../mirror']\nindex-strategy = 'unsafe-best-match'",
        "no-index = true\nfind-links = ['../wheels']",
    ],
    ids=str,
)
def test_a_recipes_index_comes_first_and_the_users_have_what_it_lacks(builder, user, given):
    user(given)
    env = builder.create("seg", {"pip": ["--index-url gpu", "mud", "newt"]})
    assert versions(env, "mud", "newt") == ["1.0+gpu", "1.0"]


@pytest.mark.parametrize(
    ("given", "recipe", "version"),
    [
        ({"UV_RESOLUTION": "lowest"}, {"pip": ["mud"], "uv": {"resolution": "highest"}}, "2.0"),
        ("pip.prerelease = 'allow'", {"pip": ["mud"], "uv": {"prerelease": "disallow"}}, "2.0"),
        ({"UV_OVERRIDE": "old.txt", "UV_EXCLUDE": "names.txt"}, {"pip": ["mud>=2"]}, "2.0"),
        ("constraint-dependencies = ['mud<2']", {"pip": ["mud==2.0"]}, "2.0"),
        ("constraint-dependencies = ['mud<2']", {"pip": ["mud>=2"]}, "2.0"),
        ({"UV_OVERRIDE": "old.txt"}, {"local": ["wheels/mud-6.0-py3-none-any.whl"]}, "6.0"),
        ({"UV_EXCLUDE": "names.txt"}, {"local": ["project"]}, "first"),
        (
            {"UV_NO_SOURCES": "1", "UV_INDEX": "./mirror"},
            {"pip": [{"name": "mud", "index": "gpu"}]},
            "1.0+gpu",
        ),
        ("no-index = true", {"pip": [{"name": "mud", "index": "gpu"}]}, "1.0+gpu"),
        ("pip.no-binary = [':all:']", {"pip": ["--only-binary :all:", "mud"]}, "2.0"),
        # What the recipe leaves open is the user's to say.
        ({"UV_CONSTRAINT": "old.txt"}, {"pip": ["mud"], "constraints": ["frog<2"]}, "1.0"),
        ("constraint-dependencies = ['mud<2']", {"pip": ["mud>0.5"]}, "1.0"),
        ({"UV_OVERRIDE": "old.txt"}, {"pip": ["reed"]}, "1.0"),
        ("exclude-dependencies = ['mud']", {"pip": ["reed"]}, None),
        ("resolution = 'lowest'\nsome-later-setting = 1", {"pip": ["mud"], "uv": {"offline": True}}, "1.0"),
        ("[[index]]\nurl = '../mirror'", {"pip": ["mud"]}, "5.0"),
        ({"UV_DEFAULT_INDEX": "./mirror", "UV_CACHE_DIR": "cache"}, {"pip": ["mud"]}, "5.0"),
    ],
    ids=str,
)
def test_the_recipe_decides_what_it_speaks_of_and_the_user_the_rest(builder, user, given, recipe, version):
    user(given)
    assert versions(builder.create("seg", recipe), "mud") == [version]


@pytest.mark.skipif(sys.platform == "win32", reason="the command is written for bash")
def test_settings_that_would_install_elsewhere_or_something_else_are_off(
    builder, user, tmp_path, monkeypatch
):
    user("""
        required-version = "==0.1"
        python-preference = "only-managed"
        [pip]
        target = "elsewhere"
        system = true
        python-version = "3.8"
        python-platform = "windows"
        no-deps = true
        all-extras = true
        group = ["dev"]
    """)
    for name in ("UV_NO_EDITABLE", "UV_SYSTEM_PYTHON", "UV_NO_INSTALLER_METADATA"):
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("OUR_UV", uv.find_uv_bin())
    project = packages.project(tmp_path / "lily", "lily", ["reed"])
    env = builder.create("seg", {"local": [project]}, ['"$OUR_UV" pip install frog'])
    assert versions(env, "lily", "mud", "frog") == ["first", "2.0", "2.0"]
    assert env.export()["local"][0]["editable"]
    assert not (tmp_path / "elsewhere").exists()


def test_the_systems_settings_count_after_the_users_own(builder, user, tmp_path, monkeypatch):
    user("resolution = 'lowest'")
    write(tmp_path / "system/uv/uv.toml", "resolution = 'highest'\nfind-links = ['../../wheels']")
    for name in ("XDG_CONFIG_DIRS", "PROGRAMDATA"):
        monkeypatch.setenv(name, str(tmp_path / "system"))
    assert versions(builder.create("seg", {"pip": ["mud", "newt"]}), "mud", "newt") == ["1.0", "1.0"]


def test_a_project_in_the_working_directory_has_no_say(builder, user, tmp_path):
    write(tmp_path / ".python-version", "2.7")
    text = "[project]\nname = 'x'\nrequires-python = '<3'\n[tool.uv]\noverride-dependencies = ['mud==1.0']"
    write(tmp_path / "pyproject.toml", text)
    env = builder.create("seg", {"pip": ["reed", {"name": "newt", "index": "mirror"}]})
    assert versions(env, "mud", "newt") == ["2.0", "1.0"]


def test_a_mistake_in_the_users_settings_names_their_file(builder, user):
    user("resolution = 'lowets'")
    with pytest.raises(ProvisionError, match=r"(?s)lowets.*joins the recipe's settings to .*uv.uv\.toml"):
        builder.create("seg", {"pip": ["mud"]})


def test_a_failure_names_a_mirror_that_only_pip_knows(builder, user, tmp_path, monkeypatch):
    mirror = (tmp_path / "mirror").as_uri()
    user({"PIP_CONFIG_FILE": write(tmp_path / "pip.conf", f"[global]\nindex_url = {mirror}\n")})
    with pytest.raises(ProvisionError, match=f"pip.conf sets pip's index-url to {mirror}.*UV_DEFAULT_INDEX"):
        builder.create("seg", {"pip": ["newt"]})
    monkeypatch.setenv("UV_DEFAULT_INDEX", mirror)
    with pytest.raises(ProvisionError) as caught:
        builder.create("seg", {"pip": ["no-such"]})
    assert "index-url" not in str(caught.value)


def test_with_no_index_a_recipes_folders_come_before_the_users(builder, user, tmp_path):
    user({"UV_FIND_LINKS": "wheels", "UV_INDEX": "./mirror"})
    closed = ["--no-index", "-f gpu/mud", "-f general/reed"]
    env = builder.create("seg", {"pip": [*closed, "reed", "newt"]})
    assert versions(env, "mud", "reed", "newt") == ["1.0+gpu", "1.0", "1.0"]
    for only_on_an_index in ("frog", "mud==5.0"):
        with pytest.raises(ProvisionError, match="No solution"):
            builder.create("seg", {"pip": [*closed, only_on_an_index]})


@pytest.mark.skipif(sys.platform != "linux", reason="pip has these files on Linux")
def test_pip_in_a_command_keeps_the_users_settings_but_for_its_target(builder, user, tmp_path, monkeypatch):
    write(tmp_path / "pip/pip.conf", "[global]\nno-index = true\n[install]\nfind-links = wheels")
    write(tmp_path / "system/pip/pip.conf", "[global]\ntarget = elsewhere")
    user({"XDG_CONFIG_DIRS": tmp_path / "system", "HOSTS_PYTHON": sys.executable})
    for name in ("PIP_CONFIG_FILE", "PIP_FIND_LINKS"):
        monkeypatch.delenv(name, raising=False)
    env = builder.create("seg", {}, ['"$HOSTS_PYTHON" -m "pip" install newt'])
    assert versions(env, "newt") == ["1.0"]

"""A build holds what its sources hold today, and leaves the caches and other builds alone."""

import logging
import os
import subprocess
import sys
import zipfile

import pytest
import uv

from wetlands_runtime import ProvisionError

from support import packages
from support.packages import ask, simple_index, versions, wheel, write

pytestmark = pytest.mark.any_host
long = pytest.mark.needs("long")
in_bash = pytest.mark.skipif(sys.platform == "win32", reason="the command is written for bash")
PATCH = "python -c \"import mud; print('VERSION = 0', file=open(mud.__file__, 'a'))\""


@pytest.fixture(autouse=True)
def own_caches(general, tmp_path, monkeypatch):
    monkeypatch.setenv("RATTLER_CACHE_DIR", str(tmp_path / "rattler-cache"))


@pytest.mark.parametrize("mode", ["hardlink", pytest.param("symlink", marks=long)])
@in_bash
def test_what_a_command_changes_stays_in_its_build_even_if_that_fails(builder, monkeypatch, mode):
    monkeypatch.setenv("UV_LINK_MODE", mode)
    env = builder.create("seg", {"pip": ["mud"]})
    with pytest.raises(ProvisionError):
        builder.create("seg", {"pip": ["mud"]}, [PATCH, "exit 1"])
    assert versions(env, "mud") == versions(builder.create("later", {"pip": ["mud"]}), "mud") == ["2.0"]


@long
@in_bash
def test_what_a_command_installs_and_then_patches_stays_in_its_build(builder, monkeypatch):
    monkeypatch.setenv("OUR_UV", uv.find_uv_bin())
    assert versions(builder.create("seg", {}, ['"$OUR_UV" pip install mud', PATCH]), "mud") == [0]
    assert versions(builder.create("later", {"pip": ["mud"]}), "mud") == ["2.0"]


@long
@in_bash
def test_a_command_in_a_loaded_venv_does_not_write_through_its_hard_links(builder, tmp_path):
    for words in (["venv", "-p", sys.executable], ["pip", "install", "--link-mode=hardlink", "mud", "-p"]):
        subprocess.run([uv.find_uv_bin(), *words, tmp_path / "own"], check=True)
    env = builder.load("own", tmp_path / "own")
    env.install({}, [PATCH])
    assert versions(env, "mud") + versions(builder.create("later", {"pip": ["mud"]}), "mud") == [0, "2.0"]


def test_condas_cache_is_not_changed_by_a_build_and_is_mended_if_something_else_has(
    builder, channels, tmp_path
):
    recipe = {"python": "3.12", "conda": ["mud"]}
    first, patched = builder.create("first", recipe), builder.create("patched", recipe, [PATCH])
    [cached] = tmp_path.glob("rattler-cache/pkgs/mud-*/**/mud.py")
    assert versions(first, "mud") + versions(patched, "mud") == ["1.5", 0]
    for spoil in (cached.unlink, lambda: cached.write_text("VERSION = '6.6'\n")):
        assert cached.read_text() == "VERSION = '1.5'\n"
        spoil()
        assert versions(builder.create("first", recipe, replace_existing=True), "mud") == ["1.5"]


def test_a_conda_package_that_is_made_again_in_a_local_channel_is_read_again(builder, channels, tmp_path):
    recipe = {"channels": [tmp_path / "lab", "conda-forge"], "conda": ["notes"]}
    for text in ("first", "indexed again", "not indexed again"):
        packages.conda_package(tmp_path / "lab", "notes", "1.0", {"notes.txt": text})
        if not text.startswith("not"):
            packages.index(tmp_path / "lab")
        assert (builder.create("seg", recipe, replace_existing=True).path / "notes.txt").read_text() == text


LOCK = 'lock-version = "1.0"\ncreated-by = "test"\n[[packages]]\nname = "lily"\n'
WHEEL = "lily-1.0-py3-none-any.whl"
NAMINGS = {
    "an address": ("requirements.txt", "lily @ file:project"),
    "a whole path": ("requirements.txt", "lily @ HERE/project"),
    "a folder's own source": ("requirements.txt", "./outer"),
    "an override": ("recipe.json", '{"pip": ["lily"], "overrides": ["lily @ ./project"]}'),
    "a folder in a lock": ("pylock.toml", LOCK + 'directory = {path = "project"}'),
    "a wheel in a lock": (
        "pylock.toml",
        LOCK + f'version = "1.0"\nwheels = [{{path = "index/lily/{WHEEL}", hashes = {{}}}}]',
    ),
    "an archive in pip's lock": (
        "pylock.toml",
        LOCK + f'archive = {{url = "ADDRESS/index/lily/{WHEEL}", hashes = {{}}}}',
    ),
    "a local index": ("requirements.txt", "-i index\nlily"),
    "a source archive": ("requirements.txt", "-f file:archives/lily\nlily"),
}


@pytest.mark.parametrize("naming", [pytest.param(n, marks=[long] * (n != "an address")) for n in NAMINGS])
def test_a_rebuild_reads_what_is_local_again_however_it_was_named(builder, tmp_path, naming):
    project = packages.project(tmp_path / "project", "lily")
    with (packages.project(tmp_path / "outer", "outer", ["lily"]) / "pyproject.toml").open("a") as file:
        file.write('[tool.uv.sources]\nlily = {path = "../project"}\n')
    simple_index(tmp_path / "index", "lily 1.0")
    name, listing = NAMINGS[naming]
    listing = listing.replace("HERE", tmp_path.as_posix()).replace("ADDRESS", tmp_path.as_uri())
    file = write(tmp_path / name, listing)
    for text in ("first", "again"):
        code = f"VERSION = {text!r}\n"
        write(project / "src/lily.py", code)
        wheel(tmp_path / "index/lily", "lily", "1.0", files={"lily.py": code})
        packages.source_package(tmp_path / "archives", "lily", "1.0", code=code)
        assert versions(builder.create("seg", file, replace_existing=True), "lily") == [text]


@long
def test_a_mended_list_of_dynamic_dependencies_is_read_after_a_failure(builder, tmp_path):
    project = packages.project(tmp_path / "lily", "lily")
    with (project / "backend.py").open("a") as backend:
        backend.write("project['dependencies'] = open('needs.txt').read().split()\n")
    file = project / "pyproject.toml"
    file.write_text(file.read_text().replace("dependencies = []", 'dynamic = ["dependencies"]'))
    write(project / "needs.txt", "forg")
    with pytest.raises(ProvisionError, match="forg"):
        builder.create("seg", {"local": [project]})
    write(project / "needs.txt", "frog")
    assert versions(builder.create("seg", {"local": [project]}), "frog") == ["2.0"]


@long
def test_installing_a_folder_again_in_a_loaded_venv_installs_its_edits(builder, tmp_path):
    subprocess.run([uv.find_uv_bin(), "venv", "-p", sys.executable, tmp_path / "own"], check=True)
    env, project = builder.load("own", tmp_path / "own"), packages.project(tmp_path / "project", "lily")
    for text in ("first", "again"):
        write(project / "src/lily.py", f"VERSION = {text!r}\n")
        env.install({"local": [{"path": project, "editable": False}]})
        (module,) = env.path.glob("**/site-packages/lily.py")
        os.utime(module, (1e9, 1e9))  # as if both were installed within one second
        assert versions(env, "lily") == [text]


@long
def test_a_wheel_named_by_its_address_rebuilds_when_it_changes_and_is_not_needed_afterwards(
    builder, tmp_path
):
    for text in ("first", "changed"):
        file = wheel(tmp_path / "files", "lily", "1.0", files={"lily.py": f"VERSION = {text!r}\n"})
        recipe = {"pip": [f"lily @ {file.as_uri()}"]}
        assert versions(env := builder.create("seg", recipe), "lily") == [text]
    file.unlink()
    assert builder.create("seg", recipe) is env


@long
@pytest.mark.parametrize("is_served", [False, True])
def test_files_that_a_cleaner_took_from_uvs_cache_come_back(builder, tmp_path, monkeypatch, is_served):
    monkeypatch.delenv("UV_OFFLINE")
    packages.source_package(tmp_path / "general", "lily", "1.0", ["reed"])
    with packages.serving(tmp_path / "general") as host:
        recipe = {"pip": [f"-i http://{host}"] * is_served + ["lily"]}
        builder.create("seg", recipe)
        for pattern in ("*.py", "RECORD", "METADATA", "*"):
            for top in (*tmp_path.glob("uv-cache/archive-*"), builder.root / "environments/seg"):
                for file in list(top.rglob(pattern)):
                    if file.is_file() and not file.is_symlink():
                        file.unlink()
            found = versions(builder.create("seg", recipe), "lily", "reed", "mud")
            assert found == ["1.0", "1.0", "2.0"], pattern


@long
def test_a_build_tool_that_has_lost_files_in_the_cache_comes_back(builder, tmp_path):
    project = packages.project(tmp_path / "lily", "lily")
    for file, old, new in (
        ("pyproject.toml", "requires = []", "requires = ['frog']"),
        ("backend.py", "os,", "frog, os,"),
    ):
        (project / file).write_text((project / file).read_text().replace(old, new))
    builder.create("tool", {"pip": ["frog"]})
    next(tmp_path.glob("uv-cache/archive-*/*/frog.py")).unlink()
    assert versions(builder.create("seg", {"local": [project]}), "lily") == ["first"]


@long
def test_a_wheel_that_lists_a_file_that_it_lacks_is_not_taken_for_damage(builder, tmp_path, capsys):
    files = packages.module_files("lily", "1.0", more={"absent.txt": ""})
    with zipfile.ZipFile(tmp_path / WHEEL, "w") as archive:
        for name in files.keys() - {"absent.txt"}:
            archive.writestr(name, files[name])
    assert versions(builder.create("seg", {"local": [tmp_path / WHEEL]}), "lily") == ["1.0"]
    assert "lost files" not in capsys.readouterr().err


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]


@pytest.mark.parametrize(
    ("listed", "winner"),
    [
        (["desktop", "headless"], "headless"),
        pytest.param(["headless", "desktop"], "desktop", marks=long),
        pytest.param(["desktop", "app"], "desktop", marks=long),
    ],
)
def test_of_two_packages_with_the_same_files_the_last_listed_wins_whole_with_a_warning(
    builder, tmp_path, caplog, listed, winner
):
    for name in ("desktop", "headless"):
        files = {f"vision/{number}.txt": name for number in range(100)} | {"vision/same.py": ""}
        wheel(tmp_path / "files", name, "1.0", files=files)
    wheel(tmp_path / "files", "app", "1.0", ["headless"], files={"vision/same.py": ""})
    env = builder.create("seg", {"pip": [f"-f {tmp_path / 'files'}", *listed]})
    assert {file.read_text() for file in env.path.rglob("vision/*.txt")} == {winner}
    [warning] = warnings_in(caplog)
    env.install({"pip": ["frog"]})
    assert {file.read_text() for file in env.path.rglob("vision/*.txt")} == {winner}
    assert "desktop and headless ship the same files" in warning
    assert f"vision{os.sep}0.txt and 99 more" in warning


def test_files_that_conda_packages_share_with_each_other_or_with_pips_are_warned_of(
    builder, channels, tmp_path, caplog
):
    for name in ("red", "blue"):
        packages.conda_module(tmp_path / "lab", name, "1.0", "3.12", files={"share/colour": name, "same": ""})
    packages.index(tmp_path / "lab")
    green = wheel(tmp_path / "files", "green", "1.0", files={"red.py": "VERSION = 'green'\n"})
    recipe = {"channels": [tmp_path / "lab", "conda-forge"], "conda": ["red", "blue"], "local": [green]}
    env = builder.create("seg", recipe)
    assert ask(env, "import red; print(red.VERSION)") == "green"
    assert sorted(text.split("warning: ")[1].split(" ship")[0] for text in warnings_in(caplog)) == [
        "conda's blue and conda's red",
        "conda's red and green",
    ]
    assert builder.create("seg", recipe) is env


@long
def test_a_folder_that_only_the_users_override_names_is_read_again(builder, tmp_path, monkeypatch):
    project = packages.project(tmp_path / "mud", "mud")
    monkeypatch.setenv("UV_OVERRIDE", str(write(tmp_path / "mine.txt", f"mud @ {project.as_uri()}")))
    monkeypatch.delenv("UV_OFFLINE")
    with packages.serving(tmp_path / "general") as host:
        monkeypatch.setenv("UV_DEFAULT_INDEX", f"http://{host}")
        for text in ("first", "again"):
            write(project / "src/mud.py", f"VERSION = {text!r}\n")
            assert versions(builder.create("seg", {"pip": ["reed"]}, replace_existing=True), "mud") == [text]


@long
def test_a_build_tool_in_a_folder_of_wheels_is_read_again(builder, tmp_path):
    project = packages.project(tmp_path / "lily", "lily")
    file = project / "pyproject.toml"
    file.write_text(file.read_text().replace("requires = []", "requires = ['maker']"))
    with (project / "backend.py").open("a") as backend:
        backend.write("import maker, shutil; shutil.copy(maker.__file__, 'src/made.py')\n")
    recipe = {"pip": [f"-f {tmp_path / 'tools'}"], "local": [{"path": project, "editable": False}]}
    for text in ("first", "again"):
        wheel(tmp_path / "tools", "maker", "1.0", files={"maker.py": f"VERSION = {text!r}\n"})
        assert versions(builder.create("seg", recipe, replace_existing=True), "made") == [text]


@long
def test_a_module_that_was_edited_in_uvs_cache_is_fetched_again_or_warned_of(
    builder, tmp_path, monkeypatch, caplog
):
    builder.create("first", {"pip": ["mud"]})
    next(tmp_path.glob("uv-cache/archive-*/*/mud.py")).write_text("VERSION = '9.9'\n")
    monkeypatch.delenv("UV_OFFLINE")
    with monkeypatch.context() as patch:
        patch.setenv("WETLANDS_OFFLINE", "1")
        builder.create("second", {"pip": ["mud"]})
    assert versions(builder.create("third", {"pip": ["mud"]}), "mud") == ["2.0"]
    [warning] = warnings_in(caplog)
    assert warning.startswith("[second] warning: uv's cache has changed files of mud")


@long
def test_listing_two_packages_with_the_same_files_the_other_way_round_rebuilds(builder, tmp_path):
    folders = [packages.project(tmp_path / name, name) for name in ("desktop", "headless")]
    for folder in folders:
        write(folder / "src/vision.py", f"VERSION = {folder.name!r}\n")
    for order in (folders, folders[::-1]):
        recipe = {"local": [{"path": folder, "editable": False} for folder in order]}
        assert versions(env := builder.create("seg", recipe), "vision") == [order[-1].name]
    assert builder.create("seg", recipe) is env
    assert versions(builder.create("copy", env.export()), "vision") == ["desktop"]

"""Lock files that uv and rattler wrote, built after newer versions have appeared."""

import subprocess
import sys

import pytest
import uv

from wetlands_runtime import ProvisionError
from wetlands_runtime.provision.recipes.entries import this_subdir

from support import packages
from support.packages import simple_index, source_package, versions, write

pytestmark = pytest.mark.any_host

PIXI_LOCK = """
import asyncio, os, sys, rattler
path, channel, wheel = sys.argv[1:]
platform = rattler.LockPlatform(str(rattler.Subdir.current()))
lock = rattler.LockFile([platform])
for name, specs in (("default", ["mud ==1.0"]), ("tools", ["tool"])):
    lock.set_channels(name, [rattler.LockChannel(channel)])
    for record in asyncio.run(rattler.solve([channel], ["python 3.12.*", *specs])):
        lock.add_conda_package(name, platform, record)
lock.add_pypi_package("default", platform, "heron", "1.0", wheel)
lock.add_pypi_package("default", platform, "mine", "1.0", "./lib")
lock.to_path(path)
os._exit(0)
"""


@pytest.fixture
def project(general, tmp_path, monkeypatch):
    source_package(tmp_path / "general", "ext", "1.0", ["mud"], imports="mud")
    packages.project(tmp_path / "app/lib", "mine")
    text = """
        [project]
        name = "app"
        version = "1"
        requires-python = ">=3.10"
        dependencies = ["reed", "mine"]
        optional-dependencies = {fast = ["ext"]}
        [dependency-groups]
        dev = ["frog"]
        [tool.uv]
        no-build-isolation-package = ["ext"]
        sources = {mine = {workspace = true}}
        workspace = {members = ["lib"]}
        index = [{url = "../general", default = true}]
    """
    folder = write(tmp_path / "app/pyproject.toml", text).parent
    monkeypatch.delenv("UV_DEFAULT_INDEX")
    for command in (["lock"], ["export", "--no-dev", "-o", "pylock.toml"]):
        subprocess.run([uv.find_uv_bin(), *command, "-q", "-p", sys.executable], cwd=folder, check=True)
    simple_index(tmp_path / "general", "mud 4.0", "frog 4.0")
    return folder


@pytest.mark.parametrize("name", ["uv.lock", "pylock.toml"])
def test_a_lock_builds_what_it_pins_however_it_was_saved_and_so_does_its_export(builder, project, name):
    text = (project / name).read_text()
    (project / name).write_text(text, "utf-16", newline="\r\n")
    env = builder.create("seg", project / name)
    assert versions(env, "reed", "mud", "mine", "frog", "ext") == ["1.0", "2.0", "first", None, None]
    (project / name).write_text(text)
    assert builder.create("seg", project / name) is env
    (project / name).unlink()
    assert versions(builder.create("copy", env.export()), "mud", "mine") == ["2.0", "first"]


def test_a_part_of_a_uv_lock_can_be_chosen_and_the_lock_stands_without_its_project(builder, project):
    env = builder.create("seg", project / "uv.lock", extras=["fast"], groups=["dev"])
    assert versions(env, "ext", "frog") == ["1.0", "2.0"]
    with pytest.raises(ProvisionError, match=r"unknown extra 'fats'\. Did you mean 'fast'"):
        builder.create("seg", project / "uv.lock", extras=["fats"])
    (project / "pyproject.toml").unlink()
    assert versions(builder.create("seg", project / "uv.lock", groups=["dev"]), "ext", "frog") == [
        None,
        "2.0",
    ]


def test_a_pylock_has_extras_and_groups_checks_hashes_and_is_built_again_when_edited(
    builder, general, tmp_path
):
    def package(name, marker):
        wheel = f"general/{name}/{name}-1.0-py3-none-any.whl"
        digest = packages.sha256((tmp_path / wheel).read_bytes()).hexdigest()
        head = f'[[packages]]\nname = "{name}"\nversion = "1.0"\nmarker = "{marker}"\n'
        return head + f'wheels = [{{path = "{wheel}", hashes = {{sha256 = "{digest}"}}}}]\n'

    text = 'lock-version = "1.0"\ncreated-by = "test"\nextras = ["pond"]\ndependency-groups = ["dev"]\n'
    text += 'default-groups = ["main"]\n' + package("frog", "'pond' in extras")
    text += package("reed", "'dev' in dependency_groups") + package("mud", "'main' in dependency_groups")
    file = write(tmp_path / "pylock.gpu.toml", text)
    assert versions(builder.create("seg", file), "frog", "reed", "mud") == [None, None, "1.0"]
    env = builder.create("seg", file, extras=["pond"], groups=["dev"])
    assert versions(env, "frog", "reed", "mud") == ["1.0"] * 3
    write(file, text.rpartition('sha256 = "')[0] + f'sha256 = "{"0" * 64}"}}}}]')
    with pytest.raises(ProvisionError, match="Hash mismatch"):
        builder.create("seg", file, extras=["pond"], groups=["dev"])


def test_a_pixi_lock_builds_the_conda_and_pip_packages_of_one_environment(builder, channels, shelf, tmp_path):
    file, wheel = tmp_path / "pixi.lock", shelf / "wheels/heron-1.0-py3-none-any.whl"
    subprocess.run([sys.executable, "-c", PIXI_LOCK, file, channels[0].as_uri(), wheel], check=True)
    file.write_text(file.read_text(), "utf-16", newline="\r\n")
    packages.project(tmp_path / "lib", "mine")
    manifest = "[pypi-dependencies]\nmine = {path = 'lib', editable = true}\n"
    manifest += "[activation.env]\nDATA = '$CONDA_PREFIX/data'"
    write(tmp_path / "pixi.toml", manifest)
    env = builder.create("seg", file)
    (tmp_path / "lib/src/mine.py").write_text("VERSION = 'edited'")
    assert versions(env, "mud", "heron", "mine") == ["1.0", "1.0", "edited"]
    assert env.installation.environ()["DATA"] == f"{env.path}/data"
    env.install({"conda": ["bio::newt"]})
    assert versions(env, "mud", "heron", "newt") == ["1.0"] * 3
    tools = builder.create("tools", file, environment="tools")
    assert (tools.path / "bin/tool").exists()
    assert versions(tools, "mud", "heron") == [None, None]
    with pytest.raises(ProvisionError, match=r"unknown environment 'tool'\. Did you mean 'tools'"):
        builder.create("tools", file, environment="tool")
    file.write_text(file.read_text("utf-16").replace(this_subdir(), "zos-z"))
    with pytest.raises(ProvisionError, match=f"for zos-z, and this machine is {this_subdir()}"):
        builder.create("tools", file)


def test_a_pixi_lock_of_format_6_has_its_hashes_checked_and_its_editable_packages_linked(
    builder, channels, shelf, tmp_path
):
    conda = next(channels[0].glob("noarch/python-3.12*"))
    wheel = shelf / "wheels/frog-1.0-py3-none-any.whl"
    digest = packages.sha256(wheel.read_bytes()).hexdigest()
    packages.project(tmp_path / "lib", "mine")
    text = f"""\
        version: 6
        environments:
          default:
            channels:
            - url: {channels[0].as_uri()}/
            packages:
              {this_subdir()}:
              - conda: {conda.as_uri()}
              - pypi: {wheel.as_uri()}
              - pypi: ./lib
        packages:
        - conda: {conda.as_uri()}
          subdir: noarch
          sha256: {packages.sha256(conda.read_bytes()).hexdigest()}
        - pypi: {wheel.as_uri()}
          name: frog
          version: '1.0'
          sha256: {digest}
        - pypi: ./lib
          name: mine
          version: '1.0'
          editable: true
    """
    env = builder.create("seg", write(tmp_path / "pixi.lock", text))
    (tmp_path / "lib/src/mine.py").write_text("VERSION = 'edited'")
    assert versions(env, "frog", "mine") == ["1.0", "edited"]
    with pytest.raises(ProvisionError, match="Hash mismatch"):
        builder.create("seg", write(tmp_path / "pixi.lock", text.replace(digest, "a" * 64)))

"""install, delete, export and execute_commands, and what each refuses to touch."""

import importlib.util
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
import uv

from wetlands_runtime import EnvironmentManager
from wetlands_runtime.provision.errors import ProvisionError

from support import packages
from support.offline import builds
from support.packages import ask, versions
from support.windows import is_wine

pytestmark = pytest.mark.any_host

NUMPY = f"numpy=={metadata.version('numpy')}"
MINOR = "{}.{}".format(*sys.version_info)


@pytest.fixture
def venv(tmp_path, offline):
    subprocess.run([uv.find_uv_bin(), "venv", "-q", "-p", sys.executable, tmp_path / "venv"], check=True)
    return tmp_path / "venv"


@pytest.mark.parametrize(
    "recipe",
    [None, {"python": MINOR, "pip": [NUMPY, "frog; python_version < '3'"]}, {"pip": ["dask[array]"]}],
)
def test_the_host_stands_in_for_a_recipe_that_it_satisfies(builder, recipe):
    env = builder.create("seg", recipe)
    assert env.installation.is_host
    assert (env.installation.python, env.installation.recipe["python"]) == (Path(sys.executable), MINOR)
    assert not builder.root.exists()


@pytest.mark.parametrize("pip", ["numpy<1", "numpy[no-such-extra]", "imageio[pyav]"])
def test_the_host_does_not_stand_in_when_a_version_or_an_extra_is_missing(builder, pip):
    with pytest.raises(ProvisionError, match="installing pip packages failed"):  # there is no index
        builder.create("seg", {"pip": [pip]})


def test_the_host_does_not_stand_in_when_isolated_or_for_commands_or_through_sys_path(
    builder, shelf, tmp_path, monkeypatch
):
    assert not builder.create("isolated", isolated=True).installation.is_host
    assert not builder.create("commands", None, ["true"]).installation.is_host
    shutil.unpack_archive(shelf / "wheels/frog-1.0-py3-none-any.whl", tmp_path / "added", "zip")
    monkeypatch.syspath_prepend(tmp_path / "added")
    assert metadata.version("frog") == "1.0"
    assert not builder.create("path", {"pip": ["frog"]}).installation.is_host


def test_the_export_of_a_stand_in_pins_only_what_the_recipe_needs(builder):
    pins = builder.create("seg", {"pip": ["tifffile"]}).export()["pip"]
    assert pins == [NUMPY, f"tifffile=={metadata.version('tifffile')}"]


def test_install_and_delete_never_change_the_host(builder):
    stand_in = builder.create("seg")
    stand_in.delete()
    for host in (
        builder.main_environment,
        builder.load("host", sys.prefix),
        builder.load("exe", sys.executable),
    ):
        with pytest.raises(ProvisionError, match="runs this program"):
            host.install({"pip": ["frog"]})
        with pytest.raises(ProvisionError, match="not ours to delete"):
            host.delete()
    stand_in.launch()
    stand_in.install({"pip": ["frog"]})
    assert not stand_in.installation.is_host
    assert stand_in.execute("importlib.metadata", "version", ("frog",)) == "1.0"
    assert importlib.util.find_spec("frog") is None


def test_install_keeps_earlier_versions_and_a_second_run_of_the_program_builds_nothing(builder, tmp_path):
    packages.wheel(tmp_path / "wheels", "rush", "1.0")
    recipe = {"pip": [f"-f {tmp_path / 'wheels'}", "rush"]}
    env = builder.create("seg", recipe)
    packages.wheel(tmp_path / "wheels", "rush", "2.0")
    env.install({"pip": ["frog"]}, ['touch "$VIRTUAL_ENV/done"'])
    assert versions(env, "rush", "frog") == ["1.0", "1.0"]
    assert (env.path / "done").exists()
    assert builds(builder, "seg") == [env.path]
    with EnvironmentManager(builder.root) as second_run:
        again = second_run.create("seg", recipe)
        again.install({"pip": ["frog"]}, ['touch "$VIRTUAL_ENV/done"'])
        assert again.path == env.path


def test_install_can_move_a_package_past_its_first_bound_and_a_failure_changes_nothing(builder):
    env = builder.create("seg", {"pip": ["mud<2"]})
    env.install({"pip": ["mud>=2"]})
    with pytest.raises(ProvisionError, match="heron"):
        env.install({"pip": ["heron"]})
    assert versions(env, "mud", "heron") == ["2.0", None]
    assert env.installation.recipe["pip"] == ["mud>=2"]


def test_a_loaded_venv_takes_installs_in_place_and_is_never_deleted(builder, venv):
    env = builder.load("old", venv)
    env.install({"pip": ["reed"]})
    assert (env.path, env.installation.recipe) == (venv, None)
    assert env.export()["pip"] == ["mud==2.0", "reed==1.0"]
    for added, cause in (({"conda": ["mud"]}, "cannot hold conda"), ({"python": "3.9"}, "not 3.9")):
        with pytest.raises(ProvisionError, match=cause):
            env.install(added)
    with pytest.raises(ProvisionError, match="not ours to delete"):
        env.delete()
    assert versions(env, "reed") == ["1.0"]


@pytest.mark.needs("pythons")
def test_a_whole_python_installation_takes_no_installs(builder):
    with pytest.raises(ProvisionError, match="not a venv"):
        builder.load("bare", packages.python("3.9")[1]).install({"pip": ["frog"]})


def test_delete_stops_the_workers_and_removes_only_what_was_built(builder, tmp_path):
    env = builder.create("seg", {"pip": ["frog"]})
    (tmp_path / "data").mkdir()
    (tmp_path / "data/image.tif").touch()
    if not is_wine():  # which has no links
        (env.path / "link").symlink_to(tmp_path / "data")
    (env.path.parent / "notes.txt").touch()
    assert not env.launched()
    env.launch()
    assert env.launched()
    env.delete()
    assert not env.launched()
    assert [path.name for path in env.path.parent.iterdir()] == ["notes.txt"]
    assert (tmp_path / "data/image.tif").exists()
    with pytest.raises(ProvisionError, match="deleted"):
        env.launch()
    assert versions(builder.create("seg", {"pip": ["frog"]}), "frog") == ["1.0"]


@pytest.mark.needs("index")
def test_install_commands_run_activated_and_their_pip_is_the_environments_own(builder, monkeypatch):
    monkeypatch.delenv("UV_OFFLINE")  # pip itself comes from the index
    commands = {
        "all": ['pip install --no-index --find-links "$UV_FIND_LINKS" frog'],
        "linux": ['python -c "import frog" && touch "$VIRTUAL_ENV/linux"'],
        "mac": ['touch "$VIRTUAL_ENV/mac"'],
    }
    env = builder.create("seg", None, commands)
    assert ask(env, "import pip, frog; print(pip.__file__)").startswith(str(env.path))
    assert [(env.path / name).exists() for name in ("linux", "mac")] == [
        sys.platform == "linux",
        sys.platform == "darwin",
    ]


def test_execute_commands_returns_a_popen_in_the_activated_environment(builder):
    env = builder.create("seg", {"pip": ["frog"]})
    commands = ['python -c "import frog, sys; print(sys.prefix)"', "greet", "(exit 4)", "echo not reached"]
    process = env.execute_commands(
        commands, ['greet() { echo "hello $WHO"; }'], env={"WHO": "you"}, stdout=subprocess.PIPE, text=True
    )
    assert isinstance(process, subprocess.Popen)
    assert process.communicate()[0].splitlines() == [str(env.path), "hello you"]
    assert process.returncode == 4


def test_a_pip_from_elsewhere_on_the_path_acts_on_this_environment(builder):
    env = builder.create("seg", {"pip": ["frog"]})
    options = {"env": {"OTHER": sys.executable}, "stdout": subprocess.PIPE, "text": True}
    assert env.execute_commands(['"$OTHER" -m pip freeze'], **options).communicate()[0] == "frog==1.0\n"

"""Loading existing environments, and what their workers see."""

import os
import shutil
import subprocess
import sys
import venv

import pytest

from wetlands_runtime.provision.errors import ProvisionError

from support import packages

PYTHON = "Scripts/python.exe" if sys.platform == "win32" else "bin/python"


def make_venv(path):
    venv.create(path, symlinks=sys.platform != "win32")
    return path


def make_conda_prefix(path):
    """A prefix as conda, Micromamba and Pixi all lay it out."""
    make_venv(path)
    (path / "conda-meta").mkdir()
    (path / "conda-meta/state").write_text('{"env_vars": {"ORDER": "state"}}')
    (path / "etc/conda/activate.d").mkdir(parents=True)
    for name in ("b", "a 'quoted'"):
        (path / f"etc/conda/activate.d/{name}.sh").write_text(f'echo noise; export ORDER="$ORDER {name[0]}"')
    return path


def getenv(env, *names):
    return [env.execute("os", "getenv", (name,)) for name in names]


@pytest.mark.parametrize("given", ["", PYTHON], ids=["folder", "python"])
def test_a_venv_loads_by_its_folder_or_its_python(builder, tmp_path, given):
    path = make_venv(tmp_path / "my env")
    env = builder.load("old", path / given)
    assert env.execute("sysconfig", "get_path", ("data",)) == str(path)
    assert env.execute("shutil", "which", ("python",)).lower() == str(path / PYTHON).lower()
    assert getenv(env, "VIRTUAL_ENV") == [str(path)]


def test_workers_of_a_conda_prefix_run_after_its_scripts_and_the_users_commands(builder, tmp_path):
    path = make_conda_prefix(tmp_path / "micromamba/envs/l'été $(touch x)")
    env = builder.load("old", path)
    commands = {"all": ['export ORDER="$ORDER all"', "export TEXT=$'a\\nb=é'"], "windows": ["exit 1"]}
    env.launch(additional_activate_commands=commands)
    assert getenv(env, "ORDER", "CONDA_PREFIX", "TEXT") == ["state a b all", str(path), "a\nb=é"]


def test_a_pixi_workspace_loads_with_its_manifests_activation(builder, tmp_path):
    default = make_conda_prefix(tmp_path / "work/.pixi/envs/default")
    gpu = make_conda_prefix(tmp_path / "work/.pixi/envs/gpu")
    (tmp_path / "work/setup.sh").write_text('export ORDER="$ORDER setup"')
    (tmp_path / "work/pixi.toml").write_text(
        '[workspace]\n[activation]\nscripts = ["setup.sh"]\nenv = { DATA = "$PIXI_PROJECT_ROOT/data" }\n'
        '[target.win-64.activation.env]\nDATA = "no"\n[feature.cuda.activation.env]\nDEVICE = "cuda"\n'
        '[environments]\ngpu = ["cuda"]\n'
    )
    env = builder.load("pixi", tmp_path / "work")
    assert env.path == builder.load("manifest", tmp_path / "work/pixi.toml").path == default
    assert getenv(env, "ORDER", "DATA", "DEVICE") == ["state a b setup", f"{tmp_path}/work/data", None]
    assert builder.load("gpu", gpu).installation.environ()["DEVICE"] == "cuda"
    with pytest.raises(ProvisionError, match="pixi add"):
        env.install({"pip": ["frog"]})


def test_the_hosts_activation_is_undone_before_the_environments_own(builder, tmp_path, monkeypatch):
    for name in ("PYTHONPATH", "PYTHONHOME", "VIRTUAL_ENV", "CONDA_PREFIX", "CONDA_PREFIX_1"):
        monkeypatch.setenv(name, str(tmp_path / "host"))
    monkeypatch.setenv("PATH", f"{tmp_path}/host/bin:{os.environ['PATH']}")
    site = builder.load("old", make_conda_prefix(tmp_path / "prefix")).installation
    environ = site.environ(['export PYTHONPATH="mine$PYTHONPATH"'])
    assert (environ["PYTHONPATH"], environ["PYTHONNOUSERSITE"]) == ("mine", "1")
    assert [name for name, value in environ.items() if f"{tmp_path}/host" in value] == []


def test_a_plain_venv_is_activated_without_a_process(tmp_path):
    code = (
        "import sys; from wetlands_runtime import EnvironmentManager\n"
        "def guard(event, args): assert event != 'subprocess.Popen', args\nsys.addaudithook(guard)\n"
        "print(EnvironmentManager().load('old', sys.argv[1]).installation.environ()['VIRTUAL_ENV'])"
    )
    path = make_venv(tmp_path / "venv")
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True).strip() == str(path)


@pytest.mark.parametrize("commands", [["echo no licence >&2; false", "true"], ["echo no licence; exit 0"]])
def test_a_failing_activation_command_stops_the_launch_with_its_output(builder, commands):
    with pytest.raises(ProvisionError, match=r"(?s)additional_activate_commands.*no licence"):
        builder.main_environment.launch(additional_activate_commands=commands)
    assert not builder.main_environment.launched()


@pytest.mark.needs("pythons")
def test_what_cannot_be_loaded_is_refused_with_a_remedy(builder, tmp_path):
    make_conda_prefix(tmp_path / "mamba/envs/seg")
    (tmp_path / "pixi").mkdir()
    (tmp_path / "pixi/pixi.toml").touch()
    (tmp_path / "requirements.txt").touch()
    (tmp_path / "orphan/bin").mkdir(parents=True)
    (tmp_path / "orphan/bin/python").symlink_to(tmp_path / "uninstalled")
    shutil.copy(packages.python("3.9")[1], tmp_path / "python3.7")
    for name, message in {
        "missing": "does not exist",
        "mamba": "environments inside it.*envs/seg",
        "pixi": "pixi install",
        "requirements.txt": r"use create\(\)",
        "orphan": "uninstalled, which is gone",
        "python3.7": "3.8 or later",
    }.items():
        with pytest.raises(ProvisionError, match=message):
            builder.load("old", tmp_path / name)

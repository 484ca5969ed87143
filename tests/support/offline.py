"""Fixtures that make every build use local packages only."""

import sys

import pytest

from wetlands_runtime import EnvironmentManager

from . import packages, wait_until

ACTIVATE = (
    'export TOOL_HOME="$CONDA_PREFIX/share/tool"\nexport PYTHONPATH="$TOOL_HOME"\n[ -n "" ] && echo never\n'
)


@pytest.fixture(scope="session")
def shelf(tmp_path_factory):
    """A folder of wheels, and one for caches. `reed` needs `mud`."""
    folder = tmp_path_factory.mktemp("shelf")
    for version in ("1.0", "2.0"):
        packages.wheel(folder / "wheels", "mud", version)
    packages.wheel(folder / "wheels", "reed", "1.0", ["mud", "frog; extra == 'pond'"], ["pond"])
    packages.wheel(folder / "wheels", "frog", "1.0")
    packages.wheel(folder / "wheels", "heron", "1.0", ["mud<2"])
    return folder


@pytest.fixture(scope="session")
def channels(shelf):
    """A channel named conda-forge and one named bio, under the alias that `offline` sets."""
    forge, bio = shelf / "channels" / "conda-forge", shelf / "channels" / "bio"
    for minor in ("3.9", "3.12"):
        packages.conda_python(forge, minor)
        for version in ("1.0", "1.5"):
            packages.conda_module(forge, "mud", version, minor)
        packages.conda_module(forge, "sedge", "1.0", minor, ["mud <1.5"])
        packages.conda_module(bio, "mud", "0.5", minor)
        packages.conda_module(bio, "newt", "1.0", minor)
    tool = {
        "bin/tool": "#!/bin/sh\necho tool ran\n",
        "etc/conda/activate.d/tool.sh": ACTIVATE,
        "etc/conda/env_vars.d/tool.json": '{"TOOL_MODE": "fast"}',
    }
    packages.conda_package(forge, "tool", "1.0", tool)
    packages.conda_package(
        forge, "cracked", "1.0", {"bin/.cracked-post-link.sh": "echo no $PKG_NAME; exit 5"}
    )
    packages.index(forge, bio)
    return forge, bio


@pytest.fixture
def offline(shelf, monkeypatch):
    monkeypatch.setenv("UV_OFFLINE", "1")
    monkeypatch.setenv("UV_PYTHON_DOWNLOADS", "never")
    monkeypatch.setenv("UV_FIND_LINKS", str(shelf / "wheels"))
    monkeypatch.setenv("UV_CACHE_DIR", str(shelf / "uv-cache"))
    monkeypatch.setenv("RATTLER_CACHE_DIR", str(shelf / "rattler-cache"))
    monkeypatch.setenv("CONDA_CHANNEL_ALIAS", (shelf / "channels").as_uri())
    monkeypatch.delenv("WETLANDS_QUIET", raising=False)


@pytest.fixture
def builder(offline, tmp_path):
    """A manager whose root has a name that would trip any unquoted shell command."""
    with EnvironmentManager(tmp_path / "l'étang $(exit); `x`") as manager:
        yield manager


@pytest.fixture
def general(offline, tmp_path, monkeypatch):
    """An index that stands for PyPI, in place of the folder of wheels. `heron` needs an old `mud`."""
    monkeypatch.delenv("UV_FIND_LINKS")
    monkeypatch.setenv("UV_CACHE_DIR", str(tmp_path / "uv-cache"))
    listed = ("mud 1.0", "mud 2.0", "mud 3.0rc1", "reed 1.0 mud", "heron 1.0 mud<2", "frog 1.0", "frog 2.0")
    url = packages.simple_index(tmp_path / "general", *listed)
    monkeypatch.setenv("UV_DEFAULT_INDEX", url)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    return url


class Gate:
    """A step of a build that says that it has begun, and then waits for leave to end.

    Attributes:
        recipe: Has the step as an install command. On Windows a package's build does it, since Wine has no
            PowerShell.
    """

    CODE = (
        "import os, time; gate = os.environ['GATE']; "
        "print(os.getpid(), file=open(gate + '/entered', 'a'), flush=True); "
        "any(os.path.exists(gate + '/open') or time.sleep(0.02) for _ in range(10_000))"
    )

    def __init__(self, folder):
        self.folder, self.recipe = folder, {"commands": [f'python -c "{self.CODE}"']}
        packages.write(folder / "entered", "")
        if sys.platform == "win32":
            project = packages.project(folder / "gated", "gated")
            with (project / "backend.py").open("a") as backend:
                backend.write(f"_write = _wheel\ndef _wheel(*args):\n {self.CODE}\n return _write(*args)")
            self.recipe = {"local": [str(project)]}

    def entered(self):
        """The ids of the processes that have come to it."""
        return [int(line) for line in (self.folder / "entered").read_text().split("\n")[:-1]]

    def wait(self, count=1):
        return wait_until(lambda: self.entered()[count - 1 :], 90)[0]

    def open(self):
        (self.folder / "open").touch()


@pytest.fixture
def gate(tmp_path, monkeypatch):
    monkeypatch.setenv("GATE", str(tmp_path / "gate"))
    return Gate(tmp_path / "gate")


def builds(manager, name):
    return sorted(path for path in (manager.root / "environments" / name).glob("build-*") if path.is_dir())

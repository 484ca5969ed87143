"""Running the uv that is installed beside us, with a recipe's settings and none of a stranger's."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..errors import ProvisionError
from ..recipes.documents import Table, load_toml, toml_text
from ..recipes.recipe import Recipe, python_range
from . import interpreters
from .activation import deactivated
from .certificates import with_certificates
from .process import Finished, call, run, temporary_folder

# Each would send uv to another interpreter or project than the one that we name, or alter the venv.
_DROPPED = (
    *("UV_PYTHON", "UV_SYSTEM_PYTHON", "UV_MANAGED_PYTHON", "UV_VENV_SEED", "UV_WORKING_DIR", "UV_PROJECT"),
    *("UV_LOCKED", "UV_NO_DEV", "UV_DEV", "UV_NO_GROUP"),
)


def executable() -> str:
    if getattr(sys, "frozen", False):
        found = shutil.which("uv", path=getattr(sys, "_MEIPASS", "")) or shutil.which("uv")
        if found is None:
            raise ProvisionError("this frozen program has no uv to build with. Bundle it, or put it on PATH.")
        return found
    import uv

    return str(uv.find_uv_bin())


def make_venv(name: str, path: Path, recipe: Recipe) -> None:
    allowed = python_range(recipe)
    python = interpreters.find(allowed)
    wanted = recipe.get("python", allowed)
    step = f"making a venv from {python}" if python else f"asking uv for a Python {wanted}"
    try:
        with temporary_folder() as folder:
            arguments = [
                "venv",
                "--quiet",
                "--no-project",
                f"--python={python or f'{allowed}+gil'}",
                str(path),
            ]
            Uv(name, deactivated(), folder).run(step, arguments)
    except ProvisionError as error:
        if python:
            raise
        found = {version for version, _ in interpreters.installed(python_range({}))}
        found.add(interpreters.host_version())
        raise ProvisionError(
            f"{error}\nInstall Python {wanted} (with pyenv, conda or your system's packages), "
            f"or ask for one that this machine has: {', '.join(sorted(found))}."
        ) from None


def user_settings(environ: Mapping[str, str]) -> list[Table]:
    """What the user's and the system's uv.toml say."""
    if environ.get("UV_CONFIG_FILE"):
        files = [Path(environ["UV_CONFIG_FILE"])]
    elif environ.get("UV_NO_CONFIG"):
        files = []
    else:
        folders = [environ.get(name) for name in ("APPDATA", "PROGRAMDATA")]
        folders += [environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "/etc/xdg", "/etc"]
        files = [Path(folder, "uv", "uv.toml") for folder in folders if folder]
    return [load_toml(file) for file in files if os.path.isfile(file)]


class Uv:
    """A runner of uv for one environment, in a private folder that holds its settings and its input."""

    def __init__(
        self, name: str, environ: Mapping[str, str], folder: Path, settings: Table | None = None
    ) -> None:
        self.name = name
        self.folder = folder
        self._environ = {k: v for k, v in with_certificates(environ, folder).items() if k not in _DROPPED}
        for key in ("UV_CACHE_DIR", "UV_CONFIG_FILE"):  # uv does not run in the user's directory
            if self._environ.get(key):
                self._environ[key] = os.path.abspath(self._environ[key])
        if settings and (environ.get("UV_CONFIG_FILE") or environ.get("UV_NO_CONFIG")):
            # Then uv reads one named file at most, so that one must have the user's settings and ours.
            theirs = next(iter(user_settings(environ)), {})
            settings = {**theirs, **settings, "index": settings.get("index", []) + theirs.get("index", [])}
            self._environ["UV_CONFIG_FILE"] = str(folder / "uv.toml")
        # Written even if empty: settings above a shared temp folder may be anyone's, so end the search.
        self.write("uv.toml", toml_text(settings or {}))

    def write(self, file: str, text: str) -> str:
        path = self.folder / file
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, "utf-8")
        return file

    def run(self, step: str, arguments: Sequence[str]) -> None:
        lines = run(self.name, step, [executable(), "--color=never", *arguments], self._environ, self.folder)
        for line in lines:
            if "Ignoring unknown setting" in line and "in `uv.toml`" in line:
                raise ProvisionError(
                    f"environment {self.name!r}: {line}. Upgrade uv, or remove that setting."
                )

    def ask(self, arguments: Sequence[str]) -> Finished:
        """Run uv for its answer, and show nothing."""
        return call([executable(), "--color=never", *arguments], self._environ, self.folder)

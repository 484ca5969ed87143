"""Running the uv that is installed beside us."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from packaging.specifiers import SpecifierSet

from ..errors import ProvisionError
from ..recipes.documents import toml_text
from ..recipes.recipe import Recipe, python_range
from . import interpreters
from .activation import deactivated
from .certificates import with_certificates
from .process import Finished, call, run, temporary_folder
from .progress import is_watched
from .setuptools_builds import BuildFolders
from .uv_config import UvConfig
from .uv_progress import UvProgress


def executable() -> str:
    if getattr(sys, "frozen", False):
        found = shutil.which("uv", path=getattr(sys, "_MEIPASS", "")) or shutil.which("uv")
        if found is None:
            raise ProvisionError("this frozen program has no uv to build with. Bundle it, or put it on PATH.")
        return found
    import uv

    try:
        return str(uv.find_uv_bin())
    except FileNotFoundError as error:  # as where an application's own installer has left out programs
        if found := shutil.which("uv"):
            return found
        raise ProvisionError(f"the uv program is missing. Reinstall uv, or put it on PATH. {error}") from None


def make_venv(name: str, path: Path, recipe: Recipe, limit: SpecifierSet) -> None:
    """Make a venv whose Python suits both the recipe and the `limit`."""
    allowed = python_range(recipe) & limit
    python = interpreters.find(allowed)
    wanted = limit or recipe.get("python", allowed)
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
            Uv(name, UvConfig(deactivated()), folder).run(step, arguments)
    except ProvisionError as error:
        if python:
            raise
        found = {version for version, _ in interpreters.installed(python_range({}))}
        found.add(interpreters.host_version())
        raise ProvisionError(
            f"{error}\nInstall Python {wanted} (with pyenv, conda or your system's packages), "
            f"or ask for one that this machine has: {', '.join(sorted(found))}."
        ) from None


class Uv:
    """A runner of uv for one environment. A private folder holds its settings and its input."""

    def __init__(self, name: str, config: UvConfig, folder: Path) -> None:
        self.name = name
        self.folder = folder
        self._builds = BuildFolders()
        self._environ = self._builds.variables(self.write) | with_certificates(config.environ, folder)
        self._environ["UV_CONFIG_FILE"] = str(self.write("uv.toml", toml_text(config.table)))
        self._users_files = config.files

    def write(self, file: str, text: str) -> Path:
        path = self.folder / file
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, "utf-8")
        return path

    def run(self, step: str, arguments: Sequence[str]) -> list[str]:
        """Run uv as a step of the build, and return its output."""
        environ = self._environ
        if is_watched():  # uv draws no bars on a terminal that has no colours
            environ = {k: v for k, v in environ.items() if k not in ("NO_COLOR", "UV_NO_PROGRESS")}
            environ |= {"TERM": "xterm", "UV_NO_WRAP": "1"}
        command = self._command(arguments)
        try:
            lines = run(self.name, step, command, environ, reader=UvProgress(), as_terminal=is_watched())
        except ProvisionError as error:
            self._builds.remove(str(error))
            if self._users_files and "Failed to parse" in str(error) and "uv.toml" in str(error):
                origins = " and ".join(map(str, self._users_files))
                raise ProvisionError(
                    f"{error}\nThat file joins the recipe's settings to {origins}."
                ) from None
            raise
        self._builds.remove("\n".join(lines))
        return lines

    def ask(self, arguments: Sequence[str]) -> Finished:
        """Run uv for its answer, and show nothing."""
        return call(self._command(arguments), self._environ)

    def _command(self, arguments: Sequence[str]) -> list[str]:
        return [executable(), "--color=never", *arguments]

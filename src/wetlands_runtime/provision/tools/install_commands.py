"""Running a recipe's `commands`, the last step of a build."""

from __future__ import annotations

import os
from pathlib import Path

from ..commands import SYSTEM, shell
from ..prefix import Prefix
from ..recipes import entries
from ..recipes.documents import toml_text
from ..recipes.recipe import Recipe
from . import pip_config
from .activation import for_commands
from .process import run, temporary_folder
from .uv_config import UvConfig

_PIPS_ELSEWHERE = ("target", "prefix", "root")


def run_install_commands(name: str, prefix: Prefix, recipe: Recipe) -> None:
    if commands := recipe.get("commands", {}).get(SYSTEM):
        environ = for_commands(prefix, recipe)
        with temporary_folder() as folder:
            _keep_packages_here(environ, folder)
            if constraints := entries.select(recipe.get("constraints", []))[0]:
                file = folder / "constraints.txt"
                file.write_text("\n".join(constraints), "utf-8")
                environ["PIP_CONSTRAINT"] = environ["UV_CONSTRAINT"] = file.as_uri()  # both split at spaces
            run(name, "running additional_install_commands", shell(commands), environ)


def _keep_packages_here(environ: dict[str, str], folder: Path) -> None:
    """Switch off the user's settings that would make a command's pip or uv install elsewhere."""
    for name in ("UV_PYTHON", "UV_SYSTEM_PYTHON", "PIP_TARGET", "PIP_PREFIX", "PIP_ROOT"):
        if environ.get(name) == os.environ.get(name):  # and so not the recipe's own
            environ.pop(name, None)
    environ["PIP_USER"] = "0"
    if pip_config.values(environ, _PIPS_ELSEWHERE):
        pip_config.write_without(environ, _PIPS_ELSEWHERE, folder / "pip.conf")
        environ["PIP_CONFIG_FILE"] = str(folder / "pip.conf")
    if (config := UvConfig(environ)).puts_packages_elsewhere:
        (folder / "uv.toml").write_text(toml_text(config.table), "utf-8")
        environ["UV_CONFIG_FILE"] = str(folder / "uv.toml")

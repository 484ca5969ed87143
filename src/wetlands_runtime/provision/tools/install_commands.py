"""Running a recipe's `commands`, the last step of a build."""

from __future__ import annotations

from ..commands import SYSTEM, shell
from ..prefix import Prefix
from ..recipes import entries
from ..recipes.recipe import Recipe
from .activation import for_commands
from .process import run, temporary_folder


def run_install_commands(name: str, prefix: Prefix, recipe: Recipe) -> None:
    if commands := recipe.get("commands", {}).get(SYSTEM):
        environ = for_commands(prefix, recipe)
        with temporary_folder() as folder:
            if constraints := entries.select(recipe.get("constraints", []))[0]:
                file = folder / "constraints.txt"
                file.write_text("\n".join(constraints), "utf-8")
                environ["PIP_CONSTRAINT"] = environ["UV_CONSTRAINT"] = file.as_uri()  # both split at spaces
            run(name, "running additional_install_commands", shell(commands), environ)

"""Making a venv and installing pip packages, with the uv that is installed beside us.

Requirements reach uv in files, one a line, so none can be taken for a command-line option.
"""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from ..errors import ProvisionError
from ..prefix import Prefix
from ..recipes import entries
from ..recipes.recipe import Recipe, python_range
from . import interpreters
from .activation import activated, deactivated
from .inventory import Inventory
from .process import run, temporary_folder

# Options that uv takes on its command line only, or has no use for.
_FLAGS = {"--pre": "--prerelease=allow", "--trusted-host": "--allow-insecure-host", "--prefer-binary": ""}
# Each would send uv to another interpreter than the one that we name, or alter the venv.
_DROPPED = ("UV_PYTHON", "UV_SYSTEM_PYTHON", "UV_MANAGED_PYTHON", "UV_VENV_SEED", "UV_WORKING_DIR")


def executable() -> str:
    import uv

    return str(uv.find_uv_bin())


def make_venv(name: str, path: Path, recipe: Recipe) -> None:
    allowed = python_range(recipe)
    python = interpreters.find(allowed)
    step = f"making a venv from {python}" if python else f"asking uv for a Python {recipe['python']}"
    try:
        arguments = ["venv", "--quiet", "--no-project", f"--python={python or allowed}", str(path)]
        _uv(name, step, arguments, deactivated(), path.parent)
    except ProvisionError as error:
        if python:
            raise
        found = {version for version, _ in interpreters.installed(python_range({}))}
        found.add(interpreters.host_version())
        raise ProvisionError(
            f"{error}\nInstall Python {recipe['python']} (with pyenv, conda or your system's packages), "
            f"or ask for one that this machine has: {', '.join(sorted(found))}."
        ) from None


def install(name: str, prefix: Prefix, recipe: Recipe, step: str = "installing pip packages") -> None:
    """Install the recipe's `pip` and `local` entries. What is there already stays if it will do."""
    whole, alone = entries.select(recipe.get("pip", []))
    options = [text for text in whole + alone if text.startswith("-")]
    flags = [
        _FLAGS[option] + equals + value
        for option, equals, value in (text.partition("=") for text in options)
        if _FLAGS.get(option)
    ]
    header = [text for text in options if text.partition("=")[0] not in _FLAGS]
    constraints, _ = entries.select(recipe.get("constraints", []))
    for local in recipe.get("local", []):
        whole.append(_local_line(local))
        if "name" in local and not local["editable"]:
            flags.append(f"--reinstall-package={local['name']}")  # uv's cache does not see edits to sources
    for texts, mode in ((whole, []), (alone, ["--no-deps"])):
        if lines := [text for text in texts if text not in options]:
            _check_path(prefix)
            with temporary_folder() as folder:
                (folder / "requirements.txt").write_text("\n".join(header + lines), "utf-8")
                arguments = ["pip", "install", f"--python={prefix.python}", "-r", "requirements.txt"]
                if constraints:
                    (folder / "constraints.txt").write_text("\n".join(constraints), "utf-8")
                    arguments += ["-c", "constraints.txt"]
                # Activated, so that a package built from source finds the environment's compilers.
                environ = activated(prefix, recipe.get("variables", {}))
                # Settings above this folder, in a shared temp folder, may be anyone's: end uv's search here.
                (folder / "uv.toml").touch()
                _uv(name, step, arguments + flags + mode, environ, folder)


def _local_line(local: dict[str, Any]) -> str:
    path = Path(local["path"])
    if not path.exists():
        raise ProvisionError(f"the local package {path} does not exist. Give its folder, wheel or archive.")
    extras = f"[{','.join(local['extras'])}]" if "extras" in local else ""
    flag = "-e " if local["editable"] else ""
    if "name" in local and ("#" in str(path) or not flag):
        return f"{flag}{local['name']}{extras} @ {path.as_uri()}"
    if "#" in str(path):
        raise ProvisionError(f"uv can install {path}, with its '#', only by name. Add 'name' to its entry.")
    return flag + path.as_uri() + extras


def _check_path(prefix: Prefix) -> None:
    """Before Python 3.10 uv asks distutils, which expands $NAME in a prefix and so misplaces packages."""
    if re.search(r"\$[A-Za-z_]", str(prefix.path)) and Inventory(prefix).minor in ("3.8", "3.9"):
        raise ProvisionError(
            f"Python before 3.10 cannot install packages under {prefix.path}, because of the '$'. "
            "Choose another root, or a later Python."
        )


def _uv(name: str, step: str, arguments: list[str], environ: dict[str, str], cwd: Path) -> None:
    environ = {key: value for key, value in environ.items() if key not in _DROPPED}
    for key in ("UV_CACHE_DIR", "UV_CONFIG_FILE"):  # uv does not run in the user's directory
        if environ.get(key):
            environ[key] = os.path.abspath(environ[key])
    run(name, step, [executable(), "--color=never", *arguments], environ, cwd)

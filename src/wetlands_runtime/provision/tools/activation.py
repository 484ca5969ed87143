"""The variables that a process has in an activated environment.

The host's own activation is undone first, so that whatever the environment sets survives. A shell
runs only if there is a script or a command for it. This reads conda's activation files itself:
using an existing prefix must not need the `conda` extra.
"""

from __future__ import annotations

import json
import os
import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..commands import SYSTEM, shell
from ..errors import ProvisionError
from ..prefix import Prefix
from ..secrets import is_masked
from .host_variables import inherited, is_offline, without_hosts_libraries
from .process import call, temporary_folder

_PYTHON_VARIABLES = (
    *("PYTHONPATH", "PYTHONHOME", "PYTHONSTARTUP", "PYTHONINSPECT", "PYTHONEXECUTABLE", "PYTHONPLATLIBDIR"),
    "__PYVENV_LAUNCHER__",
)
# Each stands for the variables that start with it, such as CONDA_PREFIX_1.
_ACTIVATION_VARIABLES = (
    *("VIRTUAL_ENV", "CONDA_PREFIX", "CONDA_DEFAULT_ENV", "CONDA_SHLVL", "CONDA_PROMPT_MODIFIER"),
    *("PIXI_PROJECT_", "PIXI_ENVIRONMENT_", "PIXI_IN_SHELL", "PIXI_PROMPT"),
    *("PIP_PYTHON", "UV_PROJECT_ENVIRONMENT"),
)
_PIXI_FACTS = ("PIXI_PROJECT_ROOT", "PIXI_ENVIRONMENT_NAME")
_DUMP = "import json,os,sys,pathlib; pathlib.Path(sys.argv[1]).write_text(json.dumps(dict(os.environ)))"


def deactivated(prefix: Prefix | None = None) -> dict[str, str]:
    """The host's variables, less all that ties them to the host's Python, for a process of `prefix`."""
    active = [os.environ[name] for name in ("VIRTUAL_ENV", "CONDA_PREFIX") if os.environ.get(name)]
    theirs = {folder for path in active for folder in Prefix.at(Path(path)).program_folders}
    environ = {
        name: value
        for name, value in inherited().items()
        if name not in _PYTHON_VARIABLES and not name.startswith(_ACTIVATION_VARIABLES)
    }
    environ["PATH"] = os.pathsep.join(
        entry for entry in os.get_exec_path(environ) if Path(entry) not in theirs
    )
    return environ if prefix and prefix.is_host else without_hosts_libraries(environ, prefix and prefix.path)


def activated(prefix: Prefix, recipe: Mapping[str, Any], commands: Sequence[str] = ()) -> dict[str, str]:
    """The variables inside `prefix`, after its own scripts, the recipe's, and then `commands`."""
    if prefix.is_host and os.environ.get("CONDA_PREFIX") == str(prefix.path):
        # Its scripts have run already, and many are not safe to run twice.
        environ = {name: value for name, value in inherited().items() if name not in _PYTHON_VARIABLES}
    else:
        environ = _enter(prefix, recipe.get("pixi", {}))
    environ = _apply(recipe.get("activation", {}), prefix, environ)
    environ.update({_as_stored(name): value for name, value in recipe.get("variables", {}).items()})
    for name in (*recipe.get("variables", {}), *recipe.get("activation", {}).get("env", {})):
        if is_masked(environ.get(_as_stored(name), "")):
            raise ProvisionError(
                f"the variable {name} had a password, which records and exports do not keep. "
                "Give create() a recipe that has it."
            )
    if commands:
        if SYSTEM == "windows":
            dump = "& $env:_WETLANDS_PYTHON -I -S -c $env:_WETLANDS_DUMP $env:_WETLANDS_OUT"
        else:
            dump = '"$_WETLANDS_PYTHON" -I -S -c "$_WETLANDS_DUMP" "$_WETLANDS_OUT"'
        environ = _after(shell([*commands, dump]), prefix, environ, "additional_activate_commands")
    return environ


def for_commands(prefix: Prefix, recipe: Mapping[str, Any]) -> dict[str, str]:
    """As `activated`, for a user's shell commands."""
    environ = activated(prefix, recipe)
    if not any(any(folder.glob("pip*")) for folder in prefix.program_folders):
        # `pip` would be some other environment's, and would install into that one.
        environ["PIP_PYTHON"] = str(prefix.python)
    # What a command installs is copied too, so that a later command cannot change a cache through a link.
    environ.update(UV_LINK_MODE="copy", CONDA_ALWAYS_COPY="true")
    if is_offline():
        environ.update(UV_OFFLINE="1", PIP_NO_INDEX="1", CONDA_OFFLINE="true")
    return environ


def _enter(prefix: Prefix, pixis_variables: Mapping[str, str]) -> dict[str, str]:
    environ = deactivated(prefix)
    environ["PATH"] = os.pathsep.join(filter(None, [*map(str, prefix.program_folders), environ["PATH"]]))
    if not prefix.is_host:
        environ["PYTHONNOUSERSITE"] = "1"
    if prefix.is_conda:
        return _enter_conda(prefix, environ, pixis_variables)
    if prefix.is_venv:
        environ["VIRTUAL_ENV"] = str(prefix.path)
    return environ


def _enter_conda(
    prefix: Prefix, environ: dict[str, str], pixis_variables: Mapping[str, str]
) -> dict[str, str]:
    activation: Mapping[str, Any] = {}
    if (workspace := prefix.pixi_workspace) is not None:
        from ..recipes.pixi_environment import activation_of

        pixis_variables, activation = activation_of(workspace, prefix.path.name)
    environ.update(CONDA_PREFIX=str(prefix.path), CONDA_DEFAULT_ENV=prefix.path.name, CONDA_SHLVL="1")
    for file in sorted(prefix.path.glob("etc/conda/env_vars.d/*.json")):
        environ.update(_variables_in(file))
    if (state := prefix.path / "conda-meta" / "state").is_file():
        environ.update(_variables_in(state, "env_vars"))
    environ.update(pixis_variables)
    suffix = ".bat" if SYSTEM == "windows" else ".sh"
    if scripts := sorted(prefix.path.glob(f"etc/conda/activate.d/*{suffix}")):
        environ = _source(scripts, prefix, environ)
    return _apply(activation, prefix, environ)


def _apply(activation: Mapping[str, Any], prefix: Prefix, environ: dict[str, str]) -> dict[str, str]:
    """Run a Pixi manifest's scripts, then set its variables, which are expanded as in Pixi."""
    variables: dict[str, str] = activation.get("env", {})
    environ.update({name: value for name, value in variables.items() if name in _PIXI_FACTS})
    variables = {name: value for name, value in variables.items() if name not in _PIXI_FACTS}
    scripts = [
        Path(each) for each in activation.get("scripts", []) if each.endswith(".bat") == (SYSTEM == "windows")
    ]
    if SYSTEM == "windows":
        environ = _source(scripts, prefix, environ) if scripts else environ
        for name, value in variables.items():
            environ[name.upper()] = re.sub(
                r"\$\{(\w+)\}|\$(\w+)|%([^%\s]+)%|%%",
                lambda match: environ.get(match[match.lastindex].upper(), "") if match.lastindex else "%",
                value,
            )
    elif scripts or any("$" in value for value in variables.values()):
        exports = "\n".join(_export(name, value) for name, value in variables.items() if name.isidentifier())
        environ = _source(scripts, prefix, environ | {"_WETLANDS_EXPORTS": exports})
        environ.update({name: value for name, value in variables.items() if not name.isidentifier()})
    else:
        environ.update(variables)
    return environ


def _export(name: str, value: str) -> str:
    """The line that Pixi gives to bash: a value with a `$` is in double quotes, and any other is literal."""
    return f"export {name}=" + ('"' + value.replace('"', r"\"") + '"' if "$" in value else shlex.quote(value))


def _as_stored(name: str) -> str:
    """Windows ignores the case of a variable's name, and Python keeps it in capitals there."""
    return name.upper() if SYSTEM == "windows" else name


def _variables_in(file: Path, key: str | None = None) -> dict[str, str]:
    try:
        table = json.loads(file.read_bytes())
        items = (table.get(key, {}) if key else table).items()
    except (OSError, ValueError, AttributeError) as error:
        raise ProvisionError(f"{file} is not a table of variables ({error}). Mend or remove it.") from error
    return {_as_stored(name): str(value) for name, value in items if value != "***unset***"}


def _source(scripts: list[Path], prefix: Prefix, environ: dict[str, str]) -> dict[str, str]:
    names = {f"_WETLANDS_SCRIPT{number}": str(script) for number, script in enumerate(scripts)}
    command: str | list[str]
    # As in conda, a script's last status means nothing: many end on a test that may be false.
    if SYSTEM == "windows":
        calls = "".join(f'call "%{name}%" & ' for name in names)
        command = f'cmd /d /s /c "{calls}"%_WETLANDS_PYTHON%" -I -S -c "%_WETLANDS_DUMP%" "%_WETLANDS_OUT%""'
    else:
        calls = "".join(f'. "${name}"\n' for name in names) + 'eval "${_WETLANDS_EXPORTS-}" || exit\n'
        command = shell([calls + '"$_WETLANDS_PYTHON" -I -S -c "$_WETLANDS_DUMP" "$_WETLANDS_OUT"'])
    return _after(command, prefix, environ | names, "its activation scripts or variables")


def _after(command: str | list[str], prefix: Prefix, environ: dict[str, str], what: str) -> dict[str, str]:
    """The variables that `command` ends with."""
    with temporary_folder() as folder:
        result = folder / "variables"
        is_own = prefix.python.exists() or getattr(sys, "frozen", False)
        python = str(prefix.python) if is_own else str(Prefix.host().python)  # as during a build
        ours = {"_WETLANDS_PYTHON": python, "_WETLANDS_DUMP": _DUMP, "_WETLANDS_OUT": str(result)}
        status, lines = call(command, environ | ours)
        if status or not result.exists():
            heading = f"cannot activate {prefix.path}: {what} stopped with exit status {status}."
            raise ProvisionError("\n".join([f"{heading} Their output:", *lines[-50:]]))
        found: dict[str, str] = json.loads(result.read_text())
    return {name: value for name, value in found.items() if not name.startswith("_WETLANDS_")}

"""Where an environment's interpreter lives, and how to change it.

The host's own interpreter is never changed, and only what we built is ever deleted. Importing this
module is cheap: whatever builds is imported when it is needed.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from .commands import Commands, for_this_system, shell
from .errors import ProvisionError
from .prefix import Prefix
from .secrets import hide
from .tools import activation
from .tools.host_variables import past_a_shell
from .typed_recipe import Dependencies as Dependencies


class Installation:
    """An interpreter with its packages: the host's, or a loaded one. What we build is a subclass.

    Attributes:
        name: The environment's name.
        recipe: What `create` needs to build the same on another machine, as JSON-able data. None for
            the main environment and for loaded ones.
    """

    def __init__(self, name: str, prefix: Prefix) -> None:
        self.name = name
        self.recipe: dict[str, Any] | None = None
        self._prefix = prefix

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} at {self.path}>"

    @property
    def python(self) -> Path:
        return self._prefix.python

    @property
    def path(self) -> Path:
        return self._prefix.path

    @property
    def is_host(self) -> bool:
        return self._prefix.is_host

    def environ(self, additional_activate_commands: Commands | None = None) -> dict[str, str]:
        """All the variables for a child process that runs in the activated environment."""
        commands = for_this_system(additional_activate_commands, "additional_activate_commands")
        self._hold(os.getpid())
        return activation.activated(self._prefix, self.recipe or {}, commands)

    def popen(
        self, commands: Commands, additional_activate_commands: Commands | None = None, **popen_kwargs: Any
    ) -> subprocess.Popen[Any]:
        """Start shell commands in the activated environment. An `env` is added to its variables."""
        # One shell for both, so that the commands can use functions that the activation defines.
        lines = for_this_system(additional_activate_commands, "additional_activate_commands")
        lines += for_this_system(commands, "commands")
        self._hold(os.getpid())
        environ = activation.for_commands(self._prefix, self.recipe or {})
        environ.update(popen_kwargs.pop("env", None) or {})
        if sys.platform == "win32" and sys.stdout is None:  # a GUI program, for which a console would open
            popen_kwargs.setdefault("creationflags", subprocess.CREATE_NO_WINDOW)
        process = subprocess.Popen(shell(lines), env=past_a_shell(environ), **popen_kwargs)
        self._hold(process.pid)
        return process

    def install(
        self, dependencies: Dependencies | None, additional_install_commands: Commands | None = None
    ) -> None:
        """Add packages to a loaded venv or conda prefix, in place."""
        from .recipes import recipe
        from .tools import installed_files, packages
        from .tools.install_commands import run_install_commands
        from .tools.inventory import Inventory

        added = recipe.parse(dependencies, additional_install_commands)
        self._check_changeable(added)
        packages.install(self.name, self.path, added, self.path)
        if "commands" in added:
            installed_files.unshare(self._prefix)
        run_install_commands(self.name, self._prefix, added)
        packages.warn_of_clashes(self.name, self._prefix, Inventory(self._prefix))

    def delete(self) -> None:
        raise ProvisionError(
            f"environment {self.name!r} at {self.path} was not built by create(), so it is not ours to "
            "delete. Remove it with the tool that made it."
        )

    def export(self, path: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """A recipe with every version pinned, which `create` accepts. Save it at `path`, if given."""
        from .recipes.recipe import FORMAT

        if path is not None and Path(path).suffix.lower() != ".json":
            raise ProvisionError(
                f"cannot export to {path}: an export is JSON, so its name must end in .json."
            )
        text = json.dumps({"format": FORMAT, **hide(self._pinned())}, indent=2)
        if path is not None:
            Path(path).write_text(text + "\n", "utf-8")
        return dict(json.loads(text))

    def release(self) -> None:
        """Say that nothing runs here for now, so that a replaced build may be removed."""

    def warn_if_replaced(self) -> None:
        """Tell the user, once, if the name has passed to a newer build than this one."""

    def take_over(self, other: Installation) -> bool:
        """Stand for `other` from now on if it is the same installation, and say whether it is."""
        return self.python == other.python and hide(self.recipe) == hide(other.recipe)

    def _hold(self, pid: int) -> None:
        """Keep the files on disk for as long as `pid` lives."""

    def _pinned(self) -> dict[str, Any]:
        from .tools.inventory import Inventory

        return Inventory(self._prefix).pinned({})

    def _check_changeable(self, added: dict[str, Any]) -> None:
        from .recipes.recipe import python_range, uses_conda
        from .tools.inventory import Inventory

        remedy = "Use create() for an environment of its own."
        if self.is_host or self.path.resolve() == Path(sys.base_prefix).resolve():
            cause = "it is the interpreter that runs this program"
        elif self._prefix.pixi_workspace:
            cause, remedy = "Pixi would undo the change", "Use `pixi add` in its workspace."
        elif not (self._prefix.is_venv or self._prefix.is_conda):
            cause = "it is a whole Python installation, not a venv or a conda prefix"
        elif uses_conda(added) and not self._prefix.is_conda:
            cause = "a venv cannot hold conda packages"
        elif added.get("lock", {}).get("kind") == "pixi":
            cause = "a pixi.lock describes a whole environment, so all else would be removed"
        elif "variables" in added or "activation" in added:
            cause, remedy = "it has no recipe to keep variables in", "Use launch(worker_env=...)."
        elif "python" in added and (has := Inventory(self._prefix).python) not in python_range(added):
            cause = f"it has Python {has}, not {added['python']}"
        else:
            return
        raise ProvisionError(
            f"cannot install into environment {self.name!r} at {self.path}: {cause}. {remedy}"
        )

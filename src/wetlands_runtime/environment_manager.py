"""The way in: builds, finds and keeps track of environments.

Making a manager touches no file and imports nothing heavy.
"""

from __future__ import annotations

import contextlib
import os
import threading
import weakref
from pathlib import Path

from .environment import Environment
from .provision.commands import Commands
from .provision.errors import ProvisionError
from .provision.installation import Dependencies, Installation
from .provision.opening import default_root, open_installation


class EnvironmentManager:
    """Makes environments, and stops their workers when its `with` block ends.

    Args:
        root: The folder that holds what `create` builds. By default it is `WETLANDS_ROOT` if that
            variable is set, or else a folder in the user's cache.
    """

    def __init__(self, root: str | os.PathLike[str] | None = None) -> None:
        root = root or os.environ.get("WETLANDS_ROOT")
        self._root = Path(root).expanduser().resolve() if root else None
        self._lock = threading.Lock()  # guards the fields below; never held during a build
        self._main: Environment | None = None
        self._named: dict[str, tuple[Environment, str | None]] = {}
        self._replaced: list[Environment] = []  # they have lost their name, but workers may still run
        self._all: weakref.WeakSet[Environment] = weakref.WeakSet()

    @property
    def root(self) -> Path:
        """The folder that holds what `create` builds."""
        if self._root is None:
            self._root = default_root()
        return self._root

    @property
    def main_environment(self) -> Environment:
        """This program's own interpreter. Its tasks still run in separate worker processes."""
        with self._lock:
            if self._main is None:
                self._main = Environment(open_installation("main"))
                self._all.add(self._main)
            return self._main

    def create(
        self,
        name: str,
        dependencies: Dependencies | None = None,
        additional_install_commands: Commands | None = None,
        *,
        deps: Dependencies | None = None,
        default_transfer: str | None = None,
        isolated: bool = False,
        replace_existing: bool = False,
    ) -> Environment:
        """Return an environment that has the dependencies, and build it only if need be.

        Args:
            name: What the environment is kept under, from one run to the next.
            dependencies: A dict such as `{"python": "3.12", "pip": [...], "conda": [...]}`, or the path
                of a requirements.txt, environment.yml, pyproject.toml, pixi.toml or export.
            additional_install_commands: Shell commands that finish a build, run in the new environment.
            deps: Another name for `dependencies`.
            default_transfer: The strategy for values that neither the call nor a type rule decides.
            isolated: Build even if this program's own interpreter has all the dependencies.
            replace_existing: Build afresh even if nothing has changed.

        Raises:
            ProvisionError: The input is wrong or the build failed. An earlier build is left as it was.
        """
        from .provision.builds.store import check_name
        from .provision.recipes.recipe import parse

        if dependencies is not None and deps is not None:
            raise TypeError("create() got both dependencies and deps, which are two names for one argument.")
        check_name(name)
        recipe = parse(deps if dependencies is None else dependencies, additional_install_commands)
        with self._lock:
            old, _ = self._named.get(name, (None, None))
        if old is not None and not old.launched():
            old.installation.release()
        installation = open_installation(
            name, recipe, isolated=isolated, afresh=replace_existing, root=self.root
        )
        return self._keep(installation, default_transfer)

    def load(
        self, name: str, path: str | os.PathLike[str], *, default_transfer: str | None = None
    ) -> Environment:
        """Return an environment that exists already.

        Args:
            name: What messages call it.
            path: A venv, a conda or Micromamba prefix, a Pixi workspace, or a python executable.
            default_transfer: As for `create`.

        Raises:
            ProvisionError: There is no usable Python at `path`.
        """
        if not isinstance(name, str) or not name:
            raise ProvisionError(f"an environment's name must be some text, not {name!r}: load(name, path).")
        return self._keep(open_installation(name, path=path), default_transfer)

    def exit(self) -> None:
        """Stop the workers of every environment, even if stopping one of them fails."""
        with self._lock:
            environments = list(self._all)
            self._replaced = []
        with contextlib.ExitStack() as stack:
            for environment in environments:
                stack.callback(environment.installation.release)
                stack.callback(environment.exit)

    def __enter__(self) -> EnvironmentManager:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.exit()

    def _keep(self, installation: Installation, default_transfer: str | None) -> Environment:
        """Its environment. Asking again for the same gives the same object, with its workers."""
        with self._lock:
            old, old_transfer = self._named.get(installation.name, (None, None))
            if (
                old is not None
                and old_transfer == default_transfer
                and old.installation.take_over(installation)
            ):
                return old
            environment = Environment(installation, default_transfer)
            self._named[installation.name] = environment, default_transfer
            self._all.add(environment)
            if old is not None and old.launched():
                self._replaced.append(old)
            return environment

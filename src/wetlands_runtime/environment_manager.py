"""The way in: builds, finds and keeps track of environments.

Making a manager touches no file and imports nothing heavy.
"""

from __future__ import annotations

import contextlib
import functools
import os
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wetlands_transfer.engine import locks

from .environment import Environment
from .provision import build_task
from .provision.commands import Commands
from .provision.errors import ProvisionError
from .provision.installation import Installation
from .provision.opening import default_root, open_installation, recipe_of
from .provision.typed_recipe import Dependencies
from .tasks.task import Task

if TYPE_CHECKING:
    from .provision.builds.listing import EnvironmentInfo


class EnvironmentManager:
    """Builds and finds environments. The end of its `with` block stops their workers and its builds.

    Args:
        root: The folder that holds what `create` builds. By default it is `WETLANDS_ROOT` if that
            variable is set, or else a folder in the user's cache.
    """

    def __init__(self, root: str | os.PathLike[str] | None = None) -> None:
        root = root or os.environ.get("WETLANDS_ROOT")
        self._root = Path(root).expanduser().resolve() if root else None
        self._lock = locks.Lock()  # guards the fields below; never held during a build
        self._main: Environment | None = None
        self._named: dict[str, tuple[Environment, str | None]] = {}
        self._replaced: list[Environment] = []  # they have lost their name, but workers may still run
        self._all: weakref.WeakSet[Environment] = weakref.WeakSet()
        self._builds: weakref.WeakSet[build_task.BackgroundBuild] = weakref.WeakSet()

    def __repr__(self) -> str:
        with self._lock:
            environments = sorted(self._all, key=lambda environment: environment.name)
        counts = [(each.name, each.worker_count) for each in environments]
        names = [
            f"{name!r}" + f" ({count} worker{'s' * (count > 1)})" * bool(count) for name, count in counts
        ]
        return f"<EnvironmentManager at {self.root}{' with ' * bool(names)}{', '.join(names)}>"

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
                self._main = Environment(open_installation("main"), root=self._root)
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
        extras: Sequence[str] | None = None,
        groups: Sequence[str] | None = None,
        environment: str | None = None,
    ) -> Environment:
        """Return an environment that has the dependencies, and build it only if need be.

        Args:
            name: The name by which later runs find the environment.
            dependencies: A dict such as `{"python": "3.12", "pip": [...], "conda": [...]}`, or the path
                of a requirements.txt, environment.yml, pyproject.toml, pixi.toml, lock file or export.
            additional_install_commands: Shell commands that finish a build, run in the new environment.
            deps: Another name for `dependencies`.
            default_transfer: The strategy for a value if neither the call nor a type rule names one.
            isolated: Build even if this program's own interpreter has all the dependencies.
            replace_existing: Build afresh even if nothing has changed.
            extras: The project's extras to add, from a pyproject.toml or a lock file.
            groups: The project's dependency groups to add to its `default-groups`. With an empty list, no
                group is installed.
            environment: The Pixi environment to build, in place of the default one.

        Raises:
            ProvisionError: The input is wrong or the build failed. An earlier build is left as it was.
        """
        choice = {"extras": extras, "groups": groups, "environment": environment}
        recipe = _recipe(name, dependencies, deps, additional_install_commands, choice)
        return self._build(name, recipe, default_transfer, isolated=isolated, afresh=replace_existing)

    def submit_create(
        self,
        name: str,
        dependencies: Dependencies | None = None,
        additional_install_commands: Commands | None = None,
        *,
        deps: Dependencies | None = None,
        default_transfer: str | None = None,
        isolated: bool = False,
        replace_existing: bool = False,
        extras: Sequence[str] | None = None,
        groups: Sequence[str] | None = None,
        environment: str | None = None,
        start: bool = True,
    ) -> Task[Environment]:
        """Build an environment in the background, and return a task. It takes the arguments of `create`.

        The task's result is the environment, and each step of the build is an update. Canceling the task
        ends the build at once, and leaves an earlier build working.

        Args:
            start: If false, the task waits for `task.start()`, so that a listener misses no event.

        Raises:
            ProvisionError: The input is wrong. This method reads the input before it returns.
        """
        choice = {"extras": extras, "groups": groups, "environment": environment}
        recipe = _recipe(name, dependencies, deps, additional_install_commands, choice)
        work = functools.partial(
            self._build, name, recipe, default_transfer, isolated=isolated, afresh=replace_existing
        )
        build = build_task.BackgroundBuild(name, work)
        with self._lock:
            self._builds.add(build)
        task: Task[Environment] = Task(build.state, build)
        return task.start() if start else task

    def load(
        self, name: str, path: str | os.PathLike[str] | None = None, *, default_transfer: str | None = None
    ) -> Environment:
        """Return an environment that exists already.

        Args:
            name: The environment's name, for messages.
            path: A venv, a conda or Micromamba prefix, a Pixi workspace, or a python executable. Without
                a path, you get what `create` has built under `name`, in this run or an earlier run.
            default_transfer: The strategy for a value if neither the call nor a type rule names one.

        Raises:
            ProvisionError: There is no usable Python at `path`, or nothing is built under `name`.
        """
        if not isinstance(name, str) or not name:
            raise ProvisionError(f"an environment's name must be some text, not {name!r}: load(name, path).")
        if path is not None:
            return self._keep(open_installation(name, path=path), default_transfer)
        with self._lock:
            known, its_transfer = self._named.get(name, (None, None))
        if known is not None and (known.installation.is_host or known.installation.recipe is None):
            is_same = default_transfer in (None, its_transfer)
            return known if is_same else self._keep(known.installation, default_transfer)
        recipe = recipe_of(name, self.root)
        return self._build(name, recipe, default_transfer or its_transfer, isolated=True, afresh=False)

    def environments(self) -> list[EnvironmentInfo]:
        """List what is built under the root, by any program: name, path, Python, size and last use."""
        from .provision.builds.listing import built_environments

        return built_environments(self.root)

    def exit(self) -> None:
        """Cancel builds in the background, and stop every environment's workers, even if one stop fails.

        Persistent workers that are idle stay, and wait for the next program.
        """
        with self._lock:
            builds = list(self._builds)
        build_task.stop(builds)
        with self._lock:
            environments = list(self._all)
            self._replaced = []
        with contextlib.ExitStack() as stack:
            for environment in environments:
                stack.callback(environment.installation.release)
                stack.callback(environment.__exit__)

    def __enter__(self) -> EnvironmentManager:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.exit()

    def _build(
        self, name: str, recipe: dict[str, Any], default_transfer: str | None, *, isolated: bool, afresh: bool
    ) -> Environment:
        with self._lock:
            old, _ = self._named.get(name, (None, None))
        if old is not None and not old.launched():
            old.installation.release()
        installation = open_installation(name, recipe, isolated=isolated, afresh=afresh, root=self.root)
        return self._keep(installation, default_transfer)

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
            environment = Environment(installation, default_transfer, root=self._root)
            self._named[installation.name] = environment, default_transfer
            self._all.add(environment)
            if old is None or not old.launched():
                return environment
            self._replaced.append(old)
        old.installation.warn_if_replaced()
        return environment


def _recipe(
    name: str, dependencies: object, deps: object, commands: object, choice: dict[str, Any]
) -> dict[str, Any]:
    from .provision.builds.store import check_name
    from .provision.recipes.recipe import parse

    if dependencies is not None and deps is not None:
        raise TypeError("create() got both dependencies and deps, which are two names for one argument.")
    check_name(name)
    return parse(deps if dependencies is None else dependencies, commands, **choice)

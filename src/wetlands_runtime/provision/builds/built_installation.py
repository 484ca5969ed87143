"""The installation of a recipe: a build of ours, or the host standing in for one.

It holds a lease on its build from the time it is made or used until it is released, so a rebuild by
anyone else leaves it working.
"""

from __future__ import annotations

import logging
import os
import sys
import weakref
from pathlib import Path
from typing import Any

from ..commands import Commands
from ..errors import ProvisionError
from ..installation import Dependencies, Installation
from ..prefix import Prefix, is_embedded
from ..recipes.recipe import Recipe, merge, parse, same, uses_conda
from ..secrets import restore
from ..tools.conda import DEFAULT_CHANNEL
from ..tools.interpreters import host_version, is_host_ordinary
from ..tools.inventory import Inventory
from ..tools.progress import report
from . import build, damage, leases
from .store import EnvironmentFolder, Record


class BuiltInstallation(Installation):
    """An installation that `create` returned, which can be rebuilt and deleted."""

    def __init__(self, folder: EnvironmentFolder, requested: Recipe, *, isolated: bool, afresh: bool) -> None:
        super().__init__(folder.name, Prefix.host())
        self._folder = folder
        self._requested = requested
        self._record: Record | None = None
        self._lease: weakref.finalize[[Path], BuiltInstallation] | None = None
        self._is_deleted = False
        self._warned_of: str | None = None  # the newer build
        if not afresh and (found := build.reuse(folder, requested)):
            self._adopt(found)
        elif not afresh and not isolated and _host_satisfies(requested):
            self.recipe = {"python": host_version().rpartition(".")[0], **requested}
            if folder.path.exists():
                folder.tidy()
        else:
            self._adopt(build.provide(folder, requested, afresh=afresh))

    def install(
        self, dependencies: Dependencies | None, additional_install_commands: Commands | None = None
    ) -> None:
        """Move to a build that has these too. If that fails, nothing has changed."""
        added = parse(dependencies, additional_install_commands)
        self._hold(os.getpid())
        current = self.recipe or {}
        if added.get("channels") and uses_conda(current):
            current = {**current, "channels": current.get("channels", [DEFAULT_CHANNEL])}
        wanted = merge(current, added)
        if self._record is None or not same(wanted, current):
            self._adopt(build.extend(self._folder, self._requested, wanted, self._record))

    def delete(self) -> None:
        self.release()
        current = self._folder.read()
        if self._record is None or current is None or current["build"] == self._record["build"]:
            self._folder.remove()
        else:
            self._folder.tidy()  # the name has passed to a newer build, which is not this environment
        self._is_deleted = self._record is not None

    def environ(self, additional_activate_commands: Commands | None = None) -> dict[str, str]:
        variables = super().environ(additional_activate_commands)
        self.warn_if_replaced()
        return variables

    def release(self) -> None:
        if self._lease is not None:
            self._lease()
            self._lease = None

    def warn_if_replaced(self) -> None:
        try:
            current = self._folder.read() if self._record is not None else None
        except ProvisionError:  # a record that is closed to us, or too new, does not stop a sound build
            return
        if current and current["build"] not in (self.path.name, self._warned_of):
            self._warned_of = current["build"]
            report(
                self.name,
                "warning: this environment has been rebuilt, but its earlier object still runs the old "
                "build. So do the remote functions and residents made from that object. Make them again from "
                "what create() returns now, and call exit() on the earlier object to stop its workers.",
                level=logging.WARNING,
            )

    def take_over(self, other: Installation) -> bool:
        if self._is_deleted or not super().take_over(other):
            return False
        self._hold(os.getpid())
        self.recipe = restore(other.recipe, self.recipe)  # today's passwords, if it has any
        other.release()
        return True

    def _adopt(self, new: build.Build) -> None:
        self.release()
        self._record = new.record
        self.recipe = new.record["recipe"]
        self._prefix = Prefix.at(Path(new.record["prefix"]))
        self._lease = weakref.finalize(self, leases.drop, new.lease)
        self._folder.mark_used(new.record)
        news = {key: new.record[key] for key in ("base", "resolved") if key in new.record}
        self._folder.amend(new.record["build"], lambda record: record | news)
        if self._folder.needs_tidying():
            self._folder.tidy()

    def _hold(self, pid: int) -> None:
        if self._record is None:
            return
        if pid != os.getpid():
            leases.take(self.path, pid)
            return
        if self._lease is None:
            self._lease = weakref.finalize(self, leases.drop, leases.take(self.path, pid))
        self._folder.mark_used(self._record)
        if self._is_deleted or damage.missing_essential(self._prefix, self._record):
            self.release()
            raise ProvisionError(
                f"environment {self.name!r} has been deleted, damaged or rebuilt since this object was made. "
                "Call create() again, and use what it returns."
            )

    def _pinned(self) -> dict[str, Any]:
        if self._record is not None:
            return dict(self._record["resolved"])
        return Inventory(self._prefix).pinned(self._requested, only_needed=True)


def _host_satisfies(recipe: Recipe) -> bool:
    if getattr(sys, "frozen", False) or is_embedded() or ("python" in recipe and not is_host_ordinary()):
        return False
    return Inventory(Prefix.host()).satisfies(recipe)

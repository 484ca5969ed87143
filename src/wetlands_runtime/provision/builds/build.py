"""From a recipe to a built environment: reuse the one on disk, or make a new one beside it.

The environment in use is never modified. Whatever stops a build, the record still names the old one.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
import time
from pathlib import Path
from typing import NamedTuple

from ..commands import SYSTEM
from ..errors import ProvisionError
from ..prefix import Prefix
from ..recipes import entries
from ..recipes.recipe import Recipe, merge, same, uses_conda
from ..secrets import hide, restore, unexpanded
from ..tools import packages, uv
from ..tools.install_commands import run_install_commands
from ..tools.inventory import Inventory
from ..tools.locked import python_limit
from ..tools.progress import check_canceled, report
from . import damage, leases
from .store import EnvironmentFolder, Record


class Build(NamedTuple):
    """A finished build, and the lease that keeps it on disk."""

    record: Record
    lease: Path


def reuse(folder: EnvironmentFolder, recipe: Recipe) -> Build | None:
    """The build on disk, if it was made for `recipe` and is sound. This starts and awaits nothing."""
    record = folder.read()
    if record is None or not (same(recipe, record["requested"]) or same(recipe, record["recipe"])):
        return None
    path = folder.path / record["build"]
    if record["prefix"] != str(path) or record["sources"] != _sources(record["recipe"]):
        return None
    before, now = record.get("expansions", {}), _expansions(record["recipe"])
    if any(before.get(text, digest) != digest for text, digest in now.items()):
        return None
    # A rebuild replaces the record and then looks for leases. In the opposite order, one of us must
    # see the other.
    lease = leases.take(path, os.getpid())
    if folder.read() == record and not damage.find(Prefix.at(path), record):
        # The record has no secrets, or stale ones. For later installs they come from today's recipe.
        whole = restore(hide(record["recipe"]), recipe)
        return Build(record | {"recipe": merge(whole, {"indexes": recipe.get("indexes", [])})}, lease)
    leases.drop(lease)
    return None


def provide(folder: EnvironmentFolder, recipe: Recipe, *, afresh: bool = False) -> Build:
    """Build `recipe`, unless whoever held the lock before us has just done so."""
    with folder.locked():
        if not afresh and (found := reuse(folder, recipe)):
            return found
        wanted = recipe
        if (old := folder.read()) and (lost := damage.find(Prefix.at(folder.path / old["build"]), old)):
            report(folder.name, f"the last build is damaged: it has lost {lost}")
            if not afresh and same(recipe, old["requested"]):  # what `install` added belongs to it
                added = {
                    key: value
                    for key, value in restore(hide(old["recipe"]), recipe).items()
                    if key != "python"
                }
                wanted = {**recipe, **added}
        return _build(folder, recipe, wanted, None)


def extend(folder: EnvironmentFolder, requested: Recipe, recipe: Recipe, earlier: Record | None) -> Build:
    """Build `recipe`, which is what was `requested` plus later installs, keeping `earlier`'s versions."""
    with folder.locked():
        return reuse(folder, recipe) or _build(folder, requested, recipe, earlier)


def _build(folder: EnvironmentFolder, requested: Recipe, recipe: Recipe, earlier: Record | None) -> Build:
    started = time.monotonic()
    for key in ("pip", "conda"):
        entries.select(recipe.get(key, []))  # a package for another platform fails before any work
    folder.reclaim()
    try:
        path = folder.new_build()
        record: Record = {"build": path.name, "prefix": str(path), "requested": requested}
        record |= {"sources": _sources(recipe), "expansions": _expansions(recipe)}
        record |= _fill(folder.name, path, recipe, earlier)
        check_canceled()
        folder.write(record)
        build = Build(record, leases.take(path, os.getpid()))
    except OSError as error:
        raise ProvisionError(f"cannot build environment {folder.name!r} in {folder.path}: {error}") from error
    finally:
        folder.reclaim()  # the old build after a success, the new one after anything else
    seconds, python = time.monotonic() - started, build.record["resolved"]["python"]
    report(folder.name, f"ready in {seconds:.1f} s, with Python {python}", is_step=True)
    return build


def _fill(name: str, path: Path, recipe: Recipe, earlier: Record | None) -> Record:
    """Make the environment at `path`, and return what its record says of it."""
    if not uses_conda(recipe):
        uv.make_venv(name, path, recipe, python_limit(recipe.get("lock", {})))
    before = (Path(earlier["prefix"]), earlier["resolved"]) if earlier else (None, None)
    locked = packages.install(name, path, _with_pip_if_used(recipe), *before)
    prefix = Prefix.at(path)
    inventory = final = Inventory(prefix)
    resolved = inventory.pinned(recipe, locked)
    if SYSTEM in recipe.get("commands", {}):
        run_install_commands(name, prefix, recipe)
        final = Inventory(prefix)
        # What a command installed may come from anywhere, so only that command can bring it again.
        added = [p for key, p in final.packages.items() if key not in inventory.packages]
        resolved = merge(resolved, {"constraints": [f"{p.name}=={p.version}" for p in added]})
    packages.warn_of_clashes(name, prefix, final)
    return {
        "recipe": recipe if uses_conda(recipe) else {"python": inventory.minor, **recipe},
        "resolved": unexpanded(resolved),
        "contents": damage.contents(prefix),
    }


def _with_pip_if_used(recipe: Recipe) -> Recipe:
    """Environments come without pip, but install commands that call it must find their own."""
    commands = recipe.get("commands", {}).get(SYSTEM, [])
    is_used = any(re.search(r"(^|[;&|(]|-m)\s*pip3?\s", command, re.MULTILINE) for command in commands)
    return merge({"pip": ["pip"]}, recipe) if is_used else recipe


def _sources(recipe: Recipe) -> dict[str, str]:
    """A digest of each file that decides what a local package is and needs."""
    digests = {}
    for local in recipe.get("local", []):
        path = Path(local["path"])
        for file in (path / "pyproject.toml", path / "setup.cfg", path / "setup.py"):
            if file.is_file():
                digests[str(file)] = hashlib.sha256(file.read_bytes()).hexdigest()
        if path.is_file():  # a wheel can be too large to read at every start
            digests[str(path)] = f"{path.stat().st_size}:{path.stat().st_mtime_ns}"
    return digests


def _expansions(recipe: Recipe) -> dict[str, str]:
    """A digest of what each address with a variable stands for today, less its secrets."""
    listed = [recipe.get(key) for key in ("channels", "conda", "pip", "overrides")]
    digests = {}
    for text in re.findall(r'[^\s"]*\$[^\s"]+', json.dumps(listed)):
        with contextlib.suppress(ProvisionError):  # a finished build does not need its variables
            if (value := entries.expanded(text, "", bare=True)) != text:
                digests[hide(text)] = hashlib.sha256(hide(value).encode()).hexdigest()
    return digests

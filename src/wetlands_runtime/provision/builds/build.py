"""From a recipe to a built environment: reuse the one on disk, or make a new one beside it.

The environment in use is never modified. Whatever stops a build, the record still names the old one.
"""

from __future__ import annotations

import contextlib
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
from ..secrets import hide, restore, unexpanded, unmask_plain
from ..tools import packages, uv
from ..tools.install_commands import run_install_commands
from ..tools.inventory import Inventory
from ..tools.locked import python_limit
from ..tools.progress import check_canceled, report
from . import base_python, damage, inputs, leases
from .store import EnvironmentFolder, Record


class Build(NamedTuple):
    """A finished build, and the lease that keeps it on disk."""

    record: Record
    lease: Path


def reuse(folder: EnvironmentFolder, recipe: Recipe) -> Build | None:
    """The build on disk, if it was made for `recipe` and is sound. This awaits nothing."""
    if (stored := folder.read()) is None:
        return None
    record = stored | unmask_plain({key: stored[key] for key in ("requested", "recipe")}, recipe)
    in_order = record.get("order_matters", False)
    if not any(same(recipe, record[key], in_order=in_order) for key in ("requested", "recipe")):
        return None
    path = folder.path / record["build"]
    if record["prefix"] != str(path) or inputs.have_changed(record, folder.path):
        return None
    # A rebuild replaces the record and then looks for leases. In the opposite order, one of us must
    # see the other.
    lease = leases.take(path, os.getpid())
    with contextlib.ExitStack() as stack:
        stack.callback(leases.drop, lease)
        if folder.read() != stored or damage.find(Prefix.at(path), record):
            return None
        record |= _on_todays_python(Prefix.at(path), record)
        stack.pop_all()
    # The record has no secrets, or stale ones. For later installs they come from today's recipe.
    whole = restore(hide(record["recipe"]), recipe)
    todays: Recipe = {key: recipe[key] for key in ("indexes", "pixi") if key in recipe}
    return Build(record | {"recipe": merge(whole, todays)}, lease)


def _on_todays_python(prefix: Prefix, record: Record) -> Record:
    """What to change in the record of a sound build, if its Python has had a patch release."""
    if base_python.is_unchanged(prefix, record):
        return {}
    version = base_python.version_today(prefix, record) or record["resolved"]["python"]
    return {"base": base_python.stamp(prefix, version), "resolved": record["resolved"] | {"python": version}}


def provide(folder: EnvironmentFolder, recipe: Recipe, *, afresh: bool = False) -> Build:
    """Build `recipe`, unless whoever held the lock before us has just done so."""
    with folder.locked():
        if not afresh and (found := reuse(folder, recipe)):
            return found
        wanted = recipe
        old = None if afresh else folder.read()
        if old and (lost := _loss(folder, old)):
            report(folder.name, f"the last build is damaged: it has lost {lost}")
            if same(recipe, old["requested"]):  # what `install` added belongs to it
                added = restore(hide(old["recipe"]), recipe)
                wanted = recipe | {
                    key: value for key, value in added.items() if key not in ("python", "pixi")
                }
        return _build(folder, recipe, wanted, None)


def _loss(folder: EnvironmentFolder, record: Record) -> str | None:
    with contextlib.suppress(ProvisionError):  # `reuse` has raised it, if this build was the one asked for
        return damage.find(Prefix.at(folder.path / record["build"]), record)
    return None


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
        record |= inputs.digests(recipe)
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
    if order_matters := packages.warn_of_clashes(name, prefix, final):
        resolved = packages.in_listed_order(resolved, recipe)
    return {
        "order_matters": order_matters,
        "recipe": recipe if uses_conda(recipe) else {"python": inventory.minor, **recipe},
        "resolved": unexpanded(resolved),
        "contents": damage.contents(prefix),
        "base": base_python.stamp(prefix, final.python),
    }


def _with_pip_if_used(recipe: Recipe) -> Recipe:
    """Environments come without pip, but install commands that call it must find their own."""
    commands = recipe.get("commands", {}).get(SYSTEM, [])
    is_used = any(re.search(r"(^|[;&|(]|-m)\s*pip3?\s", command, re.MULTILINE) for command in commands)
    return merge({"pip": ["pip"]}, recipe) if is_used else recipe

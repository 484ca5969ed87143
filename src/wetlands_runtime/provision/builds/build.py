"""From a recipe to a built environment: reuse the one on disk, or make a new one beside it.

The environment in use is never modified. Whatever stops a build, the record still names the old one.
"""

from __future__ import annotations

import hashlib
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
from ..tools import conda, uv
from ..tools.install_commands import run_install_commands
from ..tools.inventory import Inventory
from ..tools.progress import report
from . import leases
from .store import EnvironmentFolder, Record


class Build(NamedTuple):
    """A finished build, and the lease that keeps it on disk."""

    record: Record
    lease: Path


def reuse(folder: EnvironmentFolder, recipe: Recipe) -> Build | None:
    """The build on disk, if it was made for `recipe`. This starts nothing and waits for nobody."""
    record = folder.read()
    if record is None or not (same(recipe, record["requested"]) or same(recipe, record["recipe"])):
        return None
    path = folder.path / record["build"]
    was_moved = record["prefix"] != str(path)
    if was_moved or not Prefix.at(path).python.exists() or record["sources"] != _sources(record["recipe"]):
        return None
    # A rebuild replaces the record and then looks for leases. In the opposite order, one of us must
    # see the other.
    lease = leases.take(path, os.getpid())
    if folder.read() == record:
        return Build(record, lease)
    leases.drop(lease)
    return None


def provide(folder: EnvironmentFolder, recipe: Recipe, *, afresh: bool = False) -> Build:
    """Build `recipe`, unless whoever held the lock before us has just done so."""
    with folder.locked():
        return (None if afresh else reuse(folder, recipe)) or _build(folder, recipe, recipe, None)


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
        sources = _sources(recipe)
        if uses_conda(recipe):
            conda.install(folder.name, path, recipe, Path(earlier["prefix"]) if earlier else None)
        else:
            uv.make_venv(folder.name, path, recipe)
        prefix = Prefix.at(path)
        if earlier:
            inventory = Inventory(prefix)
            if earlier["resolved"]["python"].startswith(f"{inventory.minor}."):
                _restore(folder.name, prefix, recipe, earlier["resolved"], set(inventory.packages))
        uv.install(folder.name, prefix, _with_pip_if_used(recipe))
        inventory = Inventory(prefix)
        resolved = inventory.pinned(recipe)
        if SYSTEM in recipe.get("commands", {}):
            run_install_commands(folder.name, prefix, recipe)
            # What a command installed may come from anywhere, so only that command can bring it again.
            added = [p for name, p in Inventory(prefix).packages.items() if name not in inventory.packages]
            resolved = merge(resolved, {"constraints": [f"{p.name}=={p.version}" for p in added]})
        record = {
            "build": path.name,
            "prefix": str(path),
            "requested": requested,
            "recipe": recipe if uses_conda(recipe) else {"python": inventory.minor, **recipe},
            "resolved": resolved,
            "sources": sources,
        }
        folder.write(record)
        build = Build(record, leases.take(path, os.getpid()))
    except OSError as error:
        raise ProvisionError(f"cannot build environment {folder.name!r} in {folder.path}: {error}") from error
    finally:
        folder.reclaim()  # the old build after a success, the new one after anything else
    report(
        folder.name,
        f"ready in {time.monotonic() - started:.1f} s, with Python {inventory.python}",
        is_step=True,
    )
    return build


def _restore(name: str, prefix: Prefix, recipe: Recipe, resolved: Recipe, present: set[str]) -> None:
    """Put back the earlier pip packages, so that adding one package does not upgrade the others."""
    texts = [entries.text_of(entry) for entry in resolved.get("pip", [])]
    skipped = present | {entries.package_of(entry) for entry in recipe.get("local", [])} - {None}
    pins = [
        {"name": text, "dependencies": False} for text in texts if entries.package_of(text) not in skipped
    ]
    uv.install(name, prefix, {"pip": pins}, "restoring the pip packages of the last build")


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

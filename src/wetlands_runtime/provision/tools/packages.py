"""Filling a prefix with what a recipe asks for: conda packages, then a lock's, then pip packages."""

from __future__ import annotations

import contextlib
import logging
import os
from pathlib import Path

from packaging.version import InvalidVersion, Version

from ..errors import ProvisionError
from ..prefix import Prefix
from ..recipes import entries
from ..recipes.documents import Table
from ..recipes.recipe import Recipe, merge, uses_conda
from ..recipes.requirements import local_name
from ..secrets import hide
from . import conda, installed_files, locked, pip_packages
from .inventory import Inventory
from .progress import report


def install(
    name: str, path: Path, recipe: Recipe, earlier: Path | None = None, earlier_pins: Recipe | None = None
) -> list[Table]:
    """Install into `path`, keeping the versions of an `earlier` prefix where they will do.

    Returns the packages of the recipe's lock, if it has one that uv reads.
    """
    lock, from_lock = recipe.get("lock", {}), []
    if lock:
        locked.check_unchanged(lock)
    from_pixi = conda.install(name, path, recipe, earlier) if uses_conda(recipe) else []
    prefix = Prefix.at(path)
    if lock.get("kind") == "pixi":
        locked.install_pixis(name, prefix, recipe, from_pixi)
    elif lock:
        from_lock = locked.install(name, prefix, recipe)
    if earlier_pins:
        _restore(name, prefix, recipe, earlier_pins)
    condas = _from_conda(prefix, recipe) if "pixi" in recipe else []
    pins = [f"{each['name']}=={each['version']}" for each in condas]
    if condas:
        # To Pixi a conda package is settled: it keeps its version, and conda has brought all that it needs.
        described = recipe.get("uv", {}).get("dependency-metadata", []) + condas
        recipe = merge(recipe, {"constraints": pins, "uv": {"dependency-metadata": described}})
    try:
        pip_packages.install(name, prefix, recipe)
    except ProvisionError as error:
        if not (felt := [pin for pin in pins if pin in str(error)]):
            raise
        raise ProvisionError(
            f"{error}\nAs in Pixi, PyPI packages must suit what conda has installed: {', '.join(felt)}. "
            "Ask for other versions of those under [dependencies], or move them to [pypi-dependencies]."
        ) from None
    return from_lock


def _from_conda(prefix: Prefix, recipe: Recipe) -> list[Table]:
    """The name and version of each Python package that came from conda, unless the recipe overrides it."""
    overridden = set(map(entries.package_of, recipe.get("overrides", [])))
    found: list[Table] = []
    for package, version in sorted(conda.python_packages(prefix)):
        with contextlib.suppress(InvalidVersion):
            found += [] if package in overridden else [{"name": package, "version": str(Version(version))}]
    return found


def warn_of_clashes(name: str, prefix: Prefix, inventory: Inventory) -> bool:
    """Say which conda packages pip has replaced, and which packages share files. Return whether any do."""
    overlaps = installed_files.overlaps(installed_files.of_all_packages(prefix))
    for rivals, paths in overlaps.items():
        example = os.path.relpath(min(paths), prefix.path.resolve())
        others = f" and {len(paths) - 1} more" if paths[1:] else ""
        report(
            name,
            f"warning: {' and '.join(rivals)} ship the same files: {example}{others}. The package that was "
            "installed last has overwritten the others' files. Keep only one of them. To leave out a pip "
            "package that another one asks for, give the recipe 'uv': {'exclude-dependencies': [NAME]}.",
            level=logging.WARNING,
        )
    for package, version in sorted(conda.python_packages(prefix)):
        now = inventory.packages.get(package)
        if now is not None and now.version != version:
            report(
                name,
                f"warning: pip has replaced conda's {package} {version} with {now.version}, which may break "
                f"conda packages that need it. List {package} under 'conda', in a version that suits pip's.",
                level=logging.WARNING,
            )
    return bool(overlaps)


def in_listed_order(pins: Recipe, recipe: Recipe) -> Recipe:
    """`pins` with the recipe's own packages last and in its order, which decides who wins a shared file."""
    listed = [*map(entries.package_of, recipe.get("pip", [])), *map(local_name, recipe.get("local", []))]
    ranks: dict[str | None, int] = {package: at for at, package in enumerate(listed) if package}
    return pins | {
        key: sorted(pins[key], key=lambda entry: ranks.get(entries.package_of(entry), -1))
        for key in pins.keys() & {"pip", "local"}
    }


def _restore(name: str, prefix: Prefix, recipe: Recipe, pins: Recipe) -> None:
    """Put back the earlier pip packages, so that adding one package does not upgrade the others."""
    inventory = Inventory(prefix)
    if not pins["python"].startswith(f"{inventory.minor}."):
        return
    tables = entries.tables_here(recipe.get("pip", []))
    indexes = {entries.package_of(table): table["index"] for table in tables if "index" in table}
    skipped = {*inventory.packages, *map(entries.package_of, recipe.get("local", [])), None}
    # A pin has lost the password of its address, and a hash has to be checked.
    skipped.update(
        entries.package_of(t) for t in tables if hide(t["name"]) != t["name"] or "--hash" in t["name"]
    )
    kept = [
        table for table in tables if table["name"].startswith("-") and table["name"] != "--require-hashes"
    ]
    for pin in entries.tables_here(pins.get("pip", [])):
        package = entries.package_of(pin)
        if package not in skipped and pin.get("index") == hide(indexes.get(package, pin.get("index"))):
            kept.append({**pin, "dependencies": False, "index": indexes.get(package, pin.get("index"))})
    settings = {
        key: value for key, value in recipe.items() if key not in ("local", "overrides", "constraints")
    }
    pip_packages.install(
        name,
        prefix,
        settings | in_listed_order({"pip": kept}, recipe),
        "restoring the pip packages of the last build",
    )

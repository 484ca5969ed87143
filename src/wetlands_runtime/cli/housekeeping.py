"""`envs` and `clean`. Neither touches what a live program is using or building."""

from __future__ import annotations

import contextlib
import os
import sys
from pathlib import Path

from wetlands_transfer.engine import scratch

from ..provision.builds import leases
from ..provision.builds.store import EnvironmentFolder, environment_folders
from ..provision.errors import ProvisionError, unknown
from ..provision.prefix import Prefix
from .text import format_size, print_table


def show(root: Path) -> None:
    rows = [_row(folder) for folder in environment_folders(root)]
    print(f"Environments in {root}" + (":" if rows else ": none"))
    if rows:
        print_table([("NAME", "PYTHON", "KIND", "PACKAGES", "SIZE", "STATE"), *rows], right=(3, 4))


def remove(root: Path, names: list[str]) -> None:
    known = {folder.name: folder for folder in environment_folders(root)}
    for name in names:  # all of them first, so that a slip removes nothing
        if name not in known:
            raise unknown("environment", name, known, str(root))
    for name in dict.fromkeys(names):
        if holders := known[name].remove():
            users = ", ".join(map(str, sorted(holders)))
            print(f"Removed {name}. Process {users} still uses its files: run `clean` once that has ended.")
        else:
            print(f"Removed {name}.")


def clean(root: Path) -> None:
    removed = scratch.sweep()
    for folder in environment_folders(root):
        try:
            removed += map(str, folder.tidy())
        except ProvisionError as error:
            print(f"Skipped {folder.name}: {error}", file=sys.stderr)
    print("\n".join(f"Removed {path}" for path in removed) or "Nothing to clean.")


def _row(folder: EnvironmentFolder) -> tuple[str, ...]:
    size = format_size(_size_of(folder.path))
    try:
        record = folder.read()
    except ProvisionError as error:
        return folder.name, "-", "-", "-", size, str(error)
    if record is None:
        return folder.name, "-", "-", "-", size, "unfinished or removed"
    resolved = record["resolved"]
    listed = [entry for key in ("conda", "pip", "local") for entry in resolved.get(key, [])]
    count = sum(not str(entry).startswith("-") for entry in listed)
    if not Prefix.at(folder.path / record["build"]).python.exists():
        state = "its Python is gone; the next create() rebuilds it"
    else:
        state = "in use" if leases.holders(folder.path) else "ready"
    return (
        folder.name,
        resolved["python"],
        "conda" if "conda" in resolved else "venv",
        str(count),
        size,
        state,
    )


def _size_of(folder: Path) -> int:
    """The bytes of the files below `folder`. Links are not followed, and hard links count once."""
    sizes = {}
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):
                status = os.lstat(os.path.join(parent, name))
                sizes[status.st_ino] = status.st_size
    return sum(sizes.values())

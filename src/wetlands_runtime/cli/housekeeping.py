"""`envs` and `clean`. Neither touches what a live program is using or building."""

from __future__ import annotations

import sys
from pathlib import Path

from wetlands_transfer.engine import scratch

from ..features.persistence import stopping
from ..provision.builds import damage, leases
from ..provision.builds.listing import size_of
from ..provision.builds.store import EnvironmentFolder, environment_folders
from ..provision.errors import ProvisionError, unknown
from ..provision.prefix import Prefix
from .text import format_size, print_table


def show(root: Path) -> None:
    rows = [_row(folder) for folder in environment_folders(root)]
    print(f"Environments in {root}" + (":" if rows else ": none"))
    if rows:
        print_table(
            [("NAME", "PYTHON", "KIND", "PACKAGES", "SIZE", "STATE", "LAST USED"), *rows], right=(3, 4)
        )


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
    removed = scratch.sweep() + stopping.sweep(root)
    for folder in environment_folders(root):
        try:
            removed += map(str, folder.tidy())
        except ProvisionError as error:
            print(f"Skipped {folder.name}: {error}", file=sys.stderr)
    print("\n".join(f"Removed {path}" for path in removed) or "Nothing to clean.")
    if count := len(stopping.waiting_in(root)):
        waiting = "1 persistent worker waits" if count == 1 else f"{count} persistent workers wait"
        print(f"{waiting} for a program. `wetlands-transfer workers stop --all` stops every one.")


def _row(folder: EnvironmentFolder) -> tuple[str, ...]:
    size = format_size(size_of(folder.path))
    try:
        record = folder.read()
    except ProvisionError as error:
        return folder.name, "-", "-", "-", size, str(error), "-"
    if record is None:
        return folder.name, "-", "-", "-", size, "unfinished or removed", "-"
    resolved = record["resolved"]
    listed = [entry for key in ("conda", "pip", "local") for entry in resolved.get(key, [])]
    count = sum(not str(entry).startswith("-") for entry in listed)
    if lost := damage.find(Prefix.at(folder.path / record["build"]), record):
        state = f"{lost} is gone; the next create() rebuilds it"
    else:
        state = "in use" if leases.holders(folder.path) else "ready"
    return (
        folder.name,
        resolved["python"],
        "conda" if "conda" in resolved else "venv",
        str(count),
        size,
        state,
        f"{folder.last_used(record):%Y-%m-%d}",
    )

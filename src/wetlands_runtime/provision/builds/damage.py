"""Noticing that a build has lost files, as to a cache cleaner. Only folders are listed; nothing is started.

What a build should hold is what its packages' own lists say today. So a package that a user has
upgraded by hand is no damage.
"""

from __future__ import annotations

import csv
import functools
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from packaging.utils import canonicalize_name

from ..prefix import Prefix
from ..recipes import entries
from .store import Record


def contents(prefix: Prefix) -> dict[str, Any]:
    """What to keep in the record of a new build, for `find` to compare with."""
    return {"is_venv": prefix.is_venv, "packages": sorted(_lists(prefix)), "absent": sorted(_absent(prefix))}


def find(prefix: Prefix, record: Record) -> str | None:
    """Something that the build has lost, or None if it is sound."""
    expected = record.get("contents") or _presumed(record)
    if lost := missing_essential(prefix, record):
        return lost
    eggs = [_pip_key(egg) for site in prefix.site_folders for egg in site.glob("*.egg-info")]
    present = {*_lists(prefix), *eggs}
    if packages := set(expected["packages"]) - present:
        return f"the package {min(packages).partition(':')[2]}"
    if expected.get("had_pip_packages") and not any(key.startswith("pip:") for key in present):
        return "its packages"
    if expected["absent"] is None:
        return None
    never_there = set(expected["absent"])
    return next((path for path in _absent(prefix) if path not in never_there), None)


def missing_essential(prefix: Prefix, record: Record) -> str | None:
    """The quickest part of `find`: what the interpreter needs to be this environment's at all."""
    if not prefix.python.exists():
        return "its Python"
    if not prefix.is_venv:
        return (
            "pyvenv.cfg"
            if record.get("contents", {}).get("is_venv", "conda" not in record["resolved"])
            else None
        )
    if sys.platform == "win32":  # there python.exe is a launcher, not a link
        for line in (prefix.path / "pyvenv.cfg").read_text("utf-8", "replace").splitlines():
            key, _, home = line.partition("=")
            if key.strip() == "home" and not Path(home.strip(), "python.exe").exists():
                return "its Python"
    return None


def _presumed(record: Record) -> dict[str, Any]:
    """The contents of a build whose record does not list them."""
    resolved, has_commands = record["resolved"], "commands" in record["recipe"]
    pip = [] if has_commands else map(entries.package_of, resolved.get("pip", []) + resolved.get("local", []))
    conda = [entries.conda_parts(entries.text_of(entry))[1] for entry in resolved.get("conda", [])]
    # A command, or pip among conda's packages, may have removed files on purpose.
    is_mixed = has_commands or (conda and ("pip" in resolved or "local" in resolved))
    packages = [f"pip:{name}" for name in pip if name] + [f"conda:{name}" for name in conda]
    had_pip = any(map(entries.package_of, resolved.get("pip", [])))
    return {"packages": packages, "absent": None if is_mixed else [], "had_pip_packages": had_pip}


def _lists(prefix: Prefix) -> dict[str, Path]:
    """Each package, and the file that lists its files."""
    found = {f"conda:{file.stem.rsplit('-', 2)[0]}": file for file in prefix.path.glob("conda-meta/*.json")}
    records = (file for site in prefix.site_folders for file in sorted(site.glob("*.dist-info/RECORD")))
    return found | {_pip_key(file.parent): file for file in records}


def _pip_key(info_folder: Path) -> str:
    return f"pip:{canonicalize_name(info_folder.stem.partition('-')[0])}"


def _absent(prefix: Prefix) -> Iterator[str]:
    """The files that a package lists and that are not there."""

    @functools.lru_cache(None)
    def names_in(folder: str) -> set[str]:
        try:
            with os.scandir(folder) as found:
                return {entry.name for entry in found if not entry.is_symlink()}
        except OSError:
            return set()

    lists = _lists(prefix)
    pips = {
        file.parent.name.partition("-")[0]: file.parent.name
        for key, file in lists.items()
        if key[:3] == "pip"
    }
    for key, file in lists.items():
        try:
            if key.startswith("conda:"):
                top, paths = str(prefix.path), json.loads(file.read_bytes()).get("files", [])
                theirs = (
                    part for path in paths if path.endswith("/METADATA") for part in path.split("/")[-2:-1]
                )
                if any(pips.get(info.partition("-")[0], info) != info for info in theirs):
                    continue  # pip has replaced it
            else:
                lines = file.read_text("utf-8", "surrogateescape").splitlines()
                top, paths = str(file.parents[1]), [row[0] for row in csv.reader(lines) if row]
        except (OSError, ValueError, csv.Error):
            yield os.path.relpath(file, prefix.path)
            continue
        for path in paths:
            folder, _, name = path.rpartition("/")
            is_there = name.endswith(".pyc") or name in names_in(f"{top}/{folder}")
            if not is_there and not os.path.exists(f"{top}/{path}"):
                yield os.path.relpath(f"{top}/{path}", prefix.path)

"""Noticing that a build has lost files, as to a cache cleaner. For a sound one, no process is started.

What a build should hold is what its packages' own lists say today. So a package that a user has
upgraded by hand is no damage.
"""

from __future__ import annotations

import csv
import functools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from packaging.utils import canonicalize_name

from ..prefix import Prefix
from ..recipes import entries
from . import base_python
from .store import Record, closed_to_us


def contents(prefix: Prefix) -> dict[str, Any]:
    """What to keep in the record of a new build, for `find` to compare with."""
    return {"is_venv": prefix.is_venv, "packages": sorted(_lists(prefix)), "absent": sorted(_absent(prefix))}


def find(prefix: Prefix, record: Record) -> str | None:
    """Something that the build has lost, or None if it is sound.

    Raises:
        ProvisionError: The build only seems damaged, because this user may not read it.
    """
    try:
        lost = (
            missing_essential(prefix, record)
            or _missing_python(prefix, record)
            or _missing_file(prefix, record)
        )
    except PermissionError as error:
        raise closed_to_us(Path(error.filename or prefix.path), prefix.path.parent) from error
    if lost:
        for folder, _, names in os.walk(prefix.path, onerror=lambda error: _refuse_if_closed(error, prefix)):
            for name in {"RECORD", "pyvenv.cfg"}.intersection(names):
                try:
                    os.close(os.open(os.path.join(folder, name), os.O_RDONLY))
                except OSError as error:
                    _refuse_if_closed(error, prefix)
    return lost


def _refuse_if_closed(error: OSError, prefix: Prefix) -> None:
    if isinstance(error, PermissionError):
        raise closed_to_us(Path(error.filename), prefix.path.parent) from error


def _missing_python(prefix: Prefix, record: Record) -> str | None:
    real = base_python.program(prefix)
    if not os.access(real, os.X_OK, effective_ids=os.access in os.supports_effective_ids):
        raise closed_to_us(real, prefix.path.parent)
    return None if base_python.version_today(prefix, record) else f"its Python {record['resolved']['python']}"


def _missing_file(prefix: Prefix, record: Record) -> str | None:
    expected = record.get("contents") or _presumed(record)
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
    try:
        prefix.python.stat()
        base_python.program(prefix).stat()
    except PermissionError as error:
        raise closed_to_us(Path(os.path.realpath(prefix.python)), prefix.path.parent) from error
    except OSError:
        return "its Python"
    if base_python.is_renamed(prefix, record):
        return f"its Python {record['resolved']['python']}"
    was_venv = record.get("contents", {}).get("is_venv", "conda" not in record["resolved"])
    return "pyvenv.cfg" if was_venv and not prefix.is_venv else None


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

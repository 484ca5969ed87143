"""The files that a prefix's packages list: which are missing or changed, and which belong to two packages."""

from __future__ import annotations

import base64
import contextlib
import csv
import hashlib
import os
import re
import shutil
import stat
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from packaging.utils import canonicalize_name

from ..prefix import Prefix
from . import conda

Files = dict[str, str]  # each whole path, and its digest as a RECORD has it, or ""


def in_folders(sites: Iterable[Path], names: Collection[str] | None = None) -> dict[str, Files]:
    """The files of each pip package in these folders, or of the named packages."""
    found = {}
    for site in sites:
        for record in site.glob("*.dist-info/RECORD"):
            name = canonicalize_name(record.parent.name.partition("-")[0])
            if names is None or name in names:
                rows = csv.reader(record.read_text("utf-8", "surrogateescape").splitlines())
                found[str(name)] = {
                    os.path.normpath(f"{site}/{row[0]}"): "".join(row[1:2])
                    for row in rows
                    if row and not row[0].endswith(".pyc")
                }
    return found


def of_all_packages(prefix: Prefix) -> dict[str, Files]:
    """The files of a prefix's packages. A conda package stands for the Python packages that it holds."""
    found, top = in_folders(prefix.site_folders), prefix.path.resolve()
    replaced = set()
    for name, version in conda.python_packages(prefix):
        if any(f"-{version}.dist-info" in path for path in found.get(name, ())):
            del found[name]
        else:
            replaced.add(name)  # by pip, of which the build warns in other words
    for record in conda.records(prefix.path):
        found[f"conda's {record['name']}"] = {
            os.path.normpath(f"{top}/{each.get('original_path') or each['_path']}"): _digest(
                each.get("sha256")
            )
            for each in record.get("paths_data", {}).get("paths", [])
            if each.get("path_type") != "directory" and not each["_path"].endswith(".pyc")
        }
    return {name: files for name, files in found.items() if name not in replaced}


def incomplete(packages: dict[str, Files]) -> list[str]:
    return [name for name, files in packages.items() if not all(map(os.path.lexists, files))]


def altered(packages: dict[str, Files]) -> list[str]:
    """The packages with a .py file that is not as they list it. To read all other files would take long."""
    shared = {path for paths in overlaps(packages).values() for path in paths}

    def differs(path: str, listed: str) -> bool:
        if path.endswith(".py") and path not in shared and re.fullmatch(r"sha256=[\w-]{43}", listed):
            with contextlib.suppress(OSError):
                return _digest(hashlib.sha256(Path(path).read_bytes()).hexdigest()) != listed
        return False

    return [name for name, files in packages.items() if any(map(differs, files, files.values()))]


def overlaps(packages: dict[str, Files]) -> dict[tuple[str, ...], list[str]]:
    """For each set of packages, the paths at which they ship different files, as far as their lists tell."""
    owners: dict[str, dict[str, str]] = {}
    for name, files in sorted(packages.items()):
        for path, digest in files.items():
            owners.setdefault(path, {})[name] = digest
    found: dict[tuple[str, ...], list[str]] = {}
    for path, digests in owners.items():
        if len(digests) > 1 and (len(set(digests.values())) > 1 or "" in digests.values()):
            found.setdefault(tuple(digests), []).append(path)
    return found


def unshare(prefix: Prefix) -> None:
    """Replace each hard link in the packages of `prefix`, as into a cache, with a copy."""
    for path in _linked_files(prefix):
        copy = f"{path}.wetlands-copy"
        try:
            shutil.copy2(path, copy)
            os.replace(copy, path)
        except OSError:  # Windows keeps a file that is in use from being replaced, and from being patched
            with contextlib.suppress(OSError):
                os.unlink(copy)


def _linked_files(prefix: Prefix) -> Iterator[str]:
    for files in of_all_packages(prefix).values():
        for path in files:
            with contextlib.suppress(OSError):
                status = Path(path).lstat()
                if stat.S_ISREG(status.st_mode) and status.st_nlink > 1:
                    yield path


def _digest(sha256: str | None) -> str:
    return "sha256=" + base64.urlsafe_b64encode(bytes.fromhex(sha256)).decode().rstrip("=") if sha256 else ""

"""Making sure that a run of `uv pip install` leaves fresh and whole packages, whatever uv's cache holds.

uv does not notice an edit to a folder or a wheel that it has cached, nor a file that its cache has lost, or
that someone has edited there through a hard link. And it installs packages side by side, so two that ship
the same files come out mixed.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from packaging.utils import canonicalize_name

from wetlands_transfer.code.file_versions import drop_all_caches

from ..errors import ProvisionError
from ..prefix import Prefix
from . import installed_files
from .host_variables import is_offline
from .progress import report
from .uv import Uv

_ADDED = re.compile(r" [+~] ([\w.-]+)(?:==| @ )")
_CULPRIT = re.compile(r"Failed to (?:install: |[a-z ]+ `)([A-Za-z0-9][\w.-]*?)(?:==| @ |-\d\S*\.whl)")
_LOST_FROM_CACHE = re.compile(
    r"(?s)Missing \.dist-info directory|[\\/](?:archive|sdists|wheels)-v\d+[\\/].*"
    r"(?:\(os error [23]\)|does not appear to be a Python project)"
)


def rereading(uv: Uv, prefix: Prefix, arguments: list[str], *, everything: bool) -> list[str]:
    """The flags with which uv reads again what it would take from a path, or `everything`."""
    if everything and not any(any(site.glob("*-info")) for site in prefix.site_folders):
        return ["--reinstall"]  # this covers build tools too, but would replace what a prefix holds
    dry_run = [*arguments, "--dry-run"]
    lines = uv.ask(dry_run).lines
    if any("No solution found" in line for line in lines):  # perhaps for what a folder needed before an edit
        uv.ask([*dry_run, "--reinstall"])
        lines = uv.ask(dry_run).lines
    return _again(_added(line for line in lines if everything or "file:" in line))


def install_whole(
    uv: Uv, prefix: Prefix, step: str, arguments: list[str], fresh: list[str], order: Sequence[str]
) -> list[str]:
    """Install, at first with the flags `fresh` from `rereading`. Return uv's output."""
    cleaned: set[str] = set()
    added: set[str] = set()
    while True:
        try:
            lines = uv.run(step, arguments + fresh)
        except ProvisionError as error:
            if not (damaged := _damaged_in_cache(uv, str(error)) - cleaned):
                raise
            fresh = sorted({*fresh, *_again(damaged)})
        else:
            added.update(_added(lines))
            packages = installed_files.in_folders(prefix.site_folders, added)
            # A package's list may simply be wrong, so offline its only copy is not thrown away for that.
            altered = installed_files.altered(packages)
            damaged = {*installed_files.incomplete(packages), *(() if is_offline() else altered)} - cleaned
            if not damaged:
                break
            fresh = _again(damaged)
        report(
            uv.name, f"uv's cache has changed or lost files of {', '.join(sorted(damaged))}: fetching them"
        )
        uv.ask(["cache", "clean", "--force", *damaged])  # without force it waits for any `uv run` to end
        cleaned |= damaged
    for name in set(altered) - cleaned:
        message = f"warning: uv's cache has changed files of {name}. Build again when you have a network."
        report(uv.name, message, level=logging.WARNING)
    _drop_earlier_bytecode(prefix, packages)

    def rank(name: str) -> tuple[int, str]:
        return (order.index(name) if name in order else -1), name

    for winner in sorted({max(names, key=rank) for names in installed_files.overlaps(packages)}, key=rank):
        # --reinstall-package could download it again.
        uv.ask(["pip", "uninstall", f"--python={prefix.python}", winner])
        uv.run(f"installing {winner} again, over the files of its rivals", arguments)
    return lines


def _drop_earlier_bytecode(prefix: Prefix, packages: dict[str, installed_files.Files]) -> None:
    """uv leaves a top-level module's, which Python trusts for a new text of the same size and second."""
    sites = set(prefix.site_folders)
    for path in (Path(path) for files in packages.values() for path in files if path.endswith(".py")):
        if path.parent in sites:
            drop_all_caches(str(path))


def _damaged_in_cache(uv: Uv, error: str) -> set[str]:
    """The packages that have caused this failure by having lost files in the cache."""
    if _LOST_FROM_CACHE.search(error):
        return {canonicalize_name(name) for name in _CULPRIT.findall(error)}
    if "build backend" not in error:
        return set()
    # A build tool such as setuptools comes from the cache too, and shows in the traceback by its name.
    words = set(map(canonicalize_name, re.findall(r"\w+", error)))
    cache = Path(*uv.ask(["cache", "dir"]).lines[-1:])
    archives = {
        info.parent
        for info in cache.glob("archive-v*/*/*.dist-info")
        if canonicalize_name(info.name.partition("-")[0]) in words
    }
    return {
        name for each in archives for name in installed_files.incomplete(installed_files.in_folders([each]))
    }


def _added(lines: Iterable[str]) -> list[str]:
    return [canonicalize_name(match[1]) for match in map(_ADDED.match, lines) if match]


def _again(names: Iterable[str]) -> list[str]:
    """Unlike --refresh-package, this is allowed offline."""
    return [f"--reinstall-package={name}" for name in names]

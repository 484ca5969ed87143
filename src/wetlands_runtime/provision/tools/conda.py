"""Conda packages, from the host's side: which channels, and what a prefix holds.

Solving and installing happen in a child process (conda_child). Rattler's threads never stop, do not
survive a fork and cannot be interrupted, and a notebook's event loop is already taken.
"""

from __future__ import annotations

import importlib.util
import json
import os
import re
import sys
from pathlib import Path
from typing import Any

from packaging.utils import canonicalize_name

from ..errors import ProvisionError
from ..prefix import Prefix
from ..recipes import entries
from ..recipes.recipe import Recipe, python_range
from .process import run, temporary_folder

DEFAULT_CHANNEL = "conda-forge"
_START = (
    "import json, sys; job = json.loads(open(sys.argv[1], 'rb').read()); sys.path[:] = job.pop('sys_path');"
    "from wetlands_runtime.provision.tools.conda_child import main; main(job)"
)


def is_available() -> bool:
    return importlib.util.find_spec("rattler") is not None


def channels_of(recipe: Recipe) -> list[str]:
    """The channels to search, best first: the recipe's or the default, then those that packages name."""
    whole, alone = entries.select(recipe.get("conda", []))
    named = [entries.conda_parts(text)[0] for text in whole + alone]
    listed = [name for name in recipe.get("channels", []) if name != "nodefaults"] or [DEFAULT_CHANNEL]
    return list(dict.fromkeys(name for name in listed + named if name))


def install(name: str, path: Path, recipe: Recipe, earlier: Path | None = None) -> None:
    """Solve and install into `path`, keeping the versions in the prefix `earlier` where they will do."""
    if not is_available():
        raise ProvisionError(
            f"environment {name!r} has conda packages, which need py-rattler. "
            "Run: pip install 'wetlands-transfer[conda]'"
        )
    whole, alone = entries.select(recipe.get("conda", []))
    if path == earlier:
        whole += [
            record["name"] for record in records(path)
        ]  # the installer removes all that is not asked for
    job = {
        "sys_path": [os.path.abspath(entry) for entry in sys.path],
        "prefix": str(path),
        "earlier": earlier and str(earlier),
        "channels": channels_of(recipe),
        "whole": [entries.conda_parts(text) for text in [f"python {python_range(recipe)}", *whole]],
        "alone": [entries.conda_parts(text) for text in alone],
    }
    with temporary_folder() as folder:
        file = folder / "job.json"
        file.write_text(json.dumps(job))
        command: list[str | Path] = [sys.executable, "-I", "-u", "-X", "utf8", "-c", _START, file]
        run(name, "solving and installing conda packages", command, os.environ)


def records(path: Path) -> list[dict[str, Any]]:
    found = []
    for file in sorted(path.glob("conda-meta/*.json")):
        try:
            found.append(json.loads(file.read_bytes()))
        except ValueError as error:
            raise ProvisionError(f"{file} is damaged ({error}). Reinstall that package.") from error
    return found


def python_packages(prefix: Prefix) -> set[tuple[str, str]]:
    """The name and version of each Python distribution that came in a conda package."""
    pattern = re.compile(r"site-packages/([^/-]+)-([^/-]+)(?:-py[\d.]+)?\.(?:dist|egg)-info(?:/|$)")
    files = (file for record in records(prefix.path) for file in record.get("files", []))
    return {
        (canonicalize_name(m[1]), m[2]) for file in files if (m := pattern.search(file.replace("\\", "/")))
    }


def pinned(prefix: Prefix, recipe: Recipe) -> Recipe:
    installed = records(prefix.path)
    present = {record["name"] for record in installed}
    sources = list(dict.fromkeys(filter(None, map(_channel_of, installed))))
    pins: list[entries.Entry] = []
    for record in installed:
        source = f"{_channel_of(record)}::" if len(sources) > 1 and _channel_of(record) else ""
        text = f"{source}{record['name']} =={record['version']} {record['build']}"
        needs = {
            re.split(r"[\s=<>!~\[]", need)[0] for need in record.get("depends", []) if "when" not in need
        }
        is_whole = all(need in present or need.startswith("__") for need in needs)
        is_whole &= record["name"] not in _names_alone(recipe)
        pins.append(text if is_whole else {"name": text, "dependencies": False})
    return {"channels": sources, "conda": pins}


def satisfies(prefix: Prefix, recipe: Recipe) -> bool:
    """Whether `prefix` has every conda package of the recipe, each from a channel that the recipe allows."""
    if not prefix.is_conda or not is_available():
        return False
    from rattler import MatchSpec, PrefixRecord
    from rattler.exceptions import InvalidMatchSpecError

    installed = {record["name"]: record for record in records(prefix.path)}
    whole, alone = entries.select(recipe.get("conda", []))
    for channel, name, constraint in map(entries.conda_parts, whole + alone):
        record = installed.get(name)
        allowed = [channel] if channel else channels_of(recipe)
        if record is None or not any(f"/{_channel_of(record)}".endswith(f"/{each}") for each in allowed):
            return False
        file = prefix.path / "conda-meta" / f"{name}-{record['version']}-{record['build']}.json"
        try:
            if not MatchSpec(name + constraint).matches(PrefixRecord.from_path(file)):
                return False
        except InvalidMatchSpecError:
            return False  # the build will explain
    return True


def _names_alone(recipe: Recipe) -> set[str]:
    return {entries.conda_parts(text)[1] for text in entries.select(recipe.get("conda", []))[1]}


def _channel_of(record: dict[str, Any]) -> str:
    """Where a package came from. Its address is the one field that every installer fills in alike."""
    url = record.get("url")
    return str(url.rsplit("/", 2)[0] if url else record.get("channel") or "")

"""Conda packages, from the host's side: which channels, and what a prefix holds.

Solving and installing happen in a child process (conda_child). Rattler's threads never stop, do not
survive a fork and cannot be interrupted, and a notebook's event loop is already taken.
"""

from __future__ import annotations

import contextlib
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
from ..recipes.settings import CHANNEL_PRIORITIES, cutoff, one_of
from ..recipes.text import read_text
from ..secrets import without_masks
from . import interpreters
from .certificates import with_certificates
from .host_variables import inherited
from .output import Text
from .process import run, temporary_folder
from .progress import report_amount

DEFAULT_CHANNEL = "conda-forge"
_START = (
    "import json, sys; job = json.loads(open(sys.argv[1], 'rb').read()); sys.path[:] = job.pop('sys_path');"
    "from wetlands_runtime.provision.tools.conda_child import main; main(job)"
)


def is_available() -> bool:
    return importlib.util.find_spec("rattler") is not None


def channels_of(recipe: Recipe) -> list[str]:
    """The channels to search, best first: the recipe's or the default, then those that packages name."""
    named = [_spec(text)[0] for text in _texts(recipe, "conda") + _texts(recipe, "conda_solved_with")]
    listed = [_channel(name)[0] for name in recipe.get("channels") or [DEFAULT_CHANNEL]]
    return list(dict.fromkeys(name for name in listed + named if name and name != "nodefaults"))


def install(name: str, path: Path, recipe: Recipe, earlier: Path | None = None) -> list[dict[str, Any]]:
    """Solve and install into `path`, keeping the versions in the prefix `earlier` where they will do.

    Returns the PyPI packages of the recipe's pixi.lock, which are left to install.
    """
    if getattr(sys, "frozen", False):
        raise ProvisionError(
            f"environment {name!r} has conda packages, which a frozen program cannot install. "
            "Build it beforehand, and load() it."
        )
    if not is_available():
        raise ProvisionError(
            f"environment {name!r} has conda packages, which need py-rattler. "
            "Run: pip install 'wetlands-transfer[conda]'"
        )
    if (python := interpreters.for_hosts_packages()) is None:
        raise ProvisionError(
            f"environment {name!r} has conda packages, and this application has no Python program to install "
            f"them with. Install Python 3.{sys.version_info.minor}, or build it elsewhere and load() it."
        )
    with temporary_folder() as folder:
        job = _job(path, recipe, earlier) | {"answer": str(folder / "answer.json")}
        if recipe.get("lock", {}).get("kind") == "pixi":
            source = Path(recipe["lock"]["path"])
            (folder / "pixi.lock").write_text(_with_whole_paths(read_text(source), source.parent), "utf-8")
            job["lock"] = {"environment": "default", **recipe["lock"], "copy": str(folder / "pixi.lock")}
        elif not job["channels"]:
            raise ProvisionError(
                f"environment {name!r}: channels has only 'nodefaults', so there is nowhere to look for "
                "packages. Add a channel, such as conda-forge."
            )
        file = folder / "job.json"
        file.write_text(json.dumps(job))
        command: list[str | Path] = [python, "-I", "-u", "-X", "utf8", "-c", _START, file]
        environ = with_certificates(inherited(), folder)
        run(name, "solving and installing conda packages", command, environ, reader=_read_child)
        return list(json.loads((folder / "answer.json").read_bytes()))


def _read_child(output: Text) -> list[str]:
    if amount := re.fullmatch(r"amount: (\d+) (\d+) (.+)", output.text):
        report_amount(amount[3], int(amount[1]), int(amount[2]))
    return [] if amount else [output.text]


def _job(path: Path, recipe: Recipe, earlier: Path | None) -> dict[str, Any]:
    whole, alone = entries.select(recipe.get("conda", []))
    if path == earlier:  # the installer removes all that is not asked for
        whole += [record["name"] for record in records(path)]
    constraints = _texts(recipe, "conda_constraints")
    kept = [f"{r['name']} {r['build']}" for r in records(earlier) if r["name"] == "python"] if earlier else []
    if "lock" not in recipe and not re.search(
        r"freethreading|cp3\d+t|python\b.*t\W*$", "\n".join(whole + kept), re.M
    ):
        constraints.append("python[build='^.*[^t]$']")  # a free-threaded build's name ends in t
    settings = recipe.get("rattler", {})
    priority = recipe.get("channel_priority") or os.environ.get("CONDA_CHANNEL_PRIORITY") or "strict"
    sys_path = []
    for entry in sys.path:
        with contextlib.suppress(FileNotFoundError):  # the working directory is gone
            sys_path.append(os.path.abspath(entry))
    return {
        "sys_path": sys_path,
        "prefix": str(path),
        "earlier": earlier and str(earlier),
        "channels": channels_of(recipe),
        "priority": one_of(priority.lower(), CHANNEL_PRIORITIES, "CONDA_CHANNEL_PRIORITY"),
        "strategy": settings.get("strategy", "highest"),
        "cutoff": cutoff(str(settings["exclude_newer"])).isoformat() if "exclude_newer" in settings else None,
        "virtual_packages": settings.get("virtual_packages", {}),
        "python": f"python {python_range(recipe)}",
        "whole": [*map(_spec, whole)],
        "alone": [*map(_spec, alone)],
        "constraints": [*map(_spec, constraints)],
        "solved_with": [*map(_spec, _texts(recipe, "conda_solved_with"))],
    }


def _texts(recipe: Recipe, key: str) -> list[str]:
    return [table["name"] for table in entries.tables_here(recipe.get(key, []))]


def _spec(text: str) -> tuple[str | None, str | None, str, str]:
    """An entry's channel and subdir, if it names them, its package, and its constraint."""
    channel, name, constraint = entries.conda_parts(text)
    if field := re.search(r"""\bchannel\s*=\s*["']?([^"',\]]+)["']?,?""", constraint):
        channel, constraint = (
            field[1],
            re.sub(r",?\s*\]", "]", constraint.replace(field[0], "")).replace("[]", ""),
        )
    channel, subdir = _channel(channel) if channel else (None, None)
    return channel, subdir, name, constraint


def _channel(text: str) -> tuple[str, str | None]:
    """A channel with its variables filled in, and the subdir that it ends with."""
    text = without_masks(entries.expanded(text, "channels", bare=True))
    match = re.fullmatch(
        r"(.+)/(noarch|(?:linux|osx|win)-(?:32|64|a(?:arch|rm)\w+|ppc64\w*|s390x|riscv\d+))/?", text
    )
    return entries.channel(match[1] if match else text, "channels", Path()), match[2] if match else None


def _with_whole_paths(pixi_lock: str, base: Path) -> str:
    """The text of a pixi.lock in which no conda package is named by a relative path."""
    relative = re.compile(r"(?m)^(\s*- conda: )(?![\w+.-]+:|/)(\S.*\.(?:conda|tar\.bz2))\s*$")
    return relative.sub(lambda match: match[1] + entries.absolute(match[2], base).as_uri(), pixi_lock)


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
    for channel, _, name, constraint in map(_spec, _texts(recipe, "conda")):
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

"""What a build depends on beside its recipe: files of local packages, and variables in addresses."""

from __future__ import annotations

import contextlib
import hashlib
import json
import re
from pathlib import Path

from ..errors import ProvisionError
from ..recipes import entries
from ..recipes.recipe import Recipe
from ..secrets import hide
from .store import Record, closed_to_us

_PROJECT_FILES = ("pyproject.toml", "setup.cfg", "setup.py")


def digests(recipe: Recipe) -> Record:
    """What to keep in the record of a new build."""
    local = [Path(each["path"]) for each in recipe.get("local", [])]
    return {"sources": _sources(local), "expansions": _expansions(recipe) | _other_files(recipe, local)}


def have_changed(record: Record, folder: Path) -> bool:
    """A finished build needs its `local` packages. Of its other inputs, only those that are there count."""
    try:
        now = digests(record["recipe"])
    except PermissionError as error:
        raise closed_to_us(Path(error.filename), folder) from error
    before = record.get("expansions", {})
    return bool(record["sources"] != now["sources"]) or any(
        before.get(key, digest) != digest for key, digest in now["expansions"].items()
    )


def _sources(packages: list[Path]) -> dict[str, str]:
    """A digest of each file that decides what these local packages are and need."""
    found = {}
    for path in packages:
        for file in filter(Path.is_file, (path / name for name in _PROJECT_FILES)):
            found[str(file)] = hashlib.sha256(file.read_bytes()).hexdigest()
        if path.is_file():  # a wheel can be too large to read at every start
            found[str(path)] = f"{path.stat().st_size}:{path.stat().st_mtime_ns}"
    return found


def _other_files(recipe: Recipe, local: list[Path]) -> dict[str, str]:
    """The same for packages named by a `file:` address, and for the lists behind dynamic dependencies."""
    texts = map(entries.text_of, recipe.get("pip", []) + recipe.get("overrides", []))
    addresses = filter(None, (re.match(r"(?:[^@;-][^@;]*@ *)?(file:[^\s#]+)", text) for text in texts))
    named = [Path(entries.path_of(match[1])) for match in addresses]
    found: dict[str, str] = {}
    for path in local + named:
        with contextlib.suppress(OSError):
            found |= _sources([path] if path in named else [])
            for file in filter(Path.is_file, (path / name for name in _PROJECT_FILES)):
                names = re.findall(r"[\w./-]*(?:req|dep)[\w./-]*\.(?:txt|in)\b", file.read_text("latin-1"))
                for listed in filter(Path.is_file, (path / name for name in names)):
                    found[str(listed)] = hashlib.sha256(listed.read_bytes()).hexdigest()
    return found


def _expansions(recipe: Recipe) -> dict[str, str]:
    """A digest of what each address with a variable stands for today, less its secrets."""
    listed = [recipe.get(key) for key in ("channels", "conda", "pip", "overrides")]
    found = {}
    for text in re.findall(r'[^\s"]*\$[^\s"]+', json.dumps(listed)):
        with contextlib.suppress(ProvisionError):  # a finished build does not need its variables
            if (value := entries.expanded(text, "", bare=True)) != text:
                found[hide(text)] = hashlib.sha256(hide(value).encode()).hexdigest()
    return found

"""The Python installation that a build runs on, which its owner may upgrade or remove at any time.

A record keeps the size and time of its files. Only when those have changed is the interpreter started,
to ask what it has become. A new patch release can use the build's packages, and another minor one cannot.
"""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path

from ..prefix import Prefix
from ..recipes.recipe import python_range
from ..tools import interpreters
from .store import Record


def program(prefix: Prefix) -> Path:
    """The file that really runs."""
    if sys.platform == "win32" and prefix.is_venv:  # there python.exe is a launcher, not a link
        for line in (prefix.path / "pyvenv.cfg").read_text("utf-8", "replace").splitlines():
            key, _, home = line.partition("=")
            if key.strip() == "home":
                return Path(home.strip(), "python.exe")
    return Path(os.path.realpath(prefix.python))


def stamp(prefix: Prefix, version: str) -> list[object]:
    """What changes if the program or its standard library is replaced."""
    real = program(prefix)
    status = real.stat()
    return [str(real), status.st_size, int(status.st_mtime), _has_library(real, version)]


def is_renamed(prefix: Prefix, record: Record) -> bool:
    """Whether the program's very name shows another minor version."""
    named = re.match(r"python(3\.\d+)", program(prefix).name)
    return named is not None and named[1] != _minor(record["resolved"]["python"])


def version_today(prefix: Prefix, record: Record) -> str | None:
    """The version that the build runs on now, or None if that no longer suits it."""
    before: str = record["resolved"]["python"]
    if is_unchanged(prefix, record):
        return before
    now = interpreters.version_of(prefix.python, must_be_ordinary=not prefix.is_conda)
    if now is None or _minor(now) != _minor(before) or now not in python_range(record["recipe"]):
        return None
    return now


def is_unchanged(prefix: Prefix, record: Record) -> bool:
    version = record["resolved"]["python"]
    if "base" in record:
        return bool(record["base"] == stamp(prefix, version))
    # An older record has no stamp. Its Python is the same if it is older than the build, and looks right.
    real, made = program(prefix), os.lstat(prefix.path.parent / "record.json").st_mtime
    return real.stat().st_mtime <= made and _has_library(real, version)


def _has_library(real: Path, version: str) -> bool:
    inside = f"python{_minor(version)}"
    places = (
        ["Lib"]
        if sys.platform == "win32"
        else [f"../{lib}/{inside}{t}" for lib in ("lib", "lib64") for t in ("", "t")]
    )
    return any(os.path.isfile(real.parent / place / "os.py") for place in places)


def _minor(version: str) -> str:
    return version.rpartition(".")[0]

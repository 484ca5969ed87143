"""Sort the entries of the host's `sys.path`: which hold installed packages, and which are the user's own?

Python keeps no record of what a program has added. So that is what remains after taking away Python's own
folders, the installed packages, and what `PYTHONPATH`, the `.pth` files and the script's place account for.
"""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterable
from typing import NamedTuple

OURS = ("wetlands_transfer", "wetlands_runtime", "cloudpickle")
_SITE_NAMES = ("site-packages", "dist-packages")
_STANDARD_LIBRARY = os.path.dirname(os.path.realpath(os.__file__))


def _variable() -> list[str]:
    return [] if sys.flags.ignore_environment else os.environ.get("PYTHONPATH", "").split(os.pathsep)


def _real(paths: Iterable[str]) -> list[str]:
    """A relative path has no real one if the working directory has been deleted."""
    found = []
    for path in paths:
        with contextlib.suppress(OSError, ValueError):
            found.append(os.path.realpath(path))
    return found


_first_directory = _real(["."])
_first_variable = _real(filter(None, _variable()))


class SearchPath(NamedTuple):
    """The host's `sys.path`, as real paths in its order.

    Attributes:
        sites: Where packages are installed.
        linked: What `.pth` files have added, which is how most editable packages are installed.
        added: The user's folders that the program has added.
        own: Those, and the folder of the script or notebook.
    """

    entries: list[str]
    sites: list[str]
    linked: list[str]
    added: list[str]
    own: list[str]


def read(entries: Iterable[str]) -> SearchPath:
    written = list(entries)
    real = _real(written)
    sites = [
        folder for folder in dict.fromkeys(real) if site_above(folder) == folder or _has_metadata(folder)
    ]
    linked = [folder for site in sites for folder in _linked_from(site, written) if folder in real]
    start = _start(written)
    sites = [site for site in sites if site_above(site) or site not in start]
    remaining = [
        folder for folder in real if not (folder in sites or site_above(folder) or is_pythons(folder))
    ]
    added = list(remaining)
    # An entry that is there twice has been added by the program too.
    for folder in (*start, *{*linked, *_first_variable}):
        if folder in added:
            added.remove(folder)
    own = [folder for folder in dict.fromkeys(remaining) if folder in added or folder in start]
    return SearchPath(real, sites, linked, [folder for folder in own if folder in added], own)


def site_above(path: str) -> str | None:
    """The folder of installed packages that the path is or lies in. A frozen program's files count as one."""
    parts = path.split(os.sep)
    for count in range(len(parts), 0, -1):
        if parts[count - 1] in _SITE_NAMES:
            return os.sep.join(parts[:count])
    bundle = getattr(sys, "_MEIPASS", None)
    return next((each for each in _real([bundle] if bundle else []) if is_inside(path, each)), None)


def is_inside(path: str, folder: str) -> bool:
    return os.path.join(path, "").startswith(os.path.join(folder, ""))


def is_pythons(path: str) -> bool:
    """Whether a real path is part of Python itself."""
    if is_inside(path, _STANDARD_LIBRARY):
        return site_above(path) is None
    home = [sys.base_prefix, os.path.join(sys.base_prefix, "DLLs"), os.path.dirname(sys.executable or os.sep)]
    home += [sys.prefix] * (sys.platform == "win32")
    name = os.path.basename(path)
    is_archive = name.startswith("python") and name.endswith(".zip")
    return is_archive or name == "lib-dynload" or path in _real(home)


def listing(folder: str) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except OSError:
        return []


def text_of(*parts: str) -> str:
    try:
        with open(os.path.join(*parts), encoding="utf-8", errors="replace") as file:
            return file.read()
    except OSError:
        return ""


def _has_metadata(folder: str) -> bool:
    """As a folder has that `pip install --target` has filled."""
    return any(name.endswith(".dist-info") for name in listing(folder))


def _linked_from(site: str, entries: list[str]) -> list[str]:
    found = []
    for name in listing(site):
        for line in text_of(site, name).splitlines() if name.endswith(".pth") else ():
            if line.startswith(("import ", "import\t")):
                found += [entry for entry in entries if entry and repr(entry)[1:-1] in line]
            elif line.strip() and not line.startswith("#"):
                found.append(os.path.join(site, line.rstrip()))
    return _real(found)


def _start(entries: list[str]) -> list[str]:
    """The folder that Python itself, or a notebook's kernel, has put on the path for the program."""
    main = getattr(sys.modules.get("__main__"), "__dict__", {})
    is_module = getattr(main.get("__spec__"), "name", "__main__") != "__main__"  # python -m
    is_script = not is_module and os.path.isfile(str(main.get("__file__")))
    if "" in entries and not is_script:
        return _real(["."])
    if sys.flags.isolated or getattr(sys.flags, "safe_path", False) or not (is_module or is_script):
        return []
    return _first_directory if is_module else [os.path.dirname(path) for path in _real([main["__file__"]])]

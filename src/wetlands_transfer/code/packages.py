"""Lend a worker, for good, the top-level package of the host's that a strategy is in.

- The worker's own copy of a package always wins, and nothing that lies beside a lent one is visible.
- On this machine the package is read where it is. To another, its Python files are sent.
"""

from __future__ import annotations

import importlib.machinery
import importlib.util
import os
import sys
from types import ModuleType
from typing import Any, NamedTuple

from ..errors import TransferError
from ..text import without_suffix
from . import folders

_MAX_SENT_BYTES = 8 << 20

_aside: dict[tuple[str, str | None], dict[str, ModuleType]] = {}


class Package(NamedTuple):
    """A top-level package, as a place on disk or as its files."""

    name: str
    origin: str | None  # None for a namespace package
    folders: tuple[str, ...] | None  # None for a single module
    files: dict[str, tuple[str, bytes]] | None = None  # path and source by module, for another machine


def locate(name: str) -> Package | None:
    """Find a top-level package without running it."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    paths = spec.submodule_search_locations
    return Package(name, spec.origin if spec.has_location else None, None if paths is None else tuple(paths))


def with_files(package: Package) -> Package:
    """The package for a receiver that cannot read our disk."""
    paths = {package.name: package.origin or ""}
    for root in package.folders or ():
        for folder, children, names in os.walk(root):
            children[:] = [child for child in children if child.isidentifier() and child != "__pycache__"]
            prefix = ".".join([package.name, *folder[len(root) :].split(os.sep)[1:]])
            paths.setdefault(prefix, "")
            for name in names:
                if name.endswith(".py"):
                    paths[without_suffix(f"{prefix}.{name[:-3]}", ".__init__")] = os.path.join(folder, name)
    if sum(os.path.getsize(path) for path in paths.values() if path) > _MAX_SENT_BYTES:
        raise TransferError(f"its package, {package.name}, is too large to send. Install it there.")
    files = {}
    for module, path in paths.items():
        if path:
            with open(path, "rb") as file:
                files[module] = (path, file.read())
        else:  # a folder without __init__.py
            files[module] = (os.path.join(module, "__init__.py"), b"")
    return package._replace(files=files)


def lend(package: Package) -> None:
    """Make a package importable here, unless one of that name already is."""
    _lender.packages[package.name] = package
    folders.bring_back(_aside.pop((package.name, package.origin), {}))
    if _lender not in sys.meta_path:
        sys.meta_path.append(_lender)


def take_back() -> None:
    """Undo every `lend`. The modules wait, in case the same package is lent again."""
    for package in list(_lender.packages.values()):
        if is_lent(package.name):
            _aside[package.name, package.origin] = folders.take_out([package.name])
    _lender.packages.clear()


def is_lent(name: str) -> bool:
    """Whether this process has a top-level package only because it has been lent for good."""
    return name in _lender.packages and importlib.machinery.PathFinder.find_spec(name) is None


class _Lender:
    """The last finder that `import` asks, and the loader of the files that were sent."""

    def __init__(self) -> None:
        self.packages: dict[str, Package] = {}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        package = self.packages.get(name.partition(".")[0])
        if package is None:
            return None
        if package.files is not None:
            if name not in package.files:
                return None
            origin = package.files[name][0]
            is_package = os.path.basename(origin) == "__init__.py"
            return importlib.machinery.ModuleSpec(name, self, origin=origin, is_package=is_package)  # type: ignore[arg-type]
        if name != package.name:
            return None  # the package's __path__ leads to its modules
        paths = None if package.folders is None else list(package.folders)
        if package.origin is not None:
            return importlib.util.spec_from_file_location(
                name, package.origin, submodule_search_locations=paths
            )
        spec = importlib.machinery.ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = paths
        return spec

    def create_module(self, spec: Any) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        origin, source = (self.packages[module.__name__.partition(".")[0]].files or {})[module.__name__]
        exec(compile(source, origin, "exec", dont_inherit=True), vars(module))


_lender = _Lender()

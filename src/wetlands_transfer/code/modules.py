"""Load a user's module from its file.

- A module gets the name that `import` would give it, so that its classes can be pickled, and its folder
  joins the end of `sys.path`: neighbours can be imported, but never shadow an installed package.
- Two folders may each have a `utils.py`. Before code from one runs, modules of the other that share a
  name with its own step out of `sys.modules`, and they come back when it is their turn.
"""

from __future__ import annotations

import importlib
import importlib.machinery
import importlib.util
import os
import sys
import threading
import zlib
from types import ModuleType

from ..text import without_suffix

_lock = threading.RLock()
_by_file: dict[str, tuple[str, ModuleType]] = {}  # with its folder
_aside: dict[str, dict[str, ModuleType]] = {}  # for every folder so far, its modules that have stepped out
_checksums: dict[str, int] = {}  # of each file, as it was when it ran
_active = ""


def load_file(path: str, known_as: str | None = None) -> ModuleType:
    """Return the module at an absolute path, running it the first time.

    `known_as` is its name in another process, which reveals packages that have no `__init__.py`.
    """
    known = _by_file.get(path)
    if known is not None and known[0] == _active:
        return known[1]
    with _lock:
        if path in _by_file:
            folder, module = _by_file[path]
            enter(folder)
            return module
        real = os.path.realpath(path)
        if os.path.isdir(real):
            real = os.path.join(real, "__init__.py")
        if not os.path.isfile(real):
            raise FileNotFoundError(f"There is no file {real}. Check the path of the module.")
        if real not in _by_file:
            folder, name = import_name(real, known_as)
            _checksums[real] = checksum_of(real)
            importlib.invalidate_caches()  # the file may be newer than Python's listing of its folder
            if known_as is None and "." in name:  # named by its path, so it may also be meant as a script
                enter(os.path.dirname(real))
                if not _can_import(name.rpartition(".")[0], folder):
                    folder, name = os.path.split(os.path.splitext(real)[0])
            enter(folder)
            # A module of a package cannot run apart from it: if that is installed here, this is the one.
            by_name = _leads_into(name, folder) or (known_as is not None and _is_installed_package(name))
            module = importlib.import_module(name) if by_name else _load_apart(real)
            _by_file[real] = (folder, module)
        _by_file[path] = _by_file[real]
        return load_file(path)


def loaded_from(path: str) -> ModuleType | None:
    """The module that `load_file` has given for a real path, if it has been asked."""
    return _by_file.get(path, (None, None))[1]


def checksum_of(path: str) -> int:
    with open(path, "rb") as file:
        return zlib.crc32(file.read())


def refresh(module: ModuleType, path: str, checksum: int) -> None:
    """Run a module's file again if the sender runs another version of it, as it does after a reload."""
    with _lock:
        if _checksums.setdefault(path, checksum) != checksum:
            with open(path, "rb") as file:
                source = file.read()
            # Not importlib.reload, which trusts a cached file that has the same size and second.
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
            _checksums[path] = zlib.crc32(source)


def enter(folder: str) -> None:
    """Make `folder` the one whose modules win over those of other users' folders."""
    global _active
    with _lock:
        if folder == _active:
            return
        _active = folder
        returning = _aside.setdefault(folder, {})
        others = [other for other in _aside if other != folder]
        if others:
            for name in {entry.partition(".")[0] for entry in os.listdir(folder)}:
                home = _folder_of(sys.modules.get(name))
                if home in others and importlib.machinery.PathFinder.find_spec(name, [folder]):
                    for key in [key for key in sys.modules if key.partition(".")[0] == name]:
                        _aside[home][key] = sys.modules.pop(key)
        sys.modules.update(returning)
        returning.clear()
        if folder not in _installed:
            if folder in sys.path:
                sys.path.remove(folder)
            later = [
                sys.path.index(other) for other in others if other in sys.path and other not in _installed
            ]
            sys.path.insert(min(later, default=len(sys.path)), folder)


_installed = frozenset(os.path.realpath(entry) for entry in sys.path if entry)


def import_name(path: str, known_as: str | None = None) -> tuple[str, str]:
    """The folder to import the file from, and its dotted name there."""
    folder, name = os.path.split(os.path.splitext(path)[0])
    while os.path.basename(folder).isidentifier():
        longer = f"{os.path.basename(folder)}.{name}"
        is_known = f".{known_as}".endswith(f".{without_suffix(longer, '.__init__')}")
        if not is_known and not os.path.isfile(os.path.join(folder, "__init__.py")):
            break
        folder, name = os.path.dirname(folder), longer
    return folder, without_suffix(name, ".__init__")


def _is_installed_package(name: str) -> bool:
    top, dot, _ = name.partition(".")
    spec = importlib.util.find_spec(top) if dot and top not in sys.modules else None
    return bool(dot) and (
        hasattr(sys.modules.get(top), "__path__") or bool(spec and spec.submodule_search_locations)
    )


def _can_import(package: str, folder: str) -> bool:
    """A package's `__init__` often imports what only the host has, while the file itself does not."""
    enter(folder)
    try:
        return _leads_into(package, folder) and bool(importlib.import_module(package))
    except ImportError:
        return False


def _leads_into(name: str, folder: str) -> bool:
    """Whether importing `name` reaches the user's file, rather than an installed module or nothing."""
    top = name.partition(".")[0]
    if top in sys.modules:
        return _folder_of(sys.modules[top]) == folder
    spec = importlib.util.find_spec(top) if top else None
    return spec is not None and _folder_of(spec, "origin") == folder


def _folder_of(module: object, attribute: str = "__file__") -> str | None:
    """The entry of `sys.path` that a top-level module came from."""
    file = getattr(module, attribute, None)
    if not isinstance(file, str):
        return None
    folder, name = os.path.split(os.path.realpath(file))
    return os.path.dirname(folder) if name == "__init__.py" else folder


def _load_apart(path: str) -> ModuleType:
    """Load a file whose name is taken or cannot be imported, under a name of its own."""
    name = f"_wetlands_{zlib.crc32(os.fsencode(path)):08x}"
    loader = importlib.machinery.SourceFileLoader(name, path)
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module

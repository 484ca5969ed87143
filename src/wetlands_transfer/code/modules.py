"""Load a user's module from its file.

A module gets the name that `import` would give it, so that its classes can be pickled. If that name is taken,
it gets one that is made from its path, by which the process's children can find it too.
"""

from __future__ import annotations

import contextlib
import importlib
import importlib.machinery
import importlib.util
import os
import re
import sys
import zlib
from types import ModuleType

from ..notices import warn_once
from ..text import without_suffix
from . import folders
from .folders import enter, folder_of

_APART = "_wetlands_"
_IMPORT = re.compile(rb"^[ \t]*(?:from|import)[ \t]+([A-Za-z_]\w*)", re.MULTILINE)

_by_file: dict[str, tuple[str, ModuleType]] = {}  # with its folder
_checksums: dict[str, int] = {}  # of each file, as it was when it ran


def load_file(path: str, known_as: str | None = None) -> ModuleType:
    """Return the module at an absolute path, running it the first time.

    `known_as` is its name in another process, which reveals packages that have no `__init__.py`.
    """
    known = _by_file.get(path)
    if known is not None and known[0] == folders.active:
        return known[1]
    with folders.lock:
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
            _drop_doubtful_cache(real)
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
            _warn_of_lost_neighbours(real, module)
        _by_file[path] = _by_file[real]
        return load_file(path)


def loaded_from(path: str) -> ModuleType | None:
    """The module that `load_file` has given for a real path, if it has been asked."""
    return _by_file.get(path, (None, None))[1]


def checksum_when_run(path: str) -> int | None:
    return _checksums.get(path)


def checksum_of(path: str) -> int:
    with open(path, "rb") as file:
        return zlib.crc32(file.read())


def refresh(module: ModuleType, path: str, checksum: int) -> None:
    """Run a module's file again if the sender runs another version of it, as it does after a reload."""
    with folders.lock:
        if _checksums.setdefault(path, checksum) != checksum:
            with open(path, "rb") as file:
                source = file.read()
            # Not importlib.reload, which trusts a cached file that has the same size and second.
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
            _checksums[path] = zlib.crc32(source)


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
        return folder_of(sys.modules[top]) == folder
    spec = importlib.util.find_spec(top) if top else None
    return spec is not None and folder_of(spec, "origin") == folder


def _drop_doubtful_cache(path: str) -> None:
    """Python trusts compiled code for any text that has the same size, and the same second as its time."""
    with contextlib.suppress(OSError, NotImplementedError):
        cache = importlib.util.cache_from_source(path)
        # On Windows, st_ctime says when a file was made, and not when it last changed.
        if sys.platform == "win32" or os.stat(cache).st_mtime_ns <= os.stat(path).st_ctime_ns:
            os.remove(cache)


def _warn_of_lost_neighbours(path: str, module: ModuleType) -> None:
    with open(path, "rb") as file:
        imported = {name.decode() for name in _IMPORT.findall(file.read())}
    for name in imported - {os.path.basename(path)[:-3], module.__name__.partition(".")[0]}:
        hint = None if "." in module.__name__ else folders.hint_for(name)
        if hint is not None:
            warn_once(hint, f"In {path}, {hint}")


def _name_apart(path: str) -> str:
    return f"{_APART}{zlib.crc32(os.fsencode(path)):08x}"


def _spec_apart(path: str) -> importlib.machinery.ModuleSpec:
    name = _name_apart(path)
    loader = importlib.machinery.SourceFileLoader(name, path)
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec is not None
    return spec


def find_apart(name: str) -> importlib.machinery.ModuleSpec | None:
    """For a child of `multiprocessing`, which has its parent's `sys.path`: the file that has this name."""
    for folder in filter(os.path.isdir, reversed(sys.path)):
        for entry in os.listdir(folder):
            if _name_apart(os.path.join(folder, entry)) == name:
                return _spec_apart(os.path.join(folder, entry))
    return None


def _load_apart(path: str) -> ModuleType:
    """Load a file whose name is taken or cannot be imported, under a name of its own."""
    spec = _spec_apart(path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        assert spec.loader is not None
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[spec.name]
        raise
    return module

"""Load a user's module from its file.

A module gets the name that `import` would give it, so that its classes can be pickled. If that name is taken,
it or its package gets one that is made from its path, by which the process's children can find it too.
"""

from __future__ import annotations

import importlib
import importlib.machinery
import importlib.util
import os
import re
import sys
import zlib
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from ..notices import warn_once
from ..text import without_suffix
from . import folders, loans
from .file_versions import checksum_of, drop_doubtful_cache, source_file
from .search_path import is_inside, site_above

if TYPE_CHECKING:
    from .loan import Loan

_IMPORT = re.compile(rb"^[ \t]*(?:from|import)[ \t]+([A-Za-z_]\w*)", re.MULTILINE)


class _Import(NamedTuple):
    """What makes a file importable, and under which name. If that is empty, the file is loaded apart."""

    name: str
    folder: str
    loan: Loan | None

    def follow(self) -> None:
        if self.folder:
            folders.enter(self.folder)
        if self.loan is not None:
            self.loan.open(self.name)


# By a file's path, and by whether that very file is wanted even if this process has its own copy.
_expected: dict[tuple[str, bool], _Import] = {}
_loaded: dict[tuple[str, bool], tuple[_Import, ModuleType]] = {}
_followed_at: dict[tuple[str, bool], int] = {}  # `folders.changes`
_by_file: dict[str, ModuleType] = {}
_checksums: dict[str, int] = {}  # of each file, as it was when it ran
_named: set[str] = set()  # the files that have been asked for, with their links unresolved


def load_file(path: str, known_as: str | None = None) -> ModuleType:
    """Return the module at an absolute path, running it the first time.

    `known_as` is its name in another process, which reveals packages that have no `__init__.py`.
    """
    key = (path, known_as is None)
    if _followed_at.get(key) != folders.changes:
        with folders.lock:
            if key not in _loaded:
                _loaded[key] = _load(path, known_as)
            _loaded[key][0].follow()
            _followed_at[key] = folders.changes
    return _loaded[key][1]


def expect(
    file: str,
    name: str,
    folder: str,
    places: dict[str, str],
    metadata: Sequence[str],
    refused: Sequence[str],
    *,
    by_path: bool,
) -> None:
    """Make a module importable that the running call is about to load, by its path or by its name."""
    route = _lent_route(file) or _route(file, name, folder, places, metadata, by_path)
    _expected[os.path.realpath(file), by_path] = route
    if route.loan is not None:
        route.loan.open(route.name, refused)


def _load(path: str, known_as: str | None) -> tuple[_Import, ModuleType]:
    file = os.path.join(path, "__init__.py") if os.path.isdir(path) else path
    real, by_path = os.path.realpath(file), known_as is None
    _named.add(file)
    if not os.path.isfile(real):
        raise FileNotFoundError(f"There is no file {real}. Check the path of the module.")
    if (real, by_path) in _loaded:
        return _loaded[real, by_path]
    if real not in _by_file:
        _checksums[real] = checksum_of(real)
        drop_doubtful_cache(real)
    importlib.invalidate_caches()  # the file may be newer than Python's listing of its folder
    route = _expected.get((real, by_path)) or _lent_route(real) or _unexpected_route(real, known_as)
    route.follow()
    module = importlib.import_module(route.name) if route.name else _load_apart(real)
    _by_file[real], _loaded[real, by_path] = module, (route, module)
    _warn_of_lost_neighbours(real, module)
    return route, module


def _lent_route(path: str) -> _Import | None:
    lent = loans.lending(path)
    return lent and _Import(lent[1], "", lent[0])


def _unexpected_route(path: str, known_as: str | None) -> _Import:
    """For a file that the host has said nothing of, such as that of a function among the arguments."""
    folder, name = import_name(path, known_as)
    if known_as is None and "." in name:  # named by its path, so it may also be meant as a script
        folders.include([os.path.dirname(path)])
    if site_above(folder) == folder:
        top = name.partition(".")[0]
        place = path if path == os.path.join(folder, f"{top}.py") else os.path.join(folder, top)
        return _route(path, name, "", {top: place}, (), known_as is None)
    folders.enter(folder)
    return _route(path, name, folder, {}, (), known_as is None)


def _route(
    file: str, name: str, folder: str, places: dict[str, str], metadata: Sequence[str], by_path: bool
) -> _Import:
    """The file is in `folder`, which is shown, or else in the first of the `places`, which may be lent."""
    top = name.partition(".")[0]
    is_in_package = "." in name or os.path.basename(file) == "__init__.py"
    unit, place = next(iter(places.items()), (top, os.path.join(folder, top) if is_in_package else file))
    own = _place_of(unit, place)
    if own is None and places and top.isidentifier():
        lacking = {each: where for each, where in places.items() if _place_of(each, where) is None}
        return _Import(name, "", loans.loan_for(top, lacking, metadata))
    is_same = own is not None and os.path.realpath(own) == os.path.realpath(place)
    # A module of a package cannot run apart from it: if that is installed here, this is the one.
    if is_same or (own is not None and not by_path and (places or (is_in_package and os.path.isdir(own)))):
        is_shown = is_same and bool(folder) and folder not in folders.installed
        is_trusted = not by_path and not (is_same and folder)
        if not is_in_package and not (is_shown and metadata):
            return _Import(name, folder, None)
        loan = loans.loan_for(top, {}, metadata if is_shown else (), origin=str(own), is_trusted=is_trusted)
        return _Import(name, folder, loan)
    if not is_in_package or not os.path.isdir(place):
        return _Import("", folder, None)
    apart = _name_apart(place)
    return _Import(apart + name[len(unit) :], folder, loans.loan_for(apart, {apart: place}))


def _place_of(name: str, wanted: str) -> str | None:
    """The file or folder that importing a name leads to. Of a namespace's, `wanted` is preferred."""
    from .packages import is_lent

    if is_lent(name.partition(".")[0]):
        return None
    if name in sys.modules:
        names = getattr(sys.modules[name], "__dict__", {})
        file, portions = names.get("__file__"), list(names.get("__path__") or ())
    else:
        spec = loans.own_spec(name) if name else None
        if spec is None:
            return None
        file, portions = spec.origin, list(spec.submodule_search_locations or ())
    if not portions:
        return str(file or name)
    if os.path.realpath(wanted) in map(os.path.realpath, portions):
        return wanted
    # A mere folder of that name, such as a project's repository, is no copy of a package.
    is_mere_folder = file in (None, "namespace") and os.path.isfile(os.path.join(wanted, "__init__.py"))
    return None if is_mere_folder else str(portions[0])


def loaded_from(path: str) -> ModuleType | None:
    """The module that `load_file` has given for a real path, if it has been asked."""
    return _by_file.get(path)


def links_to(real: str) -> set[str]:
    """The paths that lead to a real one by way of a file that `load_file` was asked for, or of its folder."""
    named = [*_named]
    for folder in {os.path.dirname(file) for file in named}:
        if is_inside(real, target := os.path.realpath(folder)):
            named.append(os.path.join(folder, os.path.relpath(real, target)))
    return {path for path in named if os.path.realpath(path) == real}


def checksum_when_run(path: str) -> int | None:
    return _checksums.get(path)


def refresh(module: ModuleType, path: str, checksum: int) -> None:
    """Run a module's file again if the sender runs another version of it, as it does after a reload."""
    with folders.lock:
        if _checksums.setdefault(path, checksum) != checksum:
            source = source_file(path).read()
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


def _warn_of_lost_neighbours(path: str, module: ModuleType) -> None:
    from . import hints

    with open(path, "rb") as file:
        imported = {name.decode() for name in _IMPORT.findall(file.read())}
    for name in imported - {os.path.basename(path)[:-3], module.__name__.partition(".")[0]}:
        hint = None if "." in module.__name__ else hints.for_neighbour(name)
        if hint is not None:
            warn_once(hint, f"In {path}, {hint}")


def _name_apart(path: str) -> str:
    return f"{folders.APART}{zlib.crc32(os.fsencode(path)):08x}"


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
    if spec.name in sys.modules:
        return sys.modules[spec.name]
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        assert spec.loader is not None
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[spec.name]
        raise
    return module

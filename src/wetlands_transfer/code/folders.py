"""The folders of the user's that a process can import from. In a worker, each call has its own.

- They join the end of `sys.path`: neighbours can be imported, but never shadow an installed package.
- When a folder is no longer shown, its modules step out of `sys.modules`. So do those that lose to a namesake
  in an earlier folder, as when two projects each have a `utils.py`. They come back when it is their turn.
- Folders that a project's own code adds to `sys.path` come and go with it, and so do their modules.
"""

from __future__ import annotations

import functools
import importlib.machinery
import os
import sys
from collections.abc import Collection, Sequence
from types import ModuleType
from typing import Any

from ..system import locks
from ..system.imports import ForEachSetOfModules
from .search_path import is_inside, listing, site_above

APART = "_wetlands_"  # starts the name of a module whose own name is taken

lock = locks.RLock()
installed = frozenset(os.path.realpath(entry) for entry in sys.path if entry)
_SUFFIXES = tuple(importlib.machinery.all_suffixes())


class _Project:
    """The modules and paths of one folder that are put aside while it is not its turn."""

    def __init__(self) -> None:
        self.modules: dict[str, dict[str, ModuleType]] = {}  # by top-level name
        self.added: list[tuple[int, str]] = []  # entries of sys.path, with their positions
        self.added_modules: dict[str, ModuleType] = {}


_projects: dict[str, _Project] = {}
_environments: set[str] = set()  # names of modules that came from the `installed` folders
_given: list[str] = []  # the folders that the call began with
_keeps_order = False  # whether those stay in their order when one of them is entered
_rivals: list[str] = []  # shown, but kept off sys.path
_path_at_entry: list[str] = []
shown: list[str] = []  # the first wins
on_path: list[str] = []  # the entries of sys.path that are ours
stand_ins: set[str] = set()  # those that belong to a loan
borrowed: dict[str, str] = {}  # the top-level names that `loans` looks after, with their places
active = ""  # the folder whose code runs
entered: set[str] = set()  # all that have been asked for, since `scopes` last emptied this
in_worker = False
changes = 0  # grows whenever an import may get another module than before


def note_change() -> None:
    global changes
    changes += 1


def begin(folders: Sequence[str], home: str, *, keeps_order: bool) -> None:
    """Show these folders and no others. `home` is the one of them that the called code is from, if any."""
    global _keeps_order, in_worker
    with lock:
        _given[:], _keeps_order, in_worker = folders, keeps_order, True
        _show(list(folders), home)


def include(folders: Sequence[str]) -> None:
    """Show these folders too, after the others."""
    with lock:
        if new := [folder for folder in folders if folder not in shown]:
            _show([*shown, *new], active)


def enter(folder: str) -> None:
    """Make `folder` the one whose modules win over those of other users' folders."""
    with lock:
        entered.add(folder)
        if folder != active:
            first = _given if _keeps_order and folder in _given else [folder]
            _show(list(dict.fromkeys([*first, *shown])), folder)


def enter_beside(script: str) -> None:
    """Enter a script's folder, unless that is where all packages are installed."""
    folder = os.path.dirname(os.path.realpath(script))
    if site_above(folder) != folder:
        enter(folder)


def are_several() -> bool:
    return len(shown) + bool(borrowed) > 1


def enter_for(namespace: dict[str, Any]) -> None:
    """Enter the folder that the module with these globals was imported from, if it is a project's."""
    name = str(namespace.get("__name__"))
    if name.partition(".")[0] in borrowed:
        enter_borrowed(borrowed[name.partition(".")[0]])
    elif (folder := _root_of(name, str(namespace.get("__file__")))) in _projects:
        enter(folder)


def enter_borrowed(place: str) -> None:
    """What a lent package adds to `sys.path` comes and goes with it too, though its place is not shown."""
    with lock:
        _show(list(shown), place)


def put_aside_as(name: str) -> list[ModuleType]:
    """The modules of this name that are waiting for their turn. Objects of their classes may live on."""
    waiting = (project.modules.get(name.partition(".")[0], {}) for project in list(_projects.values()))
    return [modules[name] for modules in waiting if name in modules]


def take_out(names: Collection[str]) -> dict[str, ModuleType]:
    """Remove these modules, and those below them, from `sys.modules`."""
    prefixes = tuple(f"{name}." for name in names)
    is_known = any(name.partition(".")[0] in _environments for name in names)
    loaded = list(sys.modules) if is_known else _others_modules() if names else ()
    keys = [key for key in loaded if key in names or key.startswith(prefixes)]
    taken = {key: sys.modules.pop(key) for key in keys}
    for parent, _, child in (name.rpartition(".") for name in names):
        getattr(sys.modules.get(parent), "__dict__", {}).pop(child, None)
    return taken


def bring_back(modules: dict[str, ModuleType]) -> None:
    """Undo `take_out`, and empty `modules`."""
    sys.modules.update(modules)
    for name, module in modules.items():
        parent, _, child = name.rpartition(".")
        if parent in sys.modules and parent not in modules:
            setattr(sys.modules[parent], child, module)
    modules.clear()


@functools.lru_cache(maxsize=1024)
def _root_of(name: str, file: str) -> str:
    for _ in range(1 + name.count(".") + (os.path.basename(file) == "__init__.py")):
        file = os.path.dirname(file)
    return file and _real(file)


@functools.lru_cache(maxsize=4096)
def _real(folder: str) -> str:
    return os.path.realpath(folder)


def _show(folders: list[str], home: str) -> None:
    global active
    if (folders, home) == (shown, active):
        return
    if active:
        _put_additions_aside(active, folders)
    shown[:], active = folders, home
    note_change()
    for folder in filter(None, (*folders, home)):
        _projects.setdefault(folder, _Project())
    _arrange_path()
    _arrange_modules()
    _path_at_entry[:] = sys.path
    if home:
        bring_back(_projects[home].added_modules)
        for position, entry in _projects[home].added:
            sys.path.insert(position, entry)


def _arrange_path() -> None:
    others = [folder for folder in shown if folder != active and folder not in _given]
    # Whatever the order, a package with no __init__.py loses to its namesakes, or is merged with them.
    namespaces = [name for name in listing(active) if _is_namespace(active, name)] if others else []
    _rivals[:] = [other for other in others if any(_has(other, name) for name in namespaces)]
    sys.path[:] = [entry for entry in sys.path if entry not in on_path]
    theirs = installed if in_worker else {*installed, *map(str, sys.path)}
    on_path[:] = [folder for folder in shown if folder not in theirs and folder not in _rivals]
    sys.path += on_path


def _arrange_modules() -> None:
    """Leave in `sys.modules`, of all that came from the folders, what `import` would find now."""
    if list(_projects) == shown[:1]:
        losers = {}
    else:
        losers = {
            name: _projects[owner]
            for name, owner in _owners().items()
            if owner in _projects and owner not in installed and not _wins(owner, name)
            if name not in borrowed and not name.startswith((APART, "__"))
        }
    for key, module in take_out(losers).items():
        top = key.partition(".")[0]
        losers[top].modules.setdefault(top, {})[key] = module
    for folder in shown:
        waiting = _projects[folder].modules
        for name in [name for name in waiting if name not in sys.modules and _wins(folder, name)]:
            bring_back(waiting.pop(name))


def _others_modules() -> dict[str, ModuleType]:
    """The loaded modules, less the thousands that are known to be the environment's."""
    loaded = sys.modules.copy()
    return {name: loaded[name] for name in loaded.keys() - _environments}


@ForEachSetOfModules
def _owners() -> dict[str, str | None]:
    """The folder of each top-level name. A package that failed to import may have left modules behind."""
    loaded = _others_modules()
    owners = {name: folder_of(module) for name, module in loaded.items() if "." not in name}
    _environments.update(name for name, owner in owners.items() if owner in installed)
    for name, module in loaded.items():
        if (top := name.partition(".")[0]) in _environments:
            _environments.add(name)
        elif top not in owners:
            file = getattr(module, "__dict__", {}).get("__file__")
            owners[top] = _root_of(name, file) if isinstance(file, str) else None
    return owners


def _wins(folder: str, name: str) -> bool:
    """Whether `import name` leads to this folder, which has or once had such a module."""
    if folder not in shown:
        return False
    having = [other for other in shown if other == folder or _has(other, name)]
    having = [other for other in having if other not in _rivals] or having
    return having == [folder] or min(having, key=lambda other: _is_namespace(other, name)) == folder


def _put_additions_aside(folder: str, following: list[str]) -> None:
    """Only additions near the folder count, since libraries and their users add far ones for good."""
    project = _projects[folder]
    project.added = [
        (position, entry)
        for position, entry in enumerate(sys.path)
        if isinstance(entry, str)
        and entry not in _path_at_entry
        and entry not in stand_ins
        and is_inside(os.path.realpath(entry), os.path.dirname(folder))
        and site_above(entry) in (None, site_above(folder))
    ]
    for _, entry in project.added:
        sys.path.remove(entry)
        added = os.path.realpath(entry)
        if added not in following and added not in _projects and added not in installed:
            own = [name for name, owner in _owners().items() if owner == added]
            project.added_modules.update(take_out([name for name in own if not _has_native_code(name)]))


def _has_native_code(name: str) -> bool:
    """Such a package may not survive being imported twice."""
    members = [module for key, module in list(sys.modules.items()) if key.partition(".")[0] == name]
    loaders = (getattr(module, "__dict__", {}).get("__loader__") for module in members)
    return any(isinstance(loader, importlib.machinery.ExtensionFileLoader) for loader in loaders)


def _has(folder: str, name: str) -> bool:
    path = os.path.join(folder, name)
    return os.path.isdir(path) or any(os.path.isfile(path + suffix) for suffix in _SUFFIXES)


def _is_namespace(folder: str, name: str) -> bool:
    """Whether the name means a package with no `__init__.py` there."""
    path = os.path.join(folder, name)
    is_folder = name.isidentifier() and name != "__pycache__" and os.path.isdir(path)
    return is_folder and not any(map(os.path.isfile, (os.path.join(path, "__init__.py"), f"{path}.py")))


def folder_of(module: object, attribute: str = "__file__") -> str | None:
    """The entry of `sys.path` that a top-level module, or its spec, came from."""
    try:  # past a lazy module's own look-up, which would import it
        names = object.__getattribute__(module, "__dict__")
    except AttributeError:
        return None
    file = names.get(attribute)
    if isinstance(file, str):
        return _root_of("", file) or None
    portions = names.get("__path__", names.get("submodule_search_locations"))
    # Not by iterating, which would look along today's sys.path for them.
    first = next(iter(getattr(portions, "_path", portions) or ()), None)
    return _real(os.path.dirname(first)) if isinstance(first, str) else None

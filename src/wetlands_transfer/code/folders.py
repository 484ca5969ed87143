"""The folders of users' projects in one process. One is active at a time, and its modules win.

- A folder joins the end of `sys.path`: neighbours can be imported, but never shadow an installed package.
- Two folders may each have a `utils.py` or a `models/`. Before code from one runs, modules of the other that
  share a name with its own step out of `sys.modules`, and they come back when it is their turn.
- Folders that a project's own code adds to `sys.path` come and go with it, and so do their modules.
"""

from __future__ import annotations

import functools
import importlib.machinery
import os
import sys
from types import ModuleType
from typing import Any

from ..system import locks

lock = locks.RLock()
_installed = frozenset(os.path.realpath(entry) for entry in sys.path if entry)
_SUFFIXES = tuple(importlib.machinery.all_suffixes())


class _Project:
    """The modules and paths of one folder that are put aside while another is active."""

    def __init__(self) -> None:
        self.modules: dict[str, ModuleType] = {}
        self.added: list[tuple[int, str]] = []  # entries of sys.path, with their positions


_projects: dict[str, _Project] = {}
_path_at_entry: list[str] = []
active = ""


def enter(folder: str) -> None:
    """Make `folder` the one whose modules win over those of other users' folders."""
    global active
    with lock:
        if folder == active:
            return
        if active:
            _put_additions_aside(active, folder)
        active = folder
        project = _projects.setdefault(folder, _Project())
        others = [other for other in _projects if other != folder]
        names = _importable_names(folder) if others else {}
        for name in {*names, *(key.partition(".")[0] for key in project.modules)}:
            owner = folder_of(sys.modules.get(name))
            if owner in others:
                _put_aside(name, _projects[owner])
        sys.modules.update(project.modules)
        project.modules.clear()
        _arrange_path(folder, others, [name for name, is_namespace in names.items() if is_namespace])
        _path_at_entry[:] = sys.path
        for position, entry in project.added:
            sys.path.insert(position, entry)


def are_several() -> bool:
    return len(_projects) > 1


def enter_for(namespace: dict[str, Any]) -> None:
    """Enter the folder that the module with these globals was imported from, if it is a project's."""
    if are_several():
        folder = _root_of(str(namespace.get("__name__")), str(namespace.get("__file__")))
        if folder in _projects:
            enter(folder)


@functools.lru_cache(maxsize=1024)
def _root_of(name: str, file: str) -> str:
    path = os.path.realpath(file)
    for _ in range(1 + name.count(".") + (os.path.basename(path) == "__init__.py")):
        path = os.path.dirname(path)
    return path


def _arrange_path(folder: str, others: list[str], namespaces: list[str]) -> None:
    # Whatever the order, a package with no __init__.py loses to its namesakes, or is merged with them.
    staying = [
        other
        for other in others
        if other not in _installed and not any(_find(name, other) for name in namespaces)
    ]
    ours = {folder, *others} - _installed
    sys.path[:] = [entry for entry in sys.path if entry not in ours]
    sys.path += staying if folder in _installed else [folder, *staying]


def _put_additions_aside(folder: str, following: str) -> None:
    """Only additions near the folder count, since libraries and their users add far ones for good."""
    project, near = _projects[folder], os.path.join(os.path.dirname(folder), "")
    project.added = [
        (position, entry)
        for position, entry in enumerate(sys.path)
        if isinstance(entry, str)
        and entry not in _path_at_entry
        and os.path.realpath(entry).startswith(near)
        and "site-packages" not in entry
    ]
    for _, entry in project.added:
        sys.path.remove(entry)
        added = os.path.realpath(entry)
        if added != following and added not in _projects and added not in _installed:
            for name in _importable_names(added):
                if folder_of(sys.modules.get(name)) == added and not _has_native_code(name):
                    _put_aside(name, project)


def _members(name: str) -> list[str]:
    return [key for key in list(sys.modules) if key.partition(".")[0] == name]


def _put_aside(name: str, project: _Project) -> None:
    project.modules.update({key: sys.modules.pop(key) for key in _members(name)})


def _has_native_code(name: str) -> bool:
    """Such a package may not survive being imported twice."""
    loaders = (getattr(sys.modules[key], "__dict__", {}).get("__loader__") for key in _members(name))
    return any(isinstance(loader, importlib.machinery.ExtensionFileLoader) for loader in loaders)


def _importable_names(folder: str) -> dict[str, bool]:
    """The top-level names in a folder, each with whether it is a package with no `__init__.py`."""
    names = {}
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.name.endswith(_SUFFIXES):
                    names[entry.name.partition(".")[0]] = False
                elif entry.name.isidentifier() and entry.name != "__pycache__" and entry.is_dir():
                    names.setdefault(entry.name, not os.path.isfile(os.path.join(entry.path, "__init__.py")))
    except OSError:  # it has been deleted, or is a zip file
        pass
    return names


def _find(name: str, folder: str) -> bool:
    path = os.path.join(folder, name)
    return os.path.isdir(path) or os.path.isfile(f"{path}.py")


def folder_of(module: object, attribute: str = "__file__") -> str | None:
    """The entry of `sys.path` that a top-level module, or its spec, came from."""
    names = getattr(module, "__dict__", {})
    file = names.get(attribute)
    if not isinstance(file, str):
        portions = names.get("__path__") or names.get("submodule_search_locations") or ()
        # Not by iterating, which would look along today's sys.path for them.
        first = next(iter(getattr(portions, "_path", portions)), None)
        return os.path.dirname(os.path.realpath(first)) if isinstance(first, str) else None
    folder, name = os.path.split(os.path.realpath(file))
    return os.path.dirname(folder) if name == "__init__.py" else folder


def hint_for(name: str) -> str | None:
    """What to tell the user, if the active folder has a module of this name that `import` does not find."""
    paths = (os.path.join(active, f"{name}.py"), os.path.join(active, name, "__init__.py"))
    path = next(filter(os.path.isfile, paths), None) if active and name.isidentifier() else None
    module = sys.modules.get(name)
    if path is None or module is None or folder_of(module) == active:
        return None
    return (
        f"`import {name}` gives the standard or installed module of that name, which wins over {path}. "
        "Rename yours."
    )

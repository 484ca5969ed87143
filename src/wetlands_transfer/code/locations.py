"""Refer to a user's module by its file, and follow such a reference.

- Two processes may know one file under two names, so the file is what identifies a module.
- A reference is given only while the file still holds the code that the sender runs, unless the receiver
  follows edits.
"""

from __future__ import annotations

import functools
import importlib
import os
import sys
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

from ..errors import TransferError
from ..peer import Peer
from . import folders, loans, modules
from .search_path import OURS as OURS

MAIN = ("__main__", "__mp_main__")
BY_VALUE_MARK = "__wetlands_by_value__"  # a global of the modules that no receiver may import
PYTEST_MARK = "@pytest_ar"  # a global of the modules whose assert statements pytest has rewritten
# For a decorated definition that cannot go by value. `@env.function` would keep it from going by its file.
MOVE_TO_A_MODULE = (
    "Move the decorated definition to the top level of a module of its own, and import it from there: the "
    "worker then runs that file, and needs the decorator's package. Call env.function(f) outside that module."
)
_STANDARD_LIBRARY = os.path.dirname(os.path.realpath(os.__file__)) + os.sep

# Classes that came by value in place of their module, by its name and theirs.
adopted: dict[tuple[str, str], type] = {}
# On another machine than the host's: where the host's files are, by its paths for them.
moved: dict[str, str] = {}


class Location(NamedTuple):
    """A reference to a user's module."""

    path: str
    name: str
    checksum: int | None  # of the file, if the receiver has to run this very version of it


def module_with(definition: Any) -> ModuleType | None:
    """The module in which the definition's name leads back to it."""
    name, qualname = getattr(definition, "__module__", None) or "", getattr(definition, "__qualname__", "")
    module = sys.modules.get(name)
    if attribute(module, qualname) is definition:
        return module
    return next(
        (each for each in folders.put_aside_as(name) if attribute(each, qualname) is definition), None
    )


def attribute(module: object, qualname: str) -> Any:
    for name in qualname.split("."):
        module = getattr(module, name, None)
    return module


def users_file(module: object) -> str | None:
    """The source file of a module, unless it is part of Python, of an installed package or of us."""
    names = getattr(module, "__dict__", {})
    file = names.get("__file__")
    if not isinstance(file, str) or str(names.get("__name__")).partition(".")[0] in OURS:
        return None
    # A package that was loaded apart has a name that means nothing to others, so it goes by its file.
    is_apart = str(names.get("__name__")).startswith(folders.APART)
    return _source_file(file) if is_apart or is_users(file) else None


@functools.lru_cache(maxsize=None)
def is_users(file: str) -> bool:
    return not (os.path.realpath(file).startswith(_STANDARD_LIBRARY) or _is_in_site_packages(file))


@functools.lru_cache(maxsize=None)
def _source_file(file: str) -> str | None:
    path = os.path.realpath(file)
    return path if path.endswith(".py") and os.path.isfile(path) else None


def is_installed(module: ModuleType) -> bool:
    """Whether the module's name means the same to any receiver that has it."""
    return not (module.__name__ in MAIN or users_file(module) or _marked_by_value(module.__name__))


def is_third_party(module: ModuleType) -> bool:
    """Whether a top-level module is installed, and is no part of Python."""
    return _is_in_site_packages(top_path(module.__name__))


def is_standard(cls: type) -> bool:
    """Whether the class is one of Python's own."""
    module = sys.modules.get(str(cls.__module__).partition(".")[0])
    if module is None or module.__name__ in MAIN:
        return False
    path = top_path(module.__name__)
    return not path or (os.path.realpath(path).startswith(_STANDARD_LIBRARY) and not is_third_party(module))


def top_path(name: str) -> str:
    """The file or folder of a top-level module that has been imported, if it has one."""
    names = getattr(sys.modules.get(name), "__dict__", {})
    return str(next(iter(names.get("__path__") or ()), None) or names.get("__file__") or "")


def _is_in_site_packages(path: str) -> bool:
    # Both spellings count, since an installer may fill site-packages with links into its cache.
    parts = {*path.split(os.sep), *os.path.realpath(path).split(os.sep)}
    return bool(path and {"site-packages", "dist-packages"} & parts)


def reachable(module: ModuleType | None, peer: Peer) -> Location | None:
    """Where the peer finds a user's module, or None if it cannot, or if the module is not the user's."""
    path = users_file(module)
    if module is None or path is None or (peer.remote and peer.offer_file is None):
        return None
    # A test module is like a script: it imports pytest, and whatever else only its host has.
    if module.__name__ in MAIN or _marked_by_value(module.__name__) or PYTEST_MARK in vars(module):
        return None
    if peer.is_host:
        return Location(path, module.__name__, None)
    from .edits import checksum_if_current, checksum_to_follow

    checksum = (checksum_to_follow if peer.follows_edits else checksum_if_current)(module, path)
    if checksum is None or (peer.offer_file is not None and not peer.offer_file(path, module.__name__)):
        return None
    # An unknown receiver is not our worker, so it keeps the version that it has.
    return Location(hosts_file(module) or path, module.__name__, checksum if peer.python else None)


def modules_behind(values: Any, peer: Peer) -> list[ModuleType]:
    """The user's modules that define these classes, or the classes of these objects.

    Code that needs them sends these first. The receiver then runs their files, and so has the classes.
    """
    classes = (value if isinstance(value, type) else type(value) for value in values)
    modules = dict.fromkeys(map(module_with, classes))
    return [module for module in modules if module and reachable(module, peer)]


def _marked_by_value(name: str) -> bool:
    if BY_VALUE_MARK in getattr(sys.modules.get(name), "__dict__", ()):
        return True
    marked = cloudpickle.list_registry_pickle_by_value()
    return bool(marked) and any(f"{name}.".startswith(f"{each}.") for each in marked)


def loaded(path: str, name: str) -> ModuleType | None:
    """The module that this process has made of a file, under whatever name."""
    module, path = sys.modules.get(name), moved.get(path, path)
    if users_file(module) == path or (module is not None and name not in MAIN and _is_in_site_packages(path)):
        return module
    return modules.loaded_from(path) or next(
        (module for module in list(sys.modules.values()) if _is_from(module, path)), None
    )


def hosts_file(module: object) -> str | None:
    """A module's source file, as the host knows it."""
    file = getattr(module, "__dict__", {}).get("__file__")
    path = _source_file(file) if isinstance(file, str) else None
    return path and hosts_path(path)


def hosts_path(path: str) -> str:
    """The host's name for a real path of this process's."""
    return next((origin for origin, here in moved.items() if here == path), path)


def _is_from(module: object, path: str) -> bool:
    # The exact type, because a lazy module would import itself when asked for an attribute.
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return isinstance(file, str) and _source_file(file) == path


def load(location: tuple[Any, ...], receiver: str) -> ModuleType:
    path, name, checksum = location
    path = moved.get(path, path)
    try:
        module = loaded(path, name)
        if module is None or modules.loaded_from(path):
            module = modules.load_file(path, name)
        else:
            folders.enter_for(vars(module))
        if checksum is not None and users_file(module) == path:
            modules.refresh(module, path, checksum)
    except (Exception, SystemExit) as error:
        raise TransferError(
            f"it needs {path}, which {receiver} cannot import ({type(error).__name__}: {error}). Add what "
            "is missing to that environment, or move the code to a module that imports only what it has."
            + why_not_lent(error)
        ) from error
    return module


def why_not_lent(error: BaseException) -> str:
    """A sentence to append, if a worker lacks a package that the host has. Otherwise it is empty."""
    name = error.name if isinstance(error, ModuleNotFoundError) and folders.in_worker else None
    if not name or "." in name:
        return ""
    return (
        f" A worker borrows only the package of the called function. So if {name} is your own package, "
        "list its folder or wheel under local in the recipe, or give one of its functions to env.function."
    )


def find_function(location: tuple[Any, ...], qualname: str, receiver: str) -> Any:
    function = attribute(load(location, receiver), qualname)
    if function is None:
        raise TransferError(
            f"it needs {qualname}, which {location[0]} does not define in {receiver}. "
            "Define it at the top level of that file, under no condition."
        )
    return function


def _is_own(name: str) -> bool:
    """Whether this process's environment has a module of that name."""
    spec = loans.own_spec(name.partition(".")[0])
    return spec is not None and folders.folder_of(spec, "origin") not in folders.on_path


def find_class(location: tuple[Any, ...], qualname: str, receiver: str) -> Any:
    path, name, checksum = location
    cause = "its module has no such class there"
    try:
        module = loaded(path, name)
        cls = attribute(module, qualname) or adopted.get((name, qualname))
        if checksum is not None and folders.in_worker and (module or not (cls or _is_own(name))):
            # Its methods may import its neighbours, whatever this worker has run before.
            cls = attribute(load((path, name, None), receiver), qualname) or cls
        cls = cls or attribute(importlib.import_module(name), qualname)
    except ImportError as error:
        cls, cause = None, str(error)
    if cls is None:
        raise TransferError(
            f"it needs {name}.{qualname}, which {receiver} lacks ({cause}). Install or import "
            f"{name.partition('.')[0]} there (it is {path}), or send plain data instead."
        )
    return cls

"""A library's own object, such as `rcParams` or loguru's `logger`, among the variables of code that travels.

After `from matplotlib import rcParams`, the name must mean what `matplotlib.rcParams` does: the receiver's
own. The statements of the user's code say which objects are a library's. That a library holds an object
proves nothing, since the user may have put it there.
"""

from __future__ import annotations

import ast
import functools
import importlib
import linecache
import sys
import types
from collections.abc import Iterator
from typing import Any, Tuple

from ..errors import TransferError
from ..peer import Peer
from ..values.atoms import ATOMS
from ..values.load_as import IfPossible, LoadAs
from . import cells, locations
from .compiling import defaults_in, dotted_name, imported_from, parse

# A module's name, then the attributes that lead from it to an object.
Path = Tuple[str, ...]
# A name that a statement binds, and where it takes the value from.
Binding = Tuple[str, Path]

# A copy of these is as good as the original, or they have a way of their own to travel.
_NEVER = ATOMS | {bytes, tuple, frozenset, types.FunctionType, types.BuiltinFunctionType}
_NEVER |= {property, classmethod, staticmethod}
# These are known even to code that has no source.
_OF_THE_PROCESS = (
    *(("os", name) for name in ("environ", "environb")),
    *(("sys", name) for name in ("path", "modules", "meta_path", "version_info", "implementation", "flags")),
)
_MISSING = object()
_MAX_REMEMBERED = 256

# By the id of a module's globals: their state when its text was read, and what it takes from other modules.
_remembered: dict[int, tuple[tuple[Any, ...], list[Binding]]] = {}


def portable(name: str, value: Any, namespace: dict[str, Any], peer: Peer) -> Any:
    """What to send for a variable, a default or a class attribute of code with these globals."""
    path = path_of(name, value, namespace)
    if path is None:
        return value
    return LoadAs(_find, path, peer.label, IfPossible([value], []) if has_copy(value, path) else [])


def has_copy(value: Any, path: Path) -> bool:
    """Whether a copy goes along, for a receiver that lacks the library or has a version without the name."""
    if path in _OF_THE_PROCESS or type(value) is types.MethodType:
        return False
    package = path[0].partition(".")[0]
    is_its_type = str(type(value).__module__).partition(".")[0] == package
    return not is_its_type or locations.is_standard(type(value))


def path_of(name: str, value: Any, namespace: dict[str, Any]) -> Path | None:
    """Where an installed library has the value, if the code with these globals took it from there."""
    # A worker's arguments mean nothing to the user's code, so it gets the program's.
    if type(value) in _NEVER or issubclass(type(value), (type, types.ModuleType)) or value is sys.argv:
        return None
    for module, attribute in _OF_THE_PROCESS:
        if vars(sys.modules[module]).get(attribute) is value:
            return module, attribute
    return _search(name, value, namespace, set())


def _search(name: str, value: Any, namespace: dict[str, Any], seen: set[int]) -> Path | None:
    seen.add(id(namespace))
    for bound, path in _bindings(namespace):
        if bound != name and namespace.get(bound) is not value:
            continue
        found = _follow(path)
        if found is value or (type(value) is type(found) is types.MethodType and found == value):
            module = sys.modules[path[0]]
            if locations.is_installed(module) and path[0].partition(".")[0] not in locations.OURS:
                return path
            if id(vars(module)) not in seen and (further := _search(path[-1], value, vars(module), seen)):
                return further  # a module of the user's has passed it on
    return None


def _follow(path: Path) -> Any:
    """The object that a path leads to. No code runs for it, so it is the same object each time."""
    value: Any = sys.modules.get(path[0])
    for name in path[1:]:
        try:
            inside = object.__getattribute__(value, "__dict__").get(name, _MISSING)
        except AttributeError:
            return _MISSING
        if inside is _MISSING and type(method := getattr(type(value), name, None)) is types.FunctionType:
            inside = types.MethodType(method, value)
        value = inside
    return value


def _bindings(namespace: dict[str, Any]) -> list[Binding]:
    # A reload gives a new spec, and a new cell is a new entry of linecache.
    state = (namespace.get("__file__"), id(namespace.get("__spec__")), len(namespace), len(linecache.cache))
    known = _remembered.get(id(namespace))
    if known is None or known[0] != state:
        if len(_remembered) >= _MAX_REMEMBERED:
            _remembered.clear()
        known = _remembered[id(namespace)] = (state, list(dict.fromkeys(_read_bindings(namespace))))
    return known[1]


def _read_bindings(namespace: dict[str, Any]) -> Iterator[Binding]:
    file = namespace.get("__file__")
    texts = []
    if isinstance(file, str):
        texts.append("".join(linecache.getlines(file, namespace)))
        linecache.checkcache(file)  # the cache may be older or newer than the module
        texts.append("".join(linecache.getlines(file, namespace)))
    texts += cells.texts() if namespace.get("__name__") in locations.MAIN else []
    if not any(texts):
        yield from _guessed(namespace)
    statements = [_statements(text, namespace.get("__package__") or "") for text in texts]
    roots = {name: path for imports, _ in statements for name, path in imports}
    for imports, assignments in statements:
        for name, path in imports:
            if name == "*":
                yield from ((each, (path[0], each)) for each in list(namespace))
            elif len(path) > 1:
                yield name, path
        for name, (root, *attributes) in assignments:
            if root in roots:
                yield name, _from_module((*roots[root], *attributes))


def _from_module(path: Path) -> Path:
    """Start from the innermost module, since the receiver may have to import that one."""
    while len(path) > 2 and f"{path[0]}.{path[1]}" in sys.modules:
        path = (f"{path[0]}.{path[1]}", *path[2:])
    return path


def _guessed(namespace: dict[str, Any]) -> Iterator[Binding]:
    """For code without source: each variable may be in the library of its class, under the same name."""
    for name, value in list(namespace.items()):
        module = str(type(value).__module__)
        if module != "builtins":
            yield from ((name, (module.partition(".")[0], name)), (name, (module, name)))


@functools.lru_cache(maxsize=4096)
def _statements(text: str, package: str) -> tuple[list[Binding], list[Binding]]:
    """The text's imports, and its assignments and defaults of the form `name = a.b`."""
    imports: list[Binding] = []
    pairs: list[tuple[Any, Any]] = []
    for node in ast.walk(parse(text)):
        if isinstance(node, ast.Import):
            for alias in node.names:
                top = alias.name.partition(".")[0]
                imports.append((alias.asname, (alias.name,)) if alias.asname else (top, (top,)))
        elif isinstance(node, ast.ImportFrom):
            module = imported_from(node, package)
            imports += [(alias.asname or alias.name, (module, alias.name)) for alias in node.names]
        elif isinstance(node, (ast.Assign, ast.AnnAssign)):
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                pairs += zip(getattr(target, "elts", [target]), getattr(node.value, "elts", [node.value]))
        elif isinstance(node, ast.arguments):
            pairs += defaults_in(node)
    named = ((getattr(target, "id", None) or getattr(target, "arg", ""), value) for target, value in pairs)
    return imports, [(name, dotted_name(value)) for name, value in named if name and dotted_name(value)]


def _find(path: Path, receiver: str, copy: list[Any]) -> Any:
    try:
        return functools.reduce(getattr, path[1:], importlib.import_module(path[0]))
    except (ImportError, AttributeError) as error:
        if copy:
            return copy[0]
        raise TransferError(
            f"it needs {'.'.join(path)}, which {receiver} lacks ({error}). "
            f"Install {path[0].partition('.')[0]} there, in a version that has it."
        ) from error

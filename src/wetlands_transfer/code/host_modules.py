"""Modules that only the host should run: those that decorate remote functions, and what they depend on.

Such a module is marked, and from then on its functions and classes travel as a script's do, by value. A
module that it imports is marked too, if importing that one in a worker would make an environment or load a
GUI toolkit. Every other module goes by its file or its name, so that it keeps its state in the worker.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import linecache
import sys
from collections.abc import Iterator
from types import FrameType, FunctionType, ModuleType
from typing import Any

from . import definitions, locations, scopes
from .compiling import imported_from, nested, parse
from .wrappers import layers

_GUI_PACKAGES = frozenset(
    {"PyQt5", "PyQt6", "PySide2", "PySide6", "qtpy", "superqt", "pyqtgraph", "magicgui", "napari"}
    | {"tkinter", "wx", "kivy", "ipywidgets", "streamlit"}
)
_MAX_WRAPPED = 100


def namespace_that_defines(function: Any) -> dict[str, Any] | None:
    """The globals of running code that holds the definition, as is the case while a decorator is applied."""
    names = {(getattr(each, "__module__", None), _own_name(each)) for each in _with_wrapped(function)}
    modules = {module for module, _ in names}
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        module = frame.f_globals.get("__name__")
        if module in modules and str(module).partition(".")[0] not in locations.OURS:
            _, *inside = nested(frame.f_code)
            if any((module, code.co_name) in names for code in inside):
                return frame.f_globals
        frame = frame.f_back
    return None


def _own_name(definition: Any) -> Any:
    is_function = type(definition) is FunctionType
    return definition.__code__.co_name if is_function else getattr(definition, "__name__", None)


def _with_wrapped(function: Any) -> list[Any]:
    """The callable and the functions inside it, since not every decorator says what it wraps."""
    found = list(layers(function))
    for each in found:
        held = list(getattr(each, "__dict__", {}).values()) if not isinstance(each, type) else []
        for cell in (each.__closure__ or ()) if type(each) is FunctionType else ():
            with contextlib.suppress(ValueError):  # not assigned yet
                held.append(cell.cell_contents)
        if len(found) < _MAX_WRAPPED:
            found += [value for value in held if type(value) is FunctionType and value not in found]
    return found


def mark(namespace: dict[str, Any], *, decorates: bool = True) -> None:
    """Have the module with these globals go by value. The mark's value says whether it decorates."""
    name = str(namespace.get("__name__"))
    if name not in locations.MAIN and not namespace.get(locations.BY_VALUE_MARK):
        namespace[locations.BY_VALUE_MARK] = decorates
        definitions.forget_installed()
        if "." in name:
            scopes.keep_from_workers(name)


def mark_imported(namespace: dict[str, Any], host_types: tuple[type, ...]) -> None:
    """Mark those of a module's imports that a worker should not run, at any depth.

    Args:
        host_types: A module that holds an instance of one of these is for the host.
    """
    package = str(namespace.get("__name__")).partition(".")[0]
    # A notebook has no file, and a function may have imports of its own. Their variables show those.
    names = [*_imported_by(namespace), *map(_module_name, list(namespace.values()))]
    imports: dict[str, list[str]] = {}
    for name in names:
        module = sys.modules.get(name)
        if name not in imports and type(module) is ModuleType and _is_own(module, package):
            imports[name] = [name.rpartition(".")[0], *_imported_by(vars(module))]
            names += imports[name]
    for_host = {name for name in imports if _is_for_host(name, imports[name], host_types)}
    # In the called function's package, a worker runs an `__init__.py` without the marked modules.
    in_package = (name for name in imports.keys() - for_host if name.partition(".")[0] == package)
    harmless = {name for name in in_package if "__path__" in vars(sys.modules[name])}
    while more := {name for name in imports.keys() - for_host if (for_host - harmless) & {*imports[name]}}:
        for_host |= more
    for name in for_host:
        mark(vars(sys.modules[name]), decorates=False)


def _module_name(value: Any) -> str:
    if type(value) is ModuleType:
        return value.__name__
    return str(
        (value if type(value) is FunctionType or issubclass(type(value), type) else type(value)).__module__
    )


def _is_own(module: ModuleType, package: str) -> bool:
    top = module.__name__.partition(".")[0]
    is_candidate = top not in locations.MAIN and top not in _GUI_PACKAGES
    return is_candidate and (top == package or locations.users_file(module) is not None)


def _is_for_host(name: str, imports: list[str], host_types: tuple[type, ...]) -> bool:
    """Whether the module's own statements are what a worker should not run."""
    namespace = vars(sys.modules[name])
    held = {id(value) for value in list(namespace.values()) if issubclass(type(value), host_types)}
    for inner in (each for each in imports if each.startswith(f"{name}.")):  # a package passes them on
        held -= set(map(id, list(getattr(sys.modules.get(inner), "__dict__", {}).values())))
    return bool(held or namespace.get(locations.BY_VALUE_MARK) or _GUI_PACKAGES.intersection(imports))


def _imported_by(namespace: dict[str, Any]) -> tuple[str, ...]:
    file = namespace.get("__file__")
    text = "".join(linecache.getlines(file, namespace)) if isinstance(file, str) else ""
    return _imported_in(text, namespace.get("__package__") or "")


@functools.lru_cache(maxsize=1024)
def _imported_in(text: str, package: str) -> tuple[str, ...]:
    """Every name that may be a module which the text imports as it runs, with the packages above it."""
    names = []
    for node in _run_on_import(parse(text)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{imported_from(node, package)}.{alias.name}" for alias in node.names]
    return tuple({name.rsplit(".", cut)[0] for name in names for cut in range(name.count(".") + 1)})


def _run_on_import(node: ast.AST) -> Iterator[ast.AST]:
    yield node
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.If) and any(
        word in ast.dump(node.test) for word in ("TYPE_CHECKING", "__main__")
    ):
        children = list(node.orelse)
    for child in children:
        if not isinstance(child, (ast.FunctionDef, ast.AsyncFunctionDef, ast.expr)):
            yield from _run_on_import(child)

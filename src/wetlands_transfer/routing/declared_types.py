"""Read the `types` of a plugin's strategy class from its source.

A rule has to apply before its strategy is first used, and an unused plugin is never imported. So only
what can be read is understood: strings, and names that the module imports or defines as classes.
"""

from __future__ import annotations

import ast
import builtins
import importlib.util
import os

from ..code.edits import compile_quietly
from ..code.packages import locate

_MAX_REEXPORTS = 5


def declared_types(module: str, attribute: str, depth: int = 0) -> list[str]:
    """The dotted names in `types` of the class, or of the instance's class, at `module:attribute`."""
    try:
        path = _file_of(module)
        with open(path, "rb") as file:
            tree = compile_quietly(file.read(), path, ast.PyCF_ONLY_AST)
        package = module if os.path.basename(path) == "__init__.py" else module.rpartition(".")[0]
        names = _dotted_names(tree, module, package)
    except (OSError, ImportError, SyntaxError, ValueError):
        return []  # loading the plugin will say what is wrong with it
    made = _assigned(tree.body, attribute)
    if isinstance(made, ast.Call) and isinstance(made.func, ast.Name):
        attribute = made.func.id
    for node in tree.body:
        if isinstance(node, ast.ClassDef) and node.name == attribute:
            types = _assigned(node.body, "types")
            items = types.elts if isinstance(types, (ast.Tuple, ast.List, ast.Set)) else [types]
            return [name for name in (_dotted(item, names) for item in items) if name]
    if attribute in names and depth < _MAX_REEXPORTS:
        origin, _, name = names[attribute].rpartition(".")
        return declared_types(origin, name, depth + 1)
    return []


def _file_of(module: str) -> str:
    top, *inner = module.split(".")
    package = locate(top)
    if package is not None and package.origin and not inner:
        return package.origin
    for folder in package.folders or () if package else ():
        for path in (os.path.join(folder, *inner, "__init__.py"), os.path.join(folder, *inner) + ".py"):
            if os.path.isfile(path):
                return path
    raise FileNotFoundError(module)


def _dotted_names(tree: ast.Module, module: str, package: str) -> dict[str, str]:
    names = {}
    for node in tree.body:
        if isinstance(node, ast.ClassDef):
            names[node.name] = f"{module}.{node.name}"
        elif isinstance(node, ast.Import):
            for alias in node.names:
                top = alias.name.partition(".")[0]
                names[alias.asname or top] = alias.name if alias.asname else top
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names.update({alias.asname or alias.name: f"{origin}.{alias.name}" for alias in node.names})
    return names


def _assigned(body: list[ast.stmt], name: str) -> ast.expr | None:
    for node in reversed(body):
        if isinstance(node, (ast.Assign, ast.AnnAssign)):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            if any(isinstance(target, ast.Name) and target.id == name for target in targets):
                return node.value
    return None


def _dotted(node: ast.expr | None, names: dict[str, str]) -> str | None:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    if isinstance(node, ast.Attribute):
        owner = _dotted(node.value, names)
        return owner and f"{owner}.{node.attr}"
    if isinstance(node, ast.Name):
        return names.get(node.id, f"builtins.{node.id}" if hasattr(builtins, node.id) else None)
    return None

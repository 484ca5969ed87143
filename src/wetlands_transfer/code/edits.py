"""Tell whether a file still holds the code that was imported from it.

Python keeps no record of that, so the file is compiled again and compared with what is running.
"""

from __future__ import annotations

import ast
import collections
import sys
import weakref
import zlib
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from .compiling import compile_quietly as compile_quietly
from .compiling import defaults_in, fingerprint, nested, quietly
from .file_versions import checksum_if_there, source_file
from .rewriting import is_rewritten
from .wrappers import layers


class _Reading(NamedTuple):
    """A record of what a module's file said when it was last read."""

    spec: Any  # which a reload replaces
    first_checksum: int  # of the first reading with that spec
    checksum: int
    has_same_code: bool
    constants: dict[str, Any]


_VARIES = object()
_readings: weakref.WeakKeyDictionary[ModuleType, _Reading] = weakref.WeakKeyDictionary()


def checksum_if_current(module: ModuleType, path: str) -> int | None:
    """The checksum of a module's file, or None if running that file would not give the module as it is.

    That is so if the file is gone or has other code, or if a constant has been edited or assigned to.
    """
    try:
        reading = _readings[module] = _read(module, path, _readings.get(module))
    except (OSError, SyntaxError, ValueError):
        return None
    names = vars(module)
    for name, constant in reading.constants.items():
        if not _is_same(names.get(name), constant):
            return None
    return reading.checksum if reading.has_same_code else None


def checksum_to_follow(module: ModuleType, path: str) -> int | None:
    """The checksum for a receiver that is to run any edit, even a faulty one.

    It is None if the file is gone, or if the program has assigned to a constant and no edit has been seen.
    """
    if (checksum := checksum_if_current(module, path)) is not None:
        return checksum
    checksum, last = checksum_if_there(path), _readings.get(module)
    is_unedited = last is not None and last.has_same_code and last.first_checksum == checksum
    return None if is_unedited else checksum


def _read(module: ModuleType, path: str, last: _Reading | None) -> _Reading:
    file = source_file(path)
    last = last if last is not None and last.spec is module.__spec__ else None
    if last is not None and last.checksum == file.checksum():
        return last
    text = file.read()
    tree = compile_quietly(text, path, ast.PyCF_ONLY_AST)
    checksum = zlib.crc32(text)
    first = checksum if last is None else last.first_checksum
    return _Reading(module.__spec__, first, checksum, _has_same_code(module, path, tree), _constants(tree))


def fingerprints_as_imported(path: str, namespace: dict[str, Any]) -> set[tuple[Any, ...]]:
    """Of all the code that a file gives now, through the import hook that its module came by."""
    loader: Any = getattr(namespace.get("__spec__"), "loader", None)
    try:
        with open(path, "rb") as file:
            text = file.read()
        if type(loader).__module__ == "_pytest.assertion.rewrite":
            tree = compile_quietly(text, path, ast.PyCF_ONLY_AST)
            sys.modules[type(loader).__module__].rewrite_asserts(tree, text, path, loader.config)
            code = compile_quietly(tree, path)
        else:
            with quietly():
                code = loader.source_to_code(text, path)
    except Exception:  # it came by no hook that can be asked
        return set()
    return set(map(fingerprint, nested(code)))


def _has_same_code(module: ModuleType, path: str, tree: ast.Module) -> bool:
    written = set(nested(compile_quietly(tree, path)))
    found = _functions(module, module.__name__, set())
    functions = [each for each in found if each.__code__.co_filename == module.__file__]
    if not _have_same_defaults(functions, tree):
        return False
    # Comparing code objects is quick, but it tells apart even code that has only moved.
    differing = [each for each in functions if each.__code__ not in written]
    if differing:
        known = set(map(fingerprint, written))
        differing = [each for each in differing if fingerprint(each.__code__) not in known]
    if differing:
        known = fingerprints_as_imported(path, vars(module))
        differing = [each for each in differing if fingerprint(each.__code__) not in known]
    return all(is_rewritten(each, tree) for each in differing)


def _have_same_defaults(functions: list[FunctionType], tree: ast.Module) -> bool:
    """A default is no part of its function's code. Only those that are constants can be compared."""
    written = collections.defaultdict(list)
    for node in ast.walk(tree):
        if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef)):
            written[node.name].append(
                [(name.arg, _constant(value)) for name, value in defaults_in(node.args)]
            )

    def fits(function: FunctionType, defaults: list[tuple[str, Any]]) -> bool:
        code = function.__code__
        running = dict(zip(code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1]))
        running.update(function.__kwdefaults__ or {})
        return all(value is _VARIES or _is_same(running.get(name, value), value) for name, value in defaults)

    return all(
        any(fits(each, defaults) for defaults in written.get(each.__code__.co_name, [[]]))
        for each in functions
    )


def _functions(owner: Any, module: str, seen: set[int]) -> Iterator[FunctionType]:
    for value in list(vars(owner).values()):
        if type(value) in (staticmethod, classmethod, property):
            value = value.fget if type(value) is property else value.__func__
        for layer in layers(value):
            if id(layer) in seen:
                break
            seen.add(id(layer))
            if type(layer) is FunctionType:
                yield layer
            elif issubclass(type(layer), type) and layer.__module__ == module:
                yield from _functions(layer, module, seen)


def _constants(tree: ast.Module) -> dict[str, Any]:
    """Each `NAME = constant` at the top level, if nothing else in the file binds that name."""
    bound: collections.Counter[Any] = collections.Counter()
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            bound[node.id] += not isinstance(node.ctx, ast.Load)
        else:  # imports, definitions, handlers and patterns
            bound[getattr(node, "asname", None) or str(getattr(node, "name", "")).partition(".")[0]] += 1
    constants = {}
    for node in tree.body:
        if isinstance(node, (ast.Assign, ast.AnnAssign)) and (value := _constant(node.value)) is not _VARIES:
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            if isinstance(target, ast.Name) and bound[target.id] == 1:
                constants[target.id] = value
        elif any(isinstance(each, ast.alias) and each.name == "*" for each in ast.walk(node)):
            constants.clear()
    return constants


def _constant(node: ast.expr | None) -> Any:
    """The value of a literal that nothing can change in place, such as `-1` or `(3, 3)`, or `_VARIES`."""
    try:
        value = (
            ast.literal_eval(node) if isinstance(node, (ast.Constant, ast.UnaryOp, ast.Tuple)) else _VARIES
        )
        hash(value)
    except (ValueError, TypeError):
        return _VARIES
    return value


def _is_same(value: Any, constant: Any) -> bool:
    if type(value) is type(constant) is tuple:  # its items may be arrays, which `==` cannot judge
        return len(value) == len(constant) and all(map(_is_same, value, constant))
    return type(value) is type(constant) and bool(value == constant)

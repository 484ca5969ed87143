"""Decorators that write a function's code anew, as type checkers do.

Such code is in no file, though nobody has edited anything. It has no text to send to another Python either.
"""

from __future__ import annotations

import ast
import dis
import importlib
import inspect
from collections.abc import Iterator
from types import CellType, FunctionType
from typing import Any

from .compiling import compile_quietly, dotted_name, fingerprint, names_in, nested, quietly
from .wrappers import layers

_MAKES_CODE = frozenset({"CodeType", "FunctionType", "co_code", "co_consts"})
_MAX_HELPERS = 50  # of one decorator


def is_rewritten(function: FunctionType, tree: ast.AST) -> bool:
    """Whether a decorator in the file with this tree accounts for code that the file does not hold."""
    code = function.__code__
    written = [
        each for each in nested(compile_quietly(tree, code.co_filename)) if each.co_name == code.co_name
    ]
    kept = [each.__code__ for each in list(layers(function))[1:] if type(each) is FunctionType]
    if any(fingerprint(each) in map(fingerprint, written) for each in kept):
        return True
    # The original is lost. Only decorating the file's function again tells a rewrite from an edit.
    for line, decorators in _decorators_of(tree, code.co_name, []):
        for original in (each for each in written if each.co_firstlineno == line):
            cells = tuple(CellType() for _ in original.co_freevars)
            trial: Any = FunctionType(original, function.__globals__, None, function.__defaults__, cells)
            trial.__qualname__ = function.__qualname__
            for decorator in decorators:
                trial = _applied(decorator, trial, function.__globals__)
                if any(fingerprint(code) == each for each in _fingerprints(trial)):
                    return True
    return False


def _fingerprints(function: Any) -> Iterator[tuple[Any, ...]]:
    for layer in layers(function):
        if type(layer) is FunctionType:
            yield from map(fingerprint, nested(layer.__code__))


def _decorators_of(node: ast.AST, name: str, around: list[ast.expr]) -> Iterator[tuple[int, list[ast.expr]]]:
    """For each function of this name: its first line, and its own and its class's decorators in order."""
    own = getattr(node, "decorator_list", [])
    if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef)) and node.name == name and (own or around):
        yield (own[0] if own else node).lineno, [*reversed(own), *around]
    inside = [*reversed(own), *around] if isinstance(node, ast.ClassDef) else around
    for child in ast.iter_child_nodes(node):
        yield from _decorators_of(child, name, inside)


def _applied(decorator: ast.expr, function: Any, namespace: dict[str, Any]) -> Any:
    """Only a decorator that makes code is run, since another may register the function somewhere."""
    try:
        first, *rest = dotted_name(decorator.func if isinstance(decorator, ast.Call) else decorator)
        named = namespace[first]
        for name in rest:
            named = getattr(named, name)
        if not _makes_code(named):
            return function
        with quietly():
            return eval(compile(ast.Expression(decorator), "<decorator>", "eval"), namespace)(function)
    except Exception:  # then it explains nothing
        return function


def _makes_code(decorator: Any) -> bool:
    """Whether the decorator, or a function that it calls by name, compiles or builds code."""
    helpers = [decorator]
    for helper in helpers:
        if type(helper) is FunctionType and len(helpers) < _MAX_HELPERS:
            read, mentioned = names_in(helper.__code__)
            if {"compile", "exec"}.intersection(read) or _MAKES_CODE.intersection(mentioned):
                return True
            steps = dis.get_instructions(helper)
            if any((step.opname, step.argval) == ("STORE_ATTR", "__code__") for step in steps):
                return True
            called = (helper.__globals__.get(name) for name in read)
            helpers += [each for each in called if type(each) is FunctionType and each not in helpers]
    return False


def reduce_checked(function: FunctionType) -> tuple[Any, ...] | None:
    """Send what beartype or pydantic has wrapped as the plain function, for the receiver to decorate.

    beartype's wrapper has no source, and pydantic's holds every variable of the function's module.
    """
    plain, filename = vars(function).get("__wrapped__"), function.__code__.co_filename
    if plain is None:
        return None
    if filename.startswith("<@beartype("):
        options = _changed_options((function.__kwdefaults__ or {}).get("__beartype_conf"))
        return None if options is None else (_with_beartype, (plain, options))
    if function.__globals__.get("__name__") == "pydantic._internal._validate_call":
        wrapper: Any = getattr(inspect.getclosurevars(function).nonlocals.get("wrapper"), "__self__", None)
        config = getattr(getattr(wrapper, "config_wrapper", None), "config_dict", None)
        if config is not None and hasattr(wrapper, "validate_return"):
            return _with_pydantic, (plain, {"config": config, "validate_return": wrapper.validate_return})
    return None


def _changed_options(configuration: Any) -> dict[str, Any] | None:
    """The arguments that make a `BeartypeConf`, apart from those that are at their defaults."""
    given = getattr(configuration, "kwargs", None)
    if given is None:
        return None
    defaults = type(configuration)().kwargs
    return {name: value for name, value in given.items() if value != defaults.get(name)}


def _with_beartype(function: Any, options: dict[str, Any]) -> Any:
    library = importlib.import_module("beartype")
    return library.beartype(conf=library.BeartypeConf(**options))(function)


def _with_pydantic(function: Any, options: dict[str, Any]) -> Any:
    return importlib.import_module("pydantic").validate_call(**options)(function)

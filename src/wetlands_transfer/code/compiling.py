"""Compile text that has been run before, and compare code by what it does."""

from __future__ import annotations

import ast
import contextlib
import dis
import functools
import inspect
import warnings
from collections.abc import Iterator
from types import CodeType
from typing import Any

from ..system import locks

# These vary with a function's surroundings, such as whether its module imports a name that it calls.
_PADDING = frozenset({"NOP", "EXTENDED_ARG", "PUSH_NULL", "NOT_TAKEN"})
_JUMPS = frozenset(dis.hasjrel + dis.hasjabs)
_KIND = (
    inspect.CO_VARARGS
    | inspect.CO_VARKEYWORDS
    | inspect.CO_GENERATOR
    | inspect.CO_COROUTINE
    | inspect.CO_ASYNC_GENERATOR
)

_READS_GLOBAL = frozenset({"LOAD_GLOBAL", "DELETE_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"})

_quiet = locks.RLock()  # two threads inside catch_warnings would leave each other's filters behind


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For repeating what has been done before, and so has given its warnings."""
    with _quiet, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def compile_quietly(source: Any, filename: str, flags: int = 0) -> Any:
    with quietly():
        return compile(source, filename, "exec", flags, dont_inherit=True)


@functools.lru_cache(maxsize=8)
def parse(text: str) -> ast.AST:
    """The tree of a file or a cell, which the caller must not change. It is empty if the text is invalid."""
    try:
        tree: ast.AST = compile_quietly(text, "<source>", ast.PyCF_ONLY_AST)
    except (SyntaxError, ValueError):
        tree = ast.Module([], [])
    return tree


def dotted_name(node: ast.AST) -> tuple[str, ...]:
    """The parts of an expression such as `a.b.c`, or none for any other expression."""
    if isinstance(node, ast.Attribute):
        owner = dotted_name(node.value)
        return (*owner, node.attr) if owner else ()
    return (node.id,) if isinstance(node, ast.Name) else ()


def defaults_in(node: ast.arguments) -> Iterator[tuple[ast.arg, ast.expr | None]]:
    """Parameters with their defaults. A keyword-only parameter that has no default comes with None."""
    yield from zip(reversed([*node.posonlyargs, *node.args]), reversed(node.defaults))
    yield from zip(node.kwonlyargs, node.kw_defaults)


def imported_from(node: ast.ImportFrom, package: str) -> str:
    """The full name of the module in a `from` statement of this package."""
    base = package.rsplit(".", node.level - 1)[:1] if node.level else []
    return ".".join(filter(None, [*base, node.module]))


@functools.lru_cache(maxsize=256)
def names_in(code: CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals that the code reads, and every global and attribute that it mentions."""
    read = [step.argval for step in dis.get_instructions(code) if step.opname in _READS_GLOBAL]
    mentioned = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner = names_in(constant)
            read += inner[0]
            mentioned += inner[1]
    return tuple(dict.fromkeys(read)), tuple(dict.fromkeys(mentioned))


def nested(code: CodeType) -> Iterator[CodeType]:
    """The code itself, and that of everything defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def fingerprint(code: CodeType) -> tuple[Any, ...]:
    """What the code does, apart from where it stands."""
    bytecode = dis.Bytecode(code)
    steps: list[dis.Instruction] = []
    position = {}
    for step in bytecode:
        position[step.offset] = len(steps)
        if step.opname not in _PADDING:
            steps.append(step)

    def operand(step: dis.Instruction) -> Any:
        if step.opcode in dis.hasconst and step.arg is not None:
            return _constant(code.co_consts[step.arg])
        return position.get(step.argval) if step.opcode in _JUMPS else repr(step.argval)

    handlers = getattr(bytecode, "exception_entries", ())
    return (
        (code.co_name, code.co_varnames, code.co_freevars, code.co_flags & _KIND),
        (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount),
        tuple((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), operand(step)) for step in steps),
        tuple(position.get(offset) for each in handlers for offset in (each.start, each.end, each.target)),
    )


def _constant(value: Any) -> Any:
    if isinstance(value, CodeType):
        return fingerprint(value)
    if isinstance(value, frozenset):
        return frozenset(map(repr, value))
    # The qualified name of an inner function or class starts with its surroundings.
    return repr(value.rpartition(".<locals>.")[2] if isinstance(value, str) else value)

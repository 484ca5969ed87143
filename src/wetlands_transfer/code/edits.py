"""Tell whether a file still holds the code that was imported from it.

Python keeps no record of that, so a file that has been written since this process started is compiled
again and compared with what is running.
"""

from __future__ import annotations

import ast
import contextlib
import dis
import functools
import inspect
import os
import threading
import warnings
import weakref
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

from .modules import checksum_of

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

_quiet = threading.RLock()  # two threads inside catch_warnings would leave each other's filters behind

# For each module: its spec (which a reload replaces) and its file's state when we looked, and the verdict.
_seen: weakref.WeakKeyDictionary[ModuleType, tuple[Any, tuple[int, int], int | None]] = (
    weakref.WeakKeyDictionary()
)


def checksum_if_current(module: ModuleType, path: str) -> int | None:
    """The checksum of a module's file, or None if the file is gone or now says something else."""
    try:
        status = os.stat(path)
        state = (status.st_mtime_ns, status.st_size)
        seen = _seen.get(module)
        if seen is None or seen[0] is not module.__spec__ or seen[1] != state:
            current = is_untouched(path) or _matches(module, path)
            seen = _seen[module] = (module.__spec__, state, checksum_of(path) if current else None)
    except (OSError, SyntaxError, ValueError):
        return None
    return seen[2]


def is_untouched(path: str) -> bool:
    """Whether the file is older than this process."""
    try:
        status = os.stat(path)
    except OSError:
        return False
    return max(status.st_mtime, status.st_ctime) < _process_start()


@functools.lru_cache(maxsize=None)
def _process_start() -> float:
    with contextlib.suppress(Exception):  # a worker may have no psutil
        import psutil

        return psutil.Process().create_time() - 1  # it is only known to the second
    return 0.0


def compile_quietly(source: Any, filename: str, flags: int = 0) -> Any:
    """Compile what has been compiled before, and so has given its warnings."""
    with _quiet, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return compile(source, filename, "exec", flags, dont_inherit=True)


def _matches(module: ModuleType, path: str) -> bool:
    with open(path, "rb") as file:
        tree = compile_quietly(file.read(), path, ast.PyCF_ONLY_AST)
    written = {fingerprint(code) for code in nested(compile_quietly(tree, path))}
    running = [
        function.__code__
        for function in _functions(module, module.__name__, set())
        if function.__code__.co_filename == module.__file__
        # pytest rewrites assert statements as it imports, so these never match their file.
        and not any("@pytest_ar" in code.co_names for code in nested(function.__code__))
    ]
    return all(fingerprint(code) in written for code in running) and _has_constants(module, tree)


def _functions(owner: Any, module: str, seen: set[int]) -> Iterator[FunctionType]:
    for value in list(vars(owner).values()):
        if type(value) in (staticmethod, classmethod, property):
            value = value.fget if type(value) is property else value.__func__
        while callable(value) and id(value) not in seen:
            seen.add(id(value))
            if type(value) is FunctionType:
                yield value
            elif isinstance(value, type) and value.__module__ == module:
                yield from _functions(value, module, seen)
            value = getattr(value, "__dict__", {}).get("__wrapped__")


def _has_constants(module: ModuleType, tree: ast.Module) -> bool:
    """Whether each `NAME = constant` that the file assigns only once is what the module has."""
    stores = [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
    for node in tree.body:
        if isinstance(node, (ast.Assign, ast.AnnAssign)) and isinstance(node.value, ast.Constant):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            if isinstance(target, ast.Name) and stores.count(target.id) == 1:
                value, constant = vars(module).get(target.id), node.value.value
                if type(value) is not type(constant) or value != constant:
                    return False
    return True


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

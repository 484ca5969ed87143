"""A function's code as text, for a receiver on another version of Python.

- Text is sent only if compiling it here, just as the receiver will, gives the code that is running.
  That also tells two lambdas on one line apart.
- The receiver compiles the text and never runs it: defaults and decorators have had their effect
  already, and their results travel as values.
"""

from __future__ import annotations
import __future__

import ast
import functools
import io
import linecache
import os
import weakref
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any, NamedTuple, Union

from ..errors import TransferError
from ..peer import THIS_PYTHON, Peer
from . import cells
from .compiling import compile_quietly, fingerprint, nested, parse
from .edits import fingerprints_as_imported
from .locations import MOVE_TO_A_MODULE
from .rewriting import is_rewritten

_Node = Union[ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda]
_LAZY_ANNOTATIONS = __future__.annotations.compiler_flag


class Source(NamedTuple):
    """The text of one function, and as much about its surroundings as decides how it compiles."""

    filename: str
    line: int
    lines: tuple[str, ...]
    columns: tuple[int, int]  # in bytes: where it starts on its first line, and ends on its last
    name: str
    owner: str | None  # the nearest class around it, which private names and super() refer to
    free: tuple[str, ...]
    flags: int


# By id, because code objects from different files can be equal.
_found: dict[int, Source] = {}
_received: dict[int, Source] = {}  # for code that came as source, or is nested in such code
_shown: dict[str, list[str]] = {}


def source_of(function: FunctionType, peer: Peer) -> Source:
    """Find the function's text, or refuse with advice."""
    code = function.__code__
    if id(code) not in _found:
        try:
            _remember(_found, code, _search(function))
        except LookupError as error:
            there = ".".join(map(str, peer.python or ()))
            raise TransferError(
                f"{function.__qualname__} has to go as source, since {peer.label} runs Python {there} and "
                f"this is Python {THIS_PYTHON[0]}.{THIS_PYTHON[1]}, but {error}"
            ) from None
    return _found[id(code)]


def _remember(table: dict[int, Source], code: CodeType, source: Source) -> None:
    table[id(code)] = source
    weakref.finalize(code, table.pop, id(code), None)


def _search(function: FunctionType) -> Source:
    code, namespace = function.__code__, function.__globals__
    wanted, filename = fingerprint(code), code.co_filename
    in_place: list[Source] = []
    for lines, tree, outer in _texts(code, namespace):
        in_place = []
        nodes = [pair for pair in _functions(tree, outer) if _name(pair[0]) == code.co_name]
        for node, owner in sorted(nodes, key=lambda pair: abs(_first_line(pair[0]) - code.co_firstlineno)):
            source = Source(
                filename,
                node.lineno,
                tuple(lines[node.lineno - 1 : node.end_lineno]),
                (node.col_offset, node.end_col_offset or 0),
                code.co_name,
                owner,
                code.co_freevars,
                code.co_flags & _LAZY_ANNOTATIONS,
            )
            try:
                if fingerprint(_compile(source)) == wanted:
                    return source
            except SyntaxError:
                continue
            if _first_line(node) == code.co_firstlineno:
                in_place.append(source)
    # An import hook, such as pytest's, changes code without the file having changed.
    if len(in_place) == 1 and wanted in fingerprints_as_imported(filename, namespace):
        return in_place[0]
    raise LookupError(_why_not_found(function))


def _why_not_found(function: FunctionType) -> str:
    filename = function.__code__.co_filename
    text = "".join(linecache.getlines(filename, function.__globals__))
    same_python = "use the same version of Python on both sides."
    if text and os.path.exists(filename) and not is_rewritten(function, parse(text)):
        return (
            f"{filename} has changed since it was run, and no longer holds this code. "
            "Reload the module, or start the program again."
        )
    # Libraries give the code that they write a file name of their own, or the name of a user's function.
    if text or function.__name__ != function.__code__.co_name or hasattr(function, "__wrapped__"):
        return f"a decorator wrote its code while the program ran. {MOVE_TO_A_MODULE} Or {same_python}"
    return (
        f"Python has kept no source for it (it comes from {filename}). Define it in a file or a notebook "
        f"cell, or {same_python} If a library wrote it for a function or a class of yours, define that in "
        "a module of its own, and import it from there."
    )


def _texts(code: CodeType, namespace: dict[str, Any]) -> Iterator[tuple[list[str], ast.AST, str | None]]:
    """The texts that may hold the code: lines, their tree, and the class around them."""
    source = _received.get(id(code))
    if source is not None:
        yield [""] * (source.line - 1) + list(source.lines), _parse(source), source.owner
        return
    # IPython keeps its cells in linecache. For a file, the cache may be older or newer than the code.
    for _ in range(2):
        lines = linecache.getlines(code.co_filename, namespace)
        if lines:
            yield lines, parse("".join(lines)), None
        linecache.checkcache(code.co_filename)
    if not os.path.exists(code.co_filename):  # linecache may lack a cell, as under %%time, or garble it
        for text in cells.texts():
            if code.co_name.strip("<>") in text:
                yield io.StringIO(text).readlines(), parse(text), None


def _functions(node: ast.AST, owner: str | None) -> Iterator[tuple[_Node, str | None]]:
    if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)):
        yield node, owner
    for child in ast.iter_child_nodes(node):
        yield from _functions(
            child, node.name if isinstance(node, ast.ClassDef) and child in node.body else owner
        )


def _name(node: _Node) -> str:
    return getattr(node, "name", "<lambda>")


def _first_line(node: _Node) -> int:
    return (
        node.lineno
        if isinstance(node, ast.Lambda) or not node.decorator_list
        else node.decorator_list[0].lineno
    )


def _parse(source: Source) -> ast.stmt:
    """The function as a statement, at its own lines and columns."""
    start, end = source.columns
    if source.name == "<lambda>":
        lines = [line.encode() for line in source.lines]
        lines[-1] = lines[-1][:end]
        text = "(\n" + " " * start + b"".join(lines)[start:].decode() + ")"
    else:
        text = ("if 1:\n" if start else "\n") + "".join(source.lines)
    node = compile_quietly(text, source.filename, ast.PyCF_ONLY_AST).body[0]
    statement: ast.stmt = node.body[0] if isinstance(node, ast.If) else node
    return ast.increment_lineno(statement, source.line - 2)


def _compile(source: Source) -> CodeType:
    """Compile the function inside scopes that make the same names free, private and global as before."""
    scope: Any = ast.parse("def scope(): pass").body[0]
    scope.args.args = [ast.arg(name) for name in source.free]
    scope.body = [_parse(source)]
    path = [scope.name, source.name]
    if source.owner is not None:
        owner: Any = ast.parse("class owner: pass").body[0]
        owner.name, owner.body = source.owner, scope.body
        scope.body = [owner]
        path.insert(1, source.owner)
    if path[1] not in source.free:
        scope.body.insert(0, ast.Global([path[1]]))
    module = ast.fix_missing_locations(ast.Module([scope], []))
    code: CodeType = compile_quietly(module, source.filename, source.flags)
    for name in path:
        code = _child(code, name)
    return code


@functools.lru_cache(maxsize=256)
def code_from(source: Source) -> CodeType:
    """The code that the text gives, without what an import hook may have added."""
    return _compile(source)


def _child(code: CodeType, name: str) -> CodeType:
    # The last one: lambdas among its defaults are compiled before it.
    names = (name, f"<generic parameters of {name}>")
    child = [each for each in code.co_consts if isinstance(each, CodeType) and each.co_name in names][-1]
    return child if child.co_name == name else _child(child, name)


@functools.lru_cache(maxsize=256)
def compile_source(fields: tuple[Any, ...], receiver: str) -> CodeType:
    """Stands in the stream for a code object."""
    source = Source(*fields)
    try:
        code = _compile(source)
    except SyntaxError as error:
        raise TransferError(
            f"{source.name} (line {source.line} of {source.filename}) went as source, and is not valid in "
            f"Python {THIS_PYTHON[0]}.{THIS_PYTHON[1]}, which {receiver} runs ({error.msg}). "
            "Write it for that version, or use the same version of Python on both sides."
        ) from error
    for each in nested(code):
        _remember(_received, each, source)
    _show_in_tracebacks(source)
    return code


def _show_in_tracebacks(source: Source) -> None:
    """Give linecache the lines of a function whose file is not here, as a notebook cell's is not."""
    name = source.filename
    if name in _shown or not (name in linecache.cache or name == "<string>" or os.path.exists(name)):
        lines, first = _shown.setdefault(name, []), source.line - 1
        lines += ["\n"] * (first - len(lines))
        lines[first : first + len(source.lines)] = source.lines
        linecache.cache[name] = (0, None, lines, name)

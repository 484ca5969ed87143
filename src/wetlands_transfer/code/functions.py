"""A function by value: its code, and the values of the names that it uses.

- The code is cloudpickle's bytecode for the same Python minor version, and source for any other.
- A function is made first and filled in afterwards, so it may refer to itself, directly or not.
- Functions that share globals or a closure variable still share them if they are in one message.
"""

from __future__ import annotations

import builtins
import contextlib
import functools
import types
import weakref
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from ..errors import TransferError
from ..peer import THIS_PYTHON, Peer
from ..values.load_as import LoadAs
from . import library_objects, locations, rewriting, type_hints
from .compiling import names_in
from .locations import modules_behind

_LAZY_IMPORT = getattr(types, "LazyImportType", None)

_incomplete: weakref.WeakSet[FunctionType] = weakref.WeakSet()
_stand_ins: weakref.WeakValueDictionary[int, LoadAs] = weakref.WeakValueDictionary()


def takes_bytecode(peer: Peer) -> bool:
    """An unknown receiver is taken to be like us: the pickler makes it check before it loads any."""
    return peer.python in (None, THIS_PYTHON)


def reduce_function(function: FunctionType, peer: Peer) -> tuple[Any, ...]:
    namespace = function.__globals__
    if namespace is vars(functools) and "registry" in vars(function):  # its cache cannot be pickled
        overloads = dict(vars(function)["registry"])
        return functools.singledispatch, (overloads[object],), overloads, None, None, _fill_overloads
    if function.__code__.co_name == "__annotate__":  # Python 3.14 writes these, and decorators keep them
        return type_hints.reduce_annotator(function, peer)
    decorated = rewriting.reduce_checked(function)
    if decorated is not None:
        return decorated
    code, body = _body_of(function, peer)
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or ()))
    mentioned = names_in(code)[1]
    variables = variables_of(function, code)
    values = [value for group in variables for value in group.values()]
    used, enclosed, defaults, keyword_defaults = (
        {name: _portable(name, value, namespace, mentioned, peer) for name, value in group.items()}
        for group in variables
    )

    annotated = type_hints.own_annotations(function)
    attributes = {
        "__name__": function.__name__,
        "__qualname__": function.__qualname__,
        "__module__": function.__module__,
        "__doc__": function.__doc__,
        "__defaults__": tuple(defaults.values()) or None,
        "__kwdefaults__": keyword_defaults or None,
        "__annotations__": {name: type_hints.portable(each, peer) for name, each in annotated.items()},
        **function.__dict__,
    }
    state = (
        modules_behind(values, peer) + _submodules(values, mentioned, peer),
        # A decorator's result among the variables may be made from this function, and read its attributes.
        LoadAs(_begin, function, attributes) if any(map(_may_wrap, values)) else attributes,
        used,
        enclosed,
        type_hints.globals_named(annotated, namespace, peer) if annotated else {},
    )
    arguments = (
        body,
        _stand_in(namespace, _new_globals, namespace.get("__name__"), namespace.get("__package__")),
        {name: _stand_in(cell, _new_cell) for name, cell in cells.items()},
    )
    return _new_function, arguments, state, None, None, _fill_function


def variables_of(function: FunctionType, code: CodeType) -> tuple[dict[str, Any], ...]:
    """By name: the globals that the code reads, the closure, the defaults and the keyword-only defaults."""
    namespace, enclosed = function.__globals__, {}
    used = {name: _resolved(namespace[name]) for name in names_in(code)[0] if name in namespace}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # not assigned yet
            enclosed[name] = cell.cell_contents
    given = function.__defaults__ or ()
    # A function can have more defaults than parameters. The last ones count.
    defaults = (
        dict(reversed([*zip(reversed(code.co_varnames[: code.co_argcount]), reversed(given))]))
        if given
        else {}
    )
    return used, enclosed, defaults, function.__kwdefaults__ or {}


def _body_of(function: FunctionType, peer: Peer) -> tuple[CodeType, LoadAs]:
    """The code as the receiver will have it, and what gives it that."""
    code = function.__code__
    is_rewritten = locations.PYTEST_MARK in names_in(code)[0]  # as bytecode, it would need pytest
    if is_rewritten or not takes_bytecode(peer):
        from .source import code_from, compile_source, source_of

        try:
            source = source_of(function, peer)
            return code_from(source), LoadAs(compile_source, tuple(source), peer.label)
        except TransferError:
            if not takes_bytecode(peer):
                raise
    return code, LoadAs(_from_file, code, code.co_filename)


def _may_wrap(value: Any) -> bool:
    return callable(value) and not isinstance(value, type)


def _resolved(value: Any) -> Any:
    """What a `lazy import` of Python 3.15 stands for."""
    return value.resolve() if type(value) is _LAZY_IMPORT else value


def _submodules(values: list[Any], mentioned: tuple[str, ...], peer: Peer) -> list[ModuleType]:
    """After `import a.b`, the code's only global is `a`, but the receiver has to import `a.b` too."""
    found = []
    for module in values:
        if isinstance(module, ModuleType) and not _is_stranded(module, peer):
            for name in mentioned:
                child = vars(module).get(name)
                if isinstance(child, ModuleType) and child.__name__ == f"{module.__name__}.{name}":
                    found += [child, *_submodules([child], mentioned, peer)]
    return found


def _is_stranded(module: ModuleType, peer: Peer) -> bool:
    """Whether the peer can get the module neither by name nor by file."""
    if "__excerpt__" in vars(module):
        return True
    return not locations.is_installed(module) and locations.reachable(module, peer) is None


def _portable(
    name: str,
    value: Any,
    namespace: dict[str, Any],
    mentioned: tuple[str, ...],
    peer: Peer,
    within: tuple[Any, ...] = (),
) -> Any:
    """What to send for a variable. Of a module that the peer cannot get, it is the attributes mentioned."""
    if not isinstance(value, ModuleType):
        return library_objects.portable(name, value, namespace, peer)
    if not _is_stranded(value, peer):
        return value
    excerpt = _stand_in(value, _new_excerpt, value.__name__)
    if value in within:
        return excerpt
    inside = vars(value)
    contents = {
        each: _portable(each, _resolved(inside[each]), inside, mentioned, peer, (*within, value))
        for each in mentioned
        if each in inside
    }
    return LoadAs(_fill_excerpt, excerpt, contents)


def _stand_in(original: object, *call: Any) -> LoadAs:
    """The same object for as long as any pickler remembers it, so that the receiver makes the call once."""
    stand_in = LoadAs(*call)
    vars(stand_in)["original"] = original  # so that its id is not used again meanwhile
    return _stand_ins.setdefault(id(original), stand_in)


# The rest runs in the receiver.


def _from_file(code: CodeType, filename: str) -> CodeType:
    """Put back the file's name, which cloudpickle may leave out and tracebacks need."""
    constants = [_from_file(c, filename) if isinstance(c, CodeType) else c for c in code.co_consts]
    return code.replace(co_filename=filename, co_consts=tuple(constants))


def _new_globals(name: str | None, package: str | None) -> dict[str, Any]:
    return {"__builtins__": builtins, "__name__": name, "__package__": package}


def _new_cell() -> CellType:
    return CellType()


def _new_excerpt(name: str) -> ModuleType:
    return _fill_excerpt(ModuleType(name), {"__excerpt__": True})


def _fill_excerpt(module: ModuleType, contents: dict[str, Any]) -> ModuleType:
    vars(module).update(contents)
    return module


def _new_function(code: CodeType, namespace: dict[str, Any], cells: dict[str, CellType]) -> FunctionType:
    return FunctionType(code, namespace, None, None, tuple(cells[name] for name in code.co_freevars))


def _begin(function: FunctionType, attributes: dict[str, Any]) -> None:
    _incomplete.add(function)
    _set_attributes(function, attributes)


def _fill_overloads(function: Any, overloads: dict[type, Any]) -> None:
    for cls, overload in overloads.items():
        function.register(cls, overload)


def _fill_function(function: FunctionType, state: tuple[Any, ...]) -> None:
    _, attributes, used, enclosed, annotated = state
    if attributes is not None:
        _set_attributes(function, attributes)
    for name, value in annotated.items():
        function.__globals__.setdefault(name, value)
    function.__globals__.update(used)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        if name in enclosed:
            cell.cell_contents = enclosed[name]
    if attributes is None:
        _incomplete.discard(function)


def is_complete(function: Any) -> bool:
    """Whether a function has its variables yet. In a cycle, it is handed to others before it does."""
    return function not in _incomplete


def _set_attributes(function: FunctionType, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(function, name, value)

"""What numba's decorators make, as the plain function and the options. Numba's own pickles hold bytecode.

A receiver keeps what it has compiled, so that only its first call waits. As in the sender, numba reads the
function's globals when it compiles, and never again.
"""

from __future__ import annotations

import collections
import importlib
import os
import sys
import weakref
from typing import Any

from ..peer import Peer
from .definitions import reduce_named
from .functions import is_complete

_MAX_KEPT = 128

_tokens: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()  # by plain function
_kept: collections.OrderedDict[str, Any] = collections.OrderedDict()
_unfinished: dict[int, Any] = {}  # by the id of what we made, its plain function


def reduce(value: Any, peer: Peer) -> Any:
    kind = type(value).__name__
    if kind not in ("CPUDispatcher", "DUFunc", "GUFunc", "StencilFunc"):
        return NotImplemented
    named = reduce_named(value, peer)
    if named is not None:
        return named
    arguments: list[Any] = []
    if kind == "CPUDispatcher":
        decorator, function = "jit", value.py_func
        options = {**value.targetoptions, "locals": dict(value.locals)}
        signatures = [] if value._can_compile else [each.signature for each in value.overloads.values()]
        is_frozen = not value._can_compile
    elif kind == "DUFunc":
        decorator, function = "vectorize", value._dispatcher.py_func
        options = {**value._dispatcher.targetoptions, "identity": value.identity}
        signatures, is_frozen = list(value._dispatcher.overloads), value._frozen
    elif kind == "StencilFunc":
        decorator, function = "stencil", value.kernel_ir.func_id.func
        arguments, options, signatures, is_frozen = [value.mode], dict(value.options), [], False
    else:
        builder = value.gufunc_builder
        decorator, function = "guvectorize", builder.py_func
        options = {**builder.targetoptions, "identity": vars(value)["_identity"]}
        if getattr(builder, "writable_args", ()):
            options["writable_args"] = builder.writable_args
        arguments = [builder.signature] if value.is_dynamic else [list(builder._sigs), builder.signature]
        signatures, is_frozen = [], False
    token = _tokens.setdefault(function, os.urandom(16).hex())
    key = repr((token, decorator, arguments, options, signatures))
    return (
        _decorate,
        (key, decorator, arguments, options, function),
        (signatures, is_frozen),
        None,
        None,
        _compile,
    )


def _decorate(key: str, decorator: str, arguments: list[Any], options: dict[str, Any], function: Any) -> Any:
    made = _kept.get(key)
    if made is None or (id(made) in _unfinished and _unfinished[id(made)] is not function):
        if function.__module__ not in sys.modules:  # numba could not link its calls to itself
            function.__module__ = "__main__"
        made = getattr(importlib.import_module("numba"), decorator)(*arguments, **options)(function)
        _kept[key], _unfinished[id(made)] = made, function
        if len(_kept) > _MAX_KEPT:
            _unfinished.pop(id(_kept.popitem(last=False)[1]), None)
    _kept.move_to_end(key)
    return made


def _compile(made: Any, state: tuple[list[Any], bool]) -> None:
    # A function that calls itself comes here twice, and has its globals only the second time.
    if id(made) in _unfinished and is_complete(_unfinished[id(made)]):
        signatures, is_frozen = state
        for signature in signatures:
            (made.compile if hasattr(made, "py_func") else made.add)(signature)
        if is_frozen:
            made.disable_compile()
        del _unfinished[id(made)]

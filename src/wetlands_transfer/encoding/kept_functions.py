"""Pickle a function once for many calls, and load it once, for as long as nothing about it changes.

- A snapshot watches every object that the function's pickle depends on. A function that uses anything which
  could change unseen has no snapshot, and is not kept.
- Each call must get fresh copies of the function's variables. So a receiver uses a function again only if
  the last call has left it as it was loaded.
"""

from __future__ import annotations

import sys
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

from ..code import library_objects, type_hints
from ..code.compiling import names_in
from ..code.definitions import DEFINITIONS, ForOneReceiver, refer_to
from ..code.functions import variables_of
from ..errors import TransferError
from ..peer import Peer
from ..pickling.pickler import dumps_if_no_class
from ..pickling.unpickler import loads
from ..routing.resolution import resolve, stays_inline
from ..routing.table import Table
from ..values.atoms import ATOMS
from .reads import RecordedReads

_CONTAINERS = frozenset({tuple, list, set, frozenset, dict})
# By module and name. These cannot change, or else their pickle is only a name.
_FIXED = frozenset(
    {"builtins.bytes", "builtins.range", "builtins.ellipsis", "re.Pattern", "numpy.ufunc"}
    | {"logging.Logger", "logging.RootLogger", "pathlib.PosixPath", "pathlib.WindowsPath"}
    | {"pathlib._local.PosixPath", "pathlib._local.WindowsPath", "numpy._ArrayFunctionDispatcher"}
)
_DESCRIPTION = ("__name__", "__qualname__", "__module__", "__doc__", "__defaults__")
_MAX_ITEMS = 2000
_MAX_BYTES = 1 << 16
_MAX_LOADED = 64
_HOST = Peer("the host", is_host=True)


class _Changeable(Exception):
    """A signal that a function uses something that a snapshot cannot vouch for."""


class _FunctionSnapshot(RecordedReads):
    """The reads of all that decides what a callable's pickle holds.

    Attributes:
        values: The objects that a type rule could give to a strategy.
        names_files: Whether the pickle has the receiver load a file of the user's.
    """

    def __init__(self, function: Any, peer: Peer) -> None:
        super().__init__()
        self.values: list[Any] = []
        self.names_files = False
        self.peer = peer
        self._seen: dict[int, Any] = {}
        self.size(sys.modules)  # a submodule that is imported later has to be sent too
        self._add(function)

    def _add(self, value: Any) -> None:
        kind = type(value)
        if kind in ATOMS or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if kind in _CONTAINERS:
            self._add_items(value)
        elif issubclass(kind, ForOneReceiver):
            self._add(self.answer(value.__sent_to__, self.peer))
        elif issubclass(kind, DEFINITIONS):
            self._add_definition(value)
        elif kind is BuiltinFunctionType and type(value.__self__) is ModuleType:
            return
        elif f"{kind.__module__}.{kind.__name__}" in _FIXED:
            self.values.append(value)
        else:
            raise _Changeable

    def _add_items(self, container: Any) -> None:
        if self.item_count + len(container) > _MAX_ITEMS:
            raise _Changeable
        for item in self.items(container):
            self._add(item)

    def _add_definition(self, definition: Any) -> None:
        reference = None if type(definition) is MethodType else refer_to(definition, self.peer)
        if reference is not None:
            if self.answer(refer_to, definition, self.peer) != reference:
                raise _Changeable
            self.names_files |= reference is not NotImplemented
        elif type(definition) is FunctionType:
            self._add_function(definition)
        else:
            raise _Changeable

    def _add_function(self, function: FunctionType) -> None:
        code, namespace = self.attribute(function, "__code__"), function.__globals__
        for name in _DESCRIPTION:
            self.attribute(function, name)
        self.size(namespace)
        for name in ("__package__", *names_in(code)[0]):
            self.entry(namespace, name)
        for cell in function.__closure__ or ():
            self.attribute(cell, "cell_contents")
        if (keyword_defaults := self.attribute(function, "__kwdefaults__")) is not None:
            self.items(keyword_defaults)
        for variables in variables_of(function, code):
            for name, value in variables.items():
                path = library_objects.path_of(name, value, namespace)
                path = path and self.answer(library_objects.path_of, name, value, namespace)
                if path is None or library_objects.has_copy(value, path):
                    self._add(value)
        self._add_items(self.attribute(function, "__dict__"))
        self._add_annotations(function)

    def _add_annotations(self, function: FunctionType) -> None:
        try:
            self.items(self.attribute(function, "__annotations__"))
        except Exception:  # Python 3.14 evaluates them now, and they may name what is not imported
            self.attribute(function, "__annotate__")
        for annotation in type_hints.own_annotations(function).values():
            for part in type_hints.parts_of(annotation):
                if type(part) in _CONTAINERS:  # as in Annotated[int, {"max": 9}]
                    self._add_inside(part)
            for name in type_hints.names_in_text(annotation):
                self.entry(function.__globals__, name)

    def _add_inside(self, container: Any) -> None:
        for item in self.items(container):
            if type(item) in _CONTAINERS:
                self._add_inside(item)


def _snapshot(function: Any, peer: Peer) -> _FunctionSnapshot | None:
    try:
        return _FunctionSnapshot(function, peer)
    except (_Changeable, TransferError, RecursionError, ValueError):  # the last for an empty cell
        return None


class KeptPickle:
    """The pickle of one callable, made again whenever the callable or a variable of its has changed."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._kept: tuple[_FunctionSnapshot | None, bytes | None] = (None, None)

    def current(self, peer: Peer, table: Table, default: str | None) -> bytes | None:
        """The pickle, for `KeptFunction`. None means that it has to be sent as any value is."""
        snapshot, body = self._kept
        is_stale = snapshot is None or snapshot.peer is not peer or snapshot.has_changed()
        if is_stale:
            self._kept, snapshot = (None, None), _snapshot(self._function, peer)
        if snapshot is None:
            return None
        for value in snapshot.values:
            if not stays_inline(table, resolve(table, value, None, default, peer.remote).name):
                return None
        if is_stale:
            body = dumps_if_no_class(self._function, peer)
            body = body if body is not None and len(body) <= _MAX_BYTES else None
            if not snapshot.has_changed():  # or another thread was at work
                self._kept = (snapshot, body)
        return body


_loaded: dict[bytes, tuple[Any, _FunctionSnapshot]] = {}


class KeptFunction:
    """The callable from `KeptPickle.current`, for one `with` block. No other thread gets it meanwhile."""

    def __init__(self, body: bytes, receiver: str) -> None:
        function, snapshot = _loaded.pop(body, (None, None))
        # A thread that the last call started may have changed it since.
        if snapshot is None or snapshot.has_changed():
            function, snapshot = _load(body, receiver)
        self._body, self._function, self._snapshot = body, function, snapshot

    def get(self) -> Any:
        return self._function

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        function, snapshot, self._function, self._snapshot = self._function, self._snapshot, None, None
        # To load a file is also to make its folder the current one, so that is done for each call.
        if snapshot is not None and not snapshot.names_files and not snapshot.has_changed():
            if len(_loaded) >= _MAX_LOADED:
                _loaded.clear()
            _loaded[self._body] = (function, snapshot)


def _load(body: bytes, receiver: str) -> tuple[Any, _FunctionSnapshot | None]:
    try:
        function = loads(body, (), receiver)
    except TransferError as error:
        raise TransferError(f"Cannot receive the function: {error}") from error
    return function, _snapshot(function, _HOST)

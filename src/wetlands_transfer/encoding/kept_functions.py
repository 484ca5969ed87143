"""Pickle a function once for many calls, and load it once, for as long as nothing about it changes.

- A snapshot lists every object that the function's pickle depends on. It holds them, so comparing by
  identity is exact. A function that uses anything which could change unseen has no snapshot, and is not kept.
- Each call must get fresh copies of the function's variables. So a receiver uses a function again only if
  the last call has left it as it was loaded.
"""

from __future__ import annotations

import contextlib
import operator
import sys
from collections.abc import Iterator
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

from ..code import library_objects, type_hints
from ..code.definitions import DEFINITIONS, ForOneReceiver, refer_to
from ..code.functions import variables_of
from ..errors import TransferError
from ..peer import Peer
from ..pickling.pickler import dumps_if_no_class
from ..pickling.unpickler import loads
from ..routing.resolution import resolve, stays_inline
from ..routing.table import Table
from ..values.atoms import ATOMS

_CONTAINERS = frozenset({tuple, list, set, frozenset, dict})
# By module and name. These cannot change, or else their pickle is only a name.
_FIXED = frozenset(
    {"builtins.bytes", "builtins.range", "builtins.ellipsis", "re.Pattern", "numpy.ufunc"}
    | {"logging.Logger", "logging.RootLogger", "pathlib.PosixPath", "pathlib.WindowsPath"}
    | {"pathlib._local.PosixPath", "pathlib._local.WindowsPath", "numpy._ArrayFunctionDispatcher"}
)
_MAX_OBJECTS = 2000
_MAX_BYTES = 1 << 16
_MAX_LOADED = 64
_HOST = Peer("the host", is_host=True)


class _Changeable(Exception):
    """A signal that a function uses something that a snapshot cannot vouch for."""


class _FunctionSnapshot:
    """All that decides what a callable's pickle holds.

    Attributes:
        objects: Compared by identity.
        facts: Compared by equality.
        values: The objects that a type rule could give to a strategy.
        names_files: Whether the pickle has the receiver load a file of the user's.
    """

    def __init__(self, function: Any, peer: Peer) -> None:
        self.objects: list[Any] = []
        self.facts: list[Any] = []
        self.values: list[Any] = []
        self.names_files = False
        self._peer = peer
        self._seen: set[int] = set()
        self._add(function)

    def is_same(self, other: _FunctionSnapshot | None) -> bool:
        return (
            other is not None
            and self.facts == other.facts
            and len(self.objects) == len(other.objects)
            and all(map(operator.is_, self.objects, other.objects))
        )

    def _add(self, value: Any) -> None:
        self.objects.append(value)
        kind = type(value)
        if kind in ATOMS or id(value) in self._seen:
            return
        self._seen.add(id(value))
        if kind in _CONTAINERS:
            self._add_items(value)
        elif issubclass(kind, ForOneReceiver):
            self._add(value.__sent_to__(self._peer))
        elif issubclass(kind, DEFINITIONS):
            self._add_definition(value)
        elif kind is BuiltinFunctionType and type(value.__self__) is ModuleType:
            return
        elif f"{kind.__module__}.{kind.__name__}" in _FIXED:
            self.values.append(value)
        else:
            raise _Changeable

    def _add_items(self, container: Any) -> None:
        if len(self.objects) + len(container) > _MAX_OBJECTS:
            raise _Changeable
        self.facts.append(len(container))
        for item in (*container, *container.values()) if type(container) is dict else tuple(container):
            self._add(item)

    def _add_definition(self, definition: Any) -> None:
        reference = None if type(definition) is MethodType else refer_to(definition, self._peer)
        self.facts.append(reference)
        if reference is None and type(definition) is FunctionType:
            self._add_function(definition)
        elif reference is None:
            raise _Changeable
        elif reference is not NotImplemented:
            self.names_files = True

    def _add_function(self, function: FunctionType) -> None:
        code, namespace = function.__code__, function.__globals__
        self.objects += (
            code,
            function.__name__,
            function.__qualname__,
            function.__module__,
            function.__doc__,
        )
        # The sizes show a variable that a call has added, and a submodule that has been imported since.
        self.facts += (len(namespace), len(sys.modules), namespace.get("__package__"))
        for variables in variables_of(function, code):
            for name, value in variables.items():
                path = library_objects.path_of(name, value, namespace)
                self.facts += (name, path)
                if path is None or library_objects.has_copy(value, path):
                    self._add(value)
                else:
                    self.objects.append(value)
            self.facts.append(len(variables))
        if vars(function):
            self._add_items(vars(function))
        annotations = type_hints.own_annotations(function)
        self.facts.append([*annotations])
        self.objects += annotations.values()
        for annotation in annotations.values():
            self.objects += map(namespace.get, type_hints.names_in_text(annotation))


def _snapshot(function: Any, peer: Peer) -> _FunctionSnapshot | None:
    try:
        return _FunctionSnapshot(function, peer)
    except (_Changeable, TransferError, RecursionError):
        return None


class KeptPickle:
    """The pickle of one callable, made again whenever the callable or a variable of its has changed."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._kept: tuple[_FunctionSnapshot | None, Peer | None, bytes | None] = (None, None, None)

    def current(self, peer: Peer, table: Table, default: str | None) -> bytes | None:
        """The pickle, for `loaded`. None means that it has to be sent as any value is."""
        now = _snapshot(self._function, peer)
        if now is None:
            return None
        snapshot, kept_for, body = self._kept
        for value in now.values:
            if not stays_inline(table, resolve(table, value, None, default, peer.remote).name):
                return None
        if kept_for is not peer or not now.is_same(snapshot):
            body = dumps_if_no_class(self._function, peer)
            body = body if body is not None and len(body) <= _MAX_BYTES else None
            if now.is_same(_snapshot(self._function, peer)):  # or another thread was at work
                self._kept = (now, peer, body)
        return body


_loaded: dict[bytes, tuple[Any, _FunctionSnapshot]] = {}


@contextlib.contextmanager
def loaded(body: bytes, receiver: str) -> Iterator[Any]:
    """The callable from `KeptPickle.current`, for one call. No other thread gets it meanwhile."""
    function, snapshot = _loaded.pop(body, (None, None))
    # A thread that the last call started may have changed it since.
    if snapshot is None or not snapshot.is_same(_snapshot(function, _HOST)):
        function, snapshot = _load(body, receiver)
    try:
        yield function
    finally:
        # To load a file is also to make its folder the current one, so that is done for each call.
        if snapshot is not None and not snapshot.names_files and snapshot.is_same(_snapshot(function, _HOST)):
            if len(_loaded) >= _MAX_LOADED:
                _loaded.clear()
            _loaded[body] = (function, snapshot)


def _load(body: bytes, receiver: str) -> tuple[Any, _FunctionSnapshot | None]:
    try:
        function = loads(body, (), receiver)
    except TransferError as error:
        raise TransferError(f"Cannot receive the function: {error}") from error
    return function, _snapshot(function, _HOST)

"""A digest of values and code that is the same in another run of a program, if they are.

A pickle will not do: it differs with the order of a set, and with the line on which a function stands. When
in doubt two values get different digests, which only costs the making of a resident.
"""

from __future__ import annotations

import contextvars
import enum
import functools
import hashlib
import os
import sys
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any

import cloudpickle

from wetlands_transfer.code import classes, locations
from wetlands_transfer.code.definitions import FunctionWrapper
from wetlands_transfer.code.functions import variables_of
from wetlands_transfer.engine import block_of

_MAX_ARRAY_BYTES = 2 << 30
_PIECE_BYTES = 1 << 24
_MAX_TEXTS = 100_000  # in an array that may hold paths
_PLAIN = (type(None), bool, int, float, complex, type(...), type(NotImplemented), range)
_CODE_PARTS = (
    *("co_name", "co_code", "co_consts", "co_names", "co_varnames", "co_freevars", "co_cellvars"),
    *("co_argcount", "co_posonlyargcount", "co_kwonlyargcount", "co_flags", "co_exceptiontable"),
)
# Python keeps these for itself, or they say nothing of what a class does. A dataclass's `__doc__` shows its
# defaults, with their addresses.
_SKIPPED_ATTRIBUTES = frozenset(
    {"__dict__", "__weakref__", "__slotnames__", "_abc_impl", "__firstlineno__", "__annotations__"}
    | {"__annotate__", "__annotate_func__", "__annotations_cache__", "__classdictcell__", "__doc__"}
)


class Incomparable(Exception):
    """A value of which nobody can tell whether a later one is equal."""


class Digest:
    """A digest that values are added to.

    Args:
        known: What stands for certain objects, by their ids.
        has_tokens: Whether a class that came by value differs from an equal one with another token.

    Attributes:
        texts: The strings and paths among the values, though not those that their code uses.
        met: What stood for the known objects that were met.
    """

    def __init__(self, known: Mapping[int, str] | None = None, *, has_tokens: bool = True) -> None:
        self.texts: set[str] = set()
        self.met: set[str] = set()
        self._known, self._has_tokens = known or {}, has_tokens
        self._hash = hashlib.sha256()
        # By id, and by whether code uses it: as an argument it is looked at again, for its texts.
        self._seen: dict[tuple[int, bool], tuple[int, Any]] = {}
        self._depth_in_code = 0

    def text(self) -> str:
        return self._hash.hexdigest()

    def add(self, value: Any) -> None:
        self._guarded(self._add, value)

    def add_class(self, cls: type) -> None:
        """Add what the class holds, even if it has a name to be imported by."""
        self._seen[id(cls), True], self._depth_in_code = (0, cls), 1
        self._guarded(self._add_class, cls)

    @staticmethod
    def _guarded(add: Any, value: Any) -> None:
        try:
            add(value)
        except Exception as error:  # it runs the user's `__reduce__`
            raise Incomparable(f"{type(error).__name__}: {error}") from error

    def _write(self, tag: str, data: Any = b"") -> None:
        self._hash.update(f"{tag} {len(data)} ".encode())
        self._hash.update(data)

    def _add_all(self, tag: str, values: Iterable[Any]) -> None:
        self._write(tag)
        for value in values:
            self._add(value)
        self._write("end")

    def _add(self, value: Any) -> None:
        kind = type(value)
        if kind in _PLAIN:
            self._write(kind.__name__, (hex(value) if kind is int else repr(value)).encode())
        elif kind is str:
            self._write("str", value.encode("utf-8", "surrogatepass"))
            self._note(value)
        elif kind is bytes:
            self._write("bytes", value)
            self._note(value)
        elif id(value) in self._known:
            self.met.add(self._known[id(value)])
            self._write("known", self._known[id(value)].encode())
        elif kind is tuple:
            self._add_all("tuple", value)
        elif kind is frozenset:
            self._add_set(value)
        elif (key := (id(value), self._depth_in_code > 0)) in self._seen:
            self._write(f"again {self._seen[key][0]}")
        else:
            self._seen[key] = len(self._seen), value  # holding it keeps its id its own
            self._add_object(value)

    def _note(self, path: Any) -> None:
        if not self._depth_in_code and 0 < len(path) < 4096:
            self.texts.add(os.fsdecode(path))

    def _add_object(self, value: Any) -> None:
        kind = type(value)
        if kind is list:
            self._add_all("list", value)
        elif kind in (dict, types.MappingProxyType):
            self._add_all(kind.__name__, value.items())
        elif kind is set:
            self._add_set(value)
        elif kind is bytearray:
            self._write("bytearray", value)
        elif issubclass(kind, getattr(sys.modules.get("numpy"), "ndarray", ())):
            self._add_array(value)
        elif kind is getattr(sys.modules.get("torch"), "Tensor", None):  # whose pickle holds an address
            self._add_all("tensor", (str(value.device), value.requires_grad, value.detach().cpu().numpy()))
        elif issubclass(kind, (type, types.FunctionType, types.ModuleType, types.CodeType)):
            self._depth_in_code += 1
            self._add_definition(value)
            self._depth_in_code -= 1
        elif kind is types.MethodType:
            self._add_all("method", (value.__func__, value.__self__))
        elif issubclass(kind, FunctionWrapper) or kind is functools.cached_property:
            self._add_all(kind.__name__, [getattr(value, "func", None) or value.__wrapped__])
        elif kind in (typing.TypeVar, types.MemberDescriptorType, types.GetSetDescriptorType):
            self._add_all(kind.__name__, [value.__name__])
        elif kind is contextvars.ContextVar:  # only the very same variable has the same values
            self._write(f"variable {os.getpid()} {id(value)}")
        else:
            self._add_reduced(value)

    def _add_set(self, values: Iterable[Any]) -> None:
        whole, seen, texts = self._hash, self._seen, []
        for value in values:
            self._hash, self._seen = (
                hashlib.sha256(),
                dict(seen) if type(value) not in (str, *_PLAIN) else seen,
            )
            self._add(value)
            texts.append(self.text())
        self._hash, self._seen = whole, seen
        self._write(type(values).__name__, "".join(sorted(texts)).encode())

    def _add_array(self, array: Any) -> None:
        if block_of(array) is not None:
            raise Incomparable("a shared array belongs to its program")
        if array.nbytes > _MAX_ARRAY_BYTES:
            raise Incomparable("an array is too large to compare")
        numpy = sys.modules["numpy"]
        if array.dtype.hasobject or type(array) not in (numpy.ndarray, numpy.memmap):
            return self._add_reduced(array)
        self._add_all("array", (type(array), array.dtype, array.shape, array.flags.f_contiguous))
        if array.dtype.kind in "US" and array.size <= _MAX_TEXTS:
            for text in array.ravel().tolist():
                self._note(text)
        flat = (array.T if array.flags.f_contiguous else array).reshape(-1)
        step = max(1, _PIECE_BYTES // max(1, array.itemsize))
        for start in range(0, len(flat), step):
            self._write("data", flat[start : start + step].tobytes())

    def _add_definition(self, value: Any) -> None:
        if isinstance(value, types.CodeType):
            self._add_all("code", (getattr(value, part, None) for part in _CODE_PARTS))
        elif isinstance(value, types.ModuleType):
            names = vars(value)
            self._add_all("module", names.items() if "__excerpt__" in names else _place(value))
        elif (module := _module_with(value)) is not None:
            self._add_all("name", (*_place(module), value.__qualname__))
        elif isinstance(value, type):
            self._add_class(value)
        else:
            variables = variables_of(value, value.__code__)
            self._add_all("function", (value.__qualname__, value.__code__, vars(value)))
            self._add_all("variables", (sorted(group.items()) for group in variables))

    def _add_class(self, cls: type) -> None:
        if cls.__module__ == "builtins":  # such as NoneType, which has no name there
            return self._add_all("name", [cls.__qualname__])
        token = classes.token_of(cls) if self._has_tokens else None
        self._add_all("class", (token, cls.__qualname__, type(cls), cls.__bases__))
        attributes = [pair for pair in vars(cls).items() if pair[0] not in _SKIPPED_ATTRIBUTES]
        self._add_all("attributes", sorted(attributes, key=lambda pair: pair[0]))

    def _add_reduced(self, value: Any) -> None:
        text = value.value if isinstance(value, enum.Enum) else value
        if isinstance(text, (str, bytes)):  # of a subclass, whose pickle may hold it in any form
            self._note(str.__str__(text) if isinstance(text, str) else bytes(text))
        if isinstance(text, os.PathLike):
            self._note(os.fspath(text))
            if type(value).__module__.partition(".")[0] == "pathlib":  # whose pickle has each part alone
                return self._write(type(value).__name__, os.fsencode(value))
        reduce = cloudpickle.CloudPickler.dispatch_table.get(type(value))
        reduced = reduce(value) if reduce else value.__reduce_ex__(4)
        if not isinstance(reduced, str):
            parts = [*reduced[:3], *(None if items is None else [*items] for items in reduced[3:5])]
            return self._add_all("object", parts)
        module = sys.modules.get(getattr(value, "__module__", None) or "")
        if module is not None and locations.attribute(module, reduced) is value and _is_by_name(module):
            self._add_all("name", (*_place(module), reduced))
        elif hasattr(value, "__wrapped__"):  # as from `functools.cache`
            self._add_all("wrapper", (type(value), value.__wrapped__))
        elif locations.is_installed(sys.modules[type(value).__module__]):  # as a ufunc is
            self._add_all("name", (type(value), reduced))
        else:
            raise Incomparable(f"{reduced} has no module")


def _module_with(definition: Any) -> types.ModuleType | None:
    module = locations.module_with(definition)
    return module if module is not None and _is_by_name(module) else None


def _is_by_name(module: types.ModuleType) -> bool:
    return module.__name__ not in locations.MAIN and locations.BY_VALUE_MARK not in vars(module)


def _place(module: types.ModuleType) -> tuple[Any, ...]:
    """What the file says needs no digest: a worker that has imported an edited file is not adopted."""
    return module.__name__, vars(module).get("__file__")

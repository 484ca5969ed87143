"""Pickle a value's structure, leaving holes for what travels another way.

- Large buffers stay out of the stream; it refers to them by index.
- Bytecode goes only to the same Python minor version, even inside an object's own pickle.
- Lists, dicts, numbers and strings stay in C, at the speed of plain pickle: Python code here runs
  only for other types.
"""

from __future__ import annotations

import io
import itertools
import pickle
import sys
import types
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Callable

import cloudpickle

from ..arrays import Layout, is_array
from ..code.definitions import DEFINITIONS, is_by_value, reduce_definition, same
from ..code.locations import MOVE_TO_A_MODULE, is_installed
from ..errors import TransferError
from ..memory.room import check_room
from ..memory.shared import block_of
from ..peer import THIS_PYTHON, Peer
from ..system.imports import imported
from ..values import dask_collections, multiprocessing_values, numpy_values, places, random_generators
from ..values.load_as import IfPossible, LoadAs
from .handling import Handling, handling_of
from .hidden_bytecode import holds_bytecode
from .libraries import advice_for, package_of
from .unpickler import load_if_possible, note_library

if TYPE_CHECKING:
    from ..arrays import Array

PROTOCOL = 5
_INLINE_BYTES = 1 << 14  # below this, copying an array into the stream is cheaper than a buffer of its own
_MAX_SEARCH = 1000  # objects, from each variable
_MAX_NESTING = 16  # of pickles inside pickles


def buffer_at(index: int) -> Any:
    """Stands in the stream for a buffer; the unpickler replaces it."""
    raise TransferError("this pickle was made by wetlands_transfer, and needs its buffers to be loaded.")


def require_python(version: tuple[int, int]) -> None:
    """Stands in the stream before bytecode, for a receiver whose version the sender did not know."""
    if version != THIS_PYTHON:
        raise TransferError(
            "it holds a function or class as bytecode of Python {}.{}, and this is Python {}.{}. "
            "Define it in a module that both sides can import.".format(*version, *THIS_PYTHON)
        )


def _call_after(first: None, function: Any, *args: Any) -> Any:
    return function(*args)


def _after(first: LoadAs, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """A reduction that loads `first` before any of its own parts."""
    return _call_after, (first, reduced[0], *reduced[1]), *reduced[2:]


class ValuePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler that puts everything in the stream or in `buffers`, which view the caller's data.

    Attributes:
        current: The object being reduced, to blame if pickling fails.
        owners: For the id of a view that we made, the value that it was made from.
        held: Objects that have to live until the receiver has loaded the stream.
    """

    _nesting = 0
    _sent_before: Any = ()  # the ids of the definitions that went by value in the pickles around this one

    def __init__(
        self,
        file: Any,
        peer: Peer,
        buffers: list[Any],
        buffer_callback: Callable[[pickle.PickleBuffer], bool] | None = None,
    ) -> None:
        super().__init__(file, PROTOCOL, buffer_callback)
        self.peer = peer
        self.buffers = buffers
        self.current: Any = None
        self.owners: dict[int, Any] = {}
        self.held: list[Any] = []
        self._libraries: set[tuple[str, bool]] = set()  # those that the stream has named
        self._by_value: dict[int, Any] = {}  # functions and classes, by id

    def reducer_override(self, obj: Any) -> Any:
        cls = type(obj)
        if cls is LoadAs:
            return NotImplemented
        if isinstance(obj, DEFINITIONS):
            reduced = reduce_definition(obj, self.peer)
            if reduced is None:
                return super().reducer_override(obj)
            if reduced is not NotImplemented and is_by_value(obj, reduced):
                self._by_value[id(obj)] = obj
                if isinstance(obj, type) and id(obj) in self._sent_before:
                    return reduced[:2]  # which finds the class, and leaves it as it is
            return reduced
        if cls is types.CodeType:
            return self._reduce_code(obj)
        if cls is IfPossible:
            return self._reduce_if_possible(obj)
        numpy = imported("numpy")
        if numpy is not None:
            if issubclass(cls, numpy.dtype):
                return numpy_values.reduce_dtype(obj)
            if issubclass(cls, numpy.generic) and (cls is obj.dtype.type or not _has_own_pickle(cls)):
                return numpy_values.reduce_scalar(obj)
        self.current = obj
        return self.reduce_value(obj)

    def reduce_value(self, value: Any) -> Any:
        """Reduce an object that is data, and so could take another route."""
        numpy = imported("numpy")
        if numpy is None or not issubclass(type(value), numpy.ndarray):
            return self._reduce_foreign(value)
        if type(value) not in (numpy.ndarray, numpy.memmap):
            return self._reduce_subclass(value, numpy)
        if value.dtype.hasobject or value.dtype.kind == "T":
            return numpy_values.reduce_items(value)
        return self._reduce_raw(value, numpy)

    def explain(self, error: Exception, culprit: Any) -> TransferError:
        """Say why pickling failed, and what to do about it."""
        packages = [package for package, _ in self._libraries]
        return _explain(error, culprit, packages, self._advice_on_variable(culprit))

    def _advice_on_variable(self, culprit: Any) -> str | None:
        """What to do, if a variable of a function or a class has brought the object into the pickle."""
        for definition in reversed(self._by_value.values()):
            for name, value in places.variables_of(definition):
                inside = itertools.islice(places.walk(value, ""), _MAX_SEARCH)
                if any(each is culprit for each, _ in inside):
                    writer = sys.modules.get(getattr(definition, "__globals__", {}).get("__name__", ""))
                    if writer and writer.__name__ != definition.__module__ and is_installed(writer):
                        return f"The decorator of {definition.__qualname__} holds it. {MOVE_TO_A_MODULE}"
                    return (
                        f"{definition.__qualname__} uses {name}, so it is sent with the code. Make it inside "
                        "the function, or pass what the function needs of it as an argument."
                    )
        return None

    @property
    def holds_class(self) -> bool:
        """Whether a class has gone by value."""
        return any(isinstance(each, type) for each in self._by_value.values())

    def _reduce_subclass(self, array: Any, numpy: Any) -> Any:
        data, handling = numpy.ndarray.view(array, numpy.ndarray), handling_of(type(array))
        if handling.has_own_pickle and block_of(data) is None:
            check_room(data.nbytes)
            return self._checked(array, handling, numpy_values.keeping_byte_order(data, self._own(array)))
        self.owners[id(data)] = array
        reduced = numpy_values.reduce_subclass(array, data)
        return self._noted(handling, reduced, is_exact=package_of(type(array)) == "numpy")

    def _reduce_foreign(self, value: Any) -> Any:
        handling = handling_of(type(value))
        if handling.is_generator:
            reduced = random_generators.reduce_global(value)
            if reduced is not NotImplemented:
                return reduced
            random_generators.warn_if_unasked(value, list(self._by_value.values()))
        reduced = NotImplemented if handling.adapter is None else handling.adapter(value, self.peer)
        if reduced is not NotImplemented:
            if isinstance(reduced, str):
                return reduced
            self.owners.update((id(part), value) for part in reduced[1][:1] if is_array(part))
            if multiprocessing_values.is_proxy(value):
                self.held.append(value)
            return self._noted(handling, reduced, is_exact=True)
        is_first = handling.library is not None and (handling.library.package, False) not in self._libraries
        if is_first or (handling.has_own_pickle and self.peer.python != THIS_PYTHON):
            return self._checked(value, handling, self._own(value))
        return NotImplemented

    def _own(self, value: Any) -> Any:
        """The reduction that plain pickle would use."""
        reducer = self.dispatch_table.get(type(value))
        return value.__reduce_ex__(PROTOCOL) if reducer is None else reducer(value)

    def _checked(self, value: Any, handling: Handling, reduced: Any) -> Any:
        """An object's own reduction, guarded against other versions of Python and of its library."""
        if not isinstance(reduced, tuple):
            return reduced
        if handling.has_own_pickle and self.peer.python != THIS_PYTHON and holds_bytecode(reduced):
            reduced = self._for_this_python(f"the code inside this {type(value).__name__}", reduced)
        if package_of(type(value)) == "dask":
            reduced = dask_collections.tried_on_arrival(value, reduced)
        return self._noted(handling, reduced, is_exact=False)

    def _noted(self, handling: Handling, reduced: tuple[Any, ...], *, is_exact: bool) -> tuple[Any, ...]:
        library = handling.library
        if library is None or (library.package, is_exact) in self._libraries:
            return reduced
        self._libraries.add((library.package, is_exact))
        return _after(LoadAs(note_library, *library[:-1], is_exact), reduced)

    def _reduce_if_possible(self, wish: IfPossible) -> Any:
        """In a pickle of its own, so that a failure on either side leaves ours unharmed."""
        if self._nesting == _MAX_NESTING:
            return same, (wish.otherwise,)
        stream = io.BytesIO()
        inner = ValuePickler(stream, self.peer, [])
        inner._nesting, inner._sent_before = self._nesting + 1, {*self._sent_before, *self._by_value}
        try:
            inner.dump(wish.value)
        except Exception:
            return same, (wish.otherwise,)
        self._by_value.update(inner._by_value)
        return load_if_possible, (stream.getvalue(), list(map(bytes, inner.buffers)), wish.otherwise)

    def _reduce_raw(self, array: Array, numpy: Any) -> Any:
        layout = Layout.of(array)
        data: Any = numpy_values.raw_bytes(array, layout)
        if array.nbytes < _INLINE_BYTES:
            data = bytearray(data)
        else:
            self.buffers.append(data)
            data = LoadAs(buffer_at, len(self.buffers) - 1)
        return numpy.ndarray, (layout.shape, layout.dtype, data, 0, None, layout.order)

    def _reduce_code(self, code: types.CodeType) -> Any:
        if self.peer.python == THIS_PYTHON:
            return NotImplemented
        return self._for_this_python(code.co_name, self._own(code))

    def _for_this_python(self, what: str, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
        if self.peer.python is None:
            return _after(LoadAs(require_python, THIS_PYTHON), reduced)
        raise TransferError(
            "{} would travel as bytecode of Python {}.{}, and {} runs Python {}.{}. Send the plain function, "
            "or define it in a module file and call that by its path.".format(
                what, *THIS_PYTHON, self.peer.label, *self.peer.python
            )
        )


def _has_own_pickle(cls: type) -> bool:
    return handling_of(cls).has_own_pickle


def _explain(error: Exception, culprit: Any, packages: Iterable[str], advice: str | None) -> TransferError:
    if isinstance(error, TransferError):
        return error
    if isinstance(error, RecursionError) or isinstance(error.__cause__, RecursionError):
        return TransferError(
            "it is nested beyond Python's recursion limit, which leaves room for 100 levels. Flatten it."
        )
    if isinstance(culprit, (io.RawIOBase, io.BufferedIOBase)):
        return TransferError(
            f"this {type(culprit).__name__} cannot be pickled ({error}). "
            'Send its path, or open it for reading and use transfer="file" to send its contents.'
        )
    advice = advice_for(
        [*packages, package_of(type(culprit))],
        advice
        or "Send plain data that the other side can rebuild it from, or register a strategy for its type.",
    )
    return TransferError(
        f"this {type(culprit).__name__} cannot be pickled ({type(error).__name__}: {error}). {advice}"
    )


def dumps(value: Any, peer: Peer = Peer()) -> tuple[bytes, list[Any]]:  # noqa: B008
    """Pickle one value whole. See `unpickler.loads`."""
    stream = io.BytesIO()
    pickler = ValuePickler(stream, peer, [])
    try:
        pickler.dump(value)
    except TransferError:
        raise
    except Exception as error:
        raise pickler.explain(error, value if pickler.current is None else pickler.current) from error
    return stream.getvalue(), pickler.buffers


def dumps_if_no_class(value: Any, peer: Peer) -> bytes | None:
    """A pickle that needs no buffers and holds no class by value, or None. `dumps` explains a failure."""
    stream = io.BytesIO()
    pickler = ValuePickler(stream, peer, [])
    try:
        pickler.dump(value)
    except Exception:
        return None
    return None if pickler.buffers or pickler.holds_class else stream.getvalue()

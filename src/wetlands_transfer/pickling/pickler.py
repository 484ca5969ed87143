"""Pickle a value's structure, leaving holes for what travels another way.

- Large buffers stay out of the stream; it refers to them by index.
- Bytecode goes only to the same Python minor version.
- Lists, dicts, numbers and strings stay in C, at the speed of plain pickle: Python code here runs
  only for other types.
"""

from __future__ import annotations

import io
import sys
import types
from typing import TYPE_CHECKING, Any

import cloudpickle

from ..arrays import Layout, is_array
from ..code.definitions import DEFINITIONS, reduce_definition
from ..errors import TransferError
from ..peer import THIS_PYTHON, Peer
from ..values import memoryviews, numpy_values, pandas_values, pil_images, torch_tensors
from ..values.load_as import LoadAs

if TYPE_CHECKING:
    from ..arrays import Array

PROTOCOL = 5
_INLINE_BYTES = 1 << 14  # below this, copying an array into the stream is cheaper than a buffer of its own

# By top-level package, for classes whose own pickles are slow, lossy or tied to one version. Each
# returns what `__reduce__` would, or NotImplemented. An array that is its first argument gets its place.
_ADAPTERS = {
    "pandas": pandas_values.reduce,
    "PIL": pil_images.reduce,
    "torch": torch_tensors.reduce,
    "xarray": pandas_values.reduce_in_xarray,
}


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


def _second(first: None, second: Any) -> Any:
    return second


class ValuePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler that puts everything in the stream or in `buffers`, which view the caller's data."""

    def __init__(self, file: Any, peer: Peer, buffers: list[Any]) -> None:
        super().__init__(file, PROTOCOL)
        self.peer = peer
        self.buffers = buffers
        self.current: Any = None  # the object being reduced, to blame if pickling fails
        self.owners: dict[int, Any] = {}  # for the id of a view that we made, the value it was made from

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is LoadAs:
            return NotImplemented
        if isinstance(obj, DEFINITIONS):
            reduced = reduce_definition(obj, self.peer)
            return super().reducer_override(obj) if reduced is None else reduced
        if type(obj) is types.CodeType:
            return self._reduce_code(obj)
        numpy = sys.modules.get("numpy")
        if numpy is not None:
            if isinstance(obj, numpy.dtype):
                return numpy_values.reduce_dtype(obj)
            if isinstance(obj, numpy.generic):
                return numpy_values.reduce_scalar(obj)
        self.current = obj
        return self.reduce_value(obj)

    def reduce_value(self, value: Any) -> Any:
        """Reduce an object that is data, and so could take another route."""
        numpy = sys.modules.get("numpy")
        if numpy is None or not isinstance(value, numpy.ndarray):
            return self._reduce_foreign(value)
        if type(value) not in (numpy.ndarray, numpy.memmap):
            data = numpy.ndarray.view(value, numpy.ndarray)
            self.owners[id(data)] = value
            return numpy_values.reduce_subclass(value, data)
        if value.dtype.hasobject or value.dtype.kind == "T":
            return numpy_values.reduce_items(value)
        return self._reduce_raw(value, numpy)

    def _reduce_foreign(self, value: Any) -> Any:
        if type(value) is memoryview:
            return memoryviews.reduce_memoryview(value)
        if isinstance(value, BaseException):
            # Importing distributed has tblib pickle every exception, and the receiver may not have tblib.
            reducer = self.dispatch_table.get(type(value))
            if getattr(reducer, "__module__", None) == "tblib.pickling_support":
                return value.__reduce_ex__(PROTOCOL)
        adapter = _ADAPTERS.get(str(type(value).__module__).partition(".")[0])
        reduced = NotImplemented if adapter is None else adapter(value)
        if reduced is not NotImplemented:
            self.owners.update((id(part), value) for part in reduced[1][:1] if is_array(part))
        return reduced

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
        if self.peer.python is None:
            function, args = self.dispatch_table[types.CodeType](code)
            return _second, (LoadAs(require_python, THIS_PYTHON), LoadAs(function, *args))
        if self.peer.python != THIS_PYTHON:
            raise TransferError(
                "{} would travel as bytecode of Python {}.{}, and {} runs Python {}.{}. Define it in a "
                "module file.".format(code.co_name, *THIS_PYTHON, self.peer.label, *self.peer.python)
            )
        return NotImplemented


def explain(error: Exception, culprit: Any) -> TransferError:
    """Say why pickling failed, and what to do about it."""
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
    return TransferError(
        f"this {type(culprit).__name__} cannot be pickled ({type(error).__name__}: {error}). "
        "Send plain data that the other side can rebuild it from, or register a strategy for its type."
    )


def dumps(value: Any, peer: Peer = Peer()) -> tuple[bytes, list[Any]]:  # noqa: B008
    """Pickle one value whole. See `unpickler.loads`."""
    stream = io.BytesIO()
    pickler = ValuePickler(stream, peer, [])
    try:
        pickler.dump(value)
    except Exception as error:
        raise explain(error, value if pickler.current is None else pickler.current) from error
    return stream.getvalue(), pickler.buffers

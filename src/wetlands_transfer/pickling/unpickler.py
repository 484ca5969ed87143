"""Load what `pickler` wrote, whichever versions of Python and NumPy wrote it."""

from __future__ import annotations

import functools
import io
import pickle
import sys
from collections.abc import Sequence
from typing import Any

from ..errors import TransferError
from ..values.numpy_values import find_moved

# What Python 3.13 calls some standard classes in its pickles, and the names that older ones know.
_MOVED_MODULES = {"pathlib._local": "pathlib"}
_RENAMED = {("re", "PatternError"): "error"}


class ValueUnpickler(pickle.Unpickler):
    """An unpickler that fills the holes in a stream: each keyword replaces our function of that name."""

    # What `find_class` returns ends up in the memo, so it must not refer to the unpickler:
    # a cycle would keep the received arrays, and so their segments, until the next collection.

    def __init__(self, file: Any, buffers: Sequence[Any], receiver: str, **replacements: Any) -> None:
        super().__init__(file)
        self._receiver = receiver
        self._ours = {"buffer_at": functools.partial(writable_buffer, buffers), **replacements}

    def persistent_load(self, leaf: Any) -> Any:
        return leaf

    def find_class(self, module: str, name: str) -> Any:
        if name in self._ours and module.startswith("wetlands_transfer."):
            return self._ours[name]
        if sys.version_info < (3, 13):
            module = _MOVED_MODULES.get(module, module)
            name = _RENAMED.get((module, name), name)
        try:
            moved = find_moved(module, name) if module.partition(".")[0] == "numpy" else None
            return super().find_class(module, name) if moved is None else moved
        except (ImportError, AttributeError) as error:
            raise TransferError(
                f"it needs {module}.{name}, which {self._receiver} lacks ({error}). Install or import "
                f"{module.partition('.')[0]} there, in a version that has it, or send plain data instead."
            ) from error

    def load_next(self) -> Any:
        try:
            return self.load()
        except TransferError:
            raise
        except ImportError as error:
            raise lacking(self._receiver, error) from error
        except Exception as error:
            raise TransferError(
                f"{self._receiver} cannot rebuild it ({type(error).__name__}: {error}). "
                "Use the same version of its library on both sides, or send plain data instead."
            ) from error


def writable_buffer(buffers: Sequence[Any], index: int) -> Any:
    buffer = buffers[index]
    return bytearray(buffer) if memoryview(buffer).readonly else buffer


def lacking(receiver: str, error: ImportError) -> TransferError:
    return TransferError(
        f"it needs {error.name or 'a package'}, which {receiver} lacks ({error}). "
        "Add it to that environment's dependencies."
    )


def loads(body: bytes, buffers: Sequence[Any], receiver: str = "this process") -> Any:
    """Invert `pickler.dumps`."""
    return ValueUnpickler(io.BytesIO(body), buffers, receiver).load_next()

"""Load what `pickler` wrote, whichever versions of Python and NumPy wrote it."""

from __future__ import annotations

import functools
import io
import pickle
import sys
from collections.abc import Sequence
from typing import Any

from ..code.locations import MOVE_TO_A_MODULE, why_not_lent
from ..errors import TransferError
from ..values.numpy_values import find_moved
from .libraries import Library, advice_for, differences, warn_of_differences

# What Python 3.13 calls some standard classes in its pickles, and the names that older ones know.
_MOVED_MODULES = {"pathlib._local": "pathlib"}
_RENAMED = {("re", "PatternError"): "error"}


def note_library(*library: Any) -> None:
    """Stands in the stream before the first object of a library; the unpickler replaces it."""


def _note(libraries: list[Library], *library: Any) -> None:
    libraries.append(Library(*library))


class ValueUnpickler(pickle.Unpickler):
    """An unpickler that fills the holes in a stream: each keyword replaces our function of that name."""

    # What `find_class` returns ends up in the memo, so it must not refer to the unpickler:
    # a cycle would keep the received arrays, and so their segments, until the next collection.

    def __init__(
        self, file: Any, buffers: Sequence[Any], receiver: str, out_of_band: Any = (), **replacements: Any
    ) -> None:
        super().__init__(file, buffers=out_of_band)
        self._receiver = receiver
        self._libraries: list[Library] = []
        self._ours = {
            "buffer_at": functools.partial(writable_buffer, buffers),
            "note_library": functools.partial(_note, self._libraries),
            **replacements,
        }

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
            raise self._failure(
                f"it needs {module}.{name}, which {self._receiver} lacks ({error}).",
                f"Install or import {module.partition('.')[0]} there, in a version that has it, "
                f"or send plain data instead.{why_not_lent(error)}",
            ) from error

    def load_next(self) -> Any:
        try:
            value = self.load()
        except TransferError:
            raise
        except ImportError as error:
            raise self._failure(*_lacking(self._receiver, error)) from error
        except Exception as error:
            raise self._failure(
                f"{self._receiver} cannot rebuild it ({type(error).__name__}: {error}).",
                "Use the same version of its library on both sides, or send plain data instead.",
            ) from error
        if self._libraries:
            warn_of_differences(self._libraries, self._receiver)
        return value

    def _failure(self, cause: str, remedy: str) -> TransferError:
        if "module '__main__'" in cause:  # its own pickle names a definition of the sender's script
            remedy = f"Its pickle holds only a name, which only your script knows. {MOVE_TO_A_MODULE}"
        remedy = advice_for([library.package for library in self._libraries], remedy)
        return TransferError(f"{cause} {differences(self._libraries, self._receiver)}{remedy}")


def writable_buffer(buffers: Sequence[Any], index: int) -> Any:
    buffer = buffers[index]
    return bytearray(buffer) if memoryview(buffer).readonly else buffer


def lacking(receiver: str, error: ImportError) -> TransferError:
    return TransferError(" ".join(_lacking(receiver, error)))


def _lacking(receiver: str, error: ImportError) -> tuple[str, str]:
    cause = f"it needs {error.name or 'a package'}, which {receiver} lacks ({error})."
    return cause, "Add it to that environment's dependencies."


def load_if_possible(body: bytes, buffers: Sequence[Any], otherwise: Any) -> Any:
    try:
        return loads(body, buffers)
    except TransferError:
        return otherwise


def loads(body: bytes, buffers: Sequence[Any], receiver: str = "this process") -> Any:
    """Invert `pickler.dumps`."""
    return ValueUnpickler(io.BytesIO(body), buffers, receiver).load_next()

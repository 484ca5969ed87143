"""Say how two values differ, more strictly than `==`: types, dtypes and masks count, and NaN equals NaN."""

from __future__ import annotations

import copyreg
import io
import types
from collections.abc import Iterable, Iterator
from typing import Any

from ..arrays import is_array
from ..values.places import subscript


def difference(sent: Any, arrived: Any) -> str | None:
    """The first difference, in words, or None."""
    return next(_differences(sent, arrived, "the value", {}), None)


def _differences(sent: Any, arrived: Any, place: str, seen: dict[Any, Any]) -> Iterator[str]:
    if sent is arrived or (id(sent), id(arrived)) in seen:
        return
    seen[id(sent), id(arrived)] = (sent, arrived)  # held, so that the ids stay theirs

    def within(parts: Iterable[tuple[str, Any, Any]]) -> Iterator[str]:
        for suffix, one, other in parts:
            yield from _differences(one, other, place + suffix, seen)

    if isinstance(sent, io.BytesIO) and isinstance(arrived, io.IOBase):
        if rest_of(sent) != rest_of(arrived):
            yield f"{place} has other contents"
    elif type(sent) is not type(arrived) and not _is_mapped(sent, arrived):
        yield f"{place} was of type {type(sent).__name__} and is of type {type(arrived).__name__}"
    elif is_array(sent):
        for name in ("dtype", "shape"):
            if getattr(sent, name) != getattr(arrived, name):
                yield f"{place} had {name} {getattr(sent, name)} and has {name} {getattr(arrived, name)}"
        yield from within(_array_parts(sent, arrived))
    elif isinstance(sent, (bytes, bytearray, set, frozenset, type, types.FunctionType)):
        if sent != arrived:
            yield f"{place} has other contents"
    elif isinstance(sent, (str, int, float, complex)):
        if repr(sent) != repr(arrived):
            yield f"{place} was {sent!r:.80} and is {arrived!r:.80}"
    elif type(sent) in (list, tuple):
        if len(sent) != len(arrived):
            yield f"{place} had {len(sent)} items and has {len(arrived)}"
        yield from within((subscript(index), *pair) for index, pair in enumerate(zip(sent, arrived)))
    elif type(sent) is dict:
        if sent.keys() != arrived.keys():
            yield f"{place} had the keys {list(sent)} and has {list(arrived)}"
        yield from within((subscript(key), sent[key], arrived[key]) for key in sent)
    elif hasattr(sent, "identical") or hasattr(sent, "equals"):  # xarray's and pandas' own strict tests
        if not (sent.identical if hasattr(sent, "identical") else sent.equals)(arrived):
            yield f"{place} has other contents"
    else:
        yield from within(("", one, other) for one, other in zip(_state(sent), _state(arrived)))


def rest_of(file: Any) -> bytes:
    """What is left to read in a binary file, which stays where it is."""
    position = file.tell()
    data: bytes = file.read()
    file.seek(position)
    return data


def _is_mapped(sent: Any, arrived: Any) -> bool:
    return is_array(sent) and {type(sent).__name__, type(arrived).__name__} == {"memmap", "ndarray"}


def _array_parts(sent: Any, arrived: Any) -> Iterator[tuple[str, Any, Any]]:
    import numpy as np

    one, other = np.asarray(sent), np.asarray(arrived)
    if one.dtype.names is not None:  # field by field, since padding holds anything
        yield from ((subscript(name), one[name], other[name]) for name in one.dtype.names)
    elif one.dtype.hasobject or one.dtype.kind == "T":
        yield "", one.tolist(), other.tolist()
    elif one.dtype.char in "gG":  # long doubles have padding too
        yield "", list(map(repr, one.flat)), list(map(repr, other.flat))
    else:
        yield "", one.tobytes(), other.tobytes()
    if isinstance(sent, np.ma.MaskedArray):
        yield ".mask", np.ma.getmaskarray(sent), np.ma.getmaskarray(arrived)
        yield ".fill_value", np.asarray(sent.fill_value), np.asarray(arrived.fill_value)
    elif type(sent) is type(arrived) and not isinstance(sent, np.memmap):
        yield ".__dict__", getattr(sent, "__dict__", None), getattr(arrived, "__dict__", None)


def _state(value: Any) -> list[Any]:
    """What pickle would rebuild the value from."""
    if isinstance(value, memoryview):
        return [value.format, value.shape, value.tobytes()]
    reduce = copyreg.dispatch_table.get(type(value))
    reduced = reduce(value) if reduce else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced]
    arguments, state, items, pairs = (*reduced[1:5], None, None, None)[:4]
    return [arguments, state, list(items or ()), list(pairs or ())]

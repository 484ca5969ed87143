"""A memoryview as its bytes and its form. Left to cloudpickle, it would arrive as bytes."""

from __future__ import annotations

from typing import Any, Tuple

from ..errors import TransferError
from ..memory.room import check_room
from ..text import without_prefix

Form = Tuple[str, Tuple[int, ...], bool]  # format, shape, and whether it is read-only

_CASTABLE = frozenset("cbB?hHiIlLqQnNfdP")


def form_of(view: memoryview) -> Form | None:
    """What `rebuild` needs besides the bytes, or None if no cast of bytes gives such a view."""
    try:
        shape = tuple(view.shape or ())
    except ValueError:  # released
        return None
    if without_prefix(view.format, "@") not in _CASTABLE or (0 in shape and len(shape) > 1):
        return None
    return view.format, shape, view.readonly


def flat(view: memoryview) -> memoryview:
    """The bytes in C order. They are copied only if they are scattered."""
    if view.c_contiguous and view.nbytes:
        return view.cast("B")
    check_room(view.nbytes)
    return memoryview(view.tobytes())


def rebuild(data: bytearray, format: Any, shape: tuple[int, ...], readonly: bool) -> memoryview:
    view: memoryview = memoryview(data).cast(format, shape) if data else memoryview(data).cast(format)
    return view.toreadonly() if readonly else view


def reduce_memoryview(view: memoryview) -> tuple[Any, ...]:
    form = form_of(view)
    if form is None:
        raise TransferError(
            "this memoryview is released, or has a format or shape that Python cannot rebuild. "
            "Send np.asarray(view) or view.tobytes()."
        )
    check_room(view.nbytes)
    return rebuild, (bytearray(flat(view)), *form)

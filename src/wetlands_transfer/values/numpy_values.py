"""How arrays, NumPy scalars and dtypes are pickled. NumPy's own pickles do not load across 1 and 2.

Each `reduce_*` returns what `__reduce__` would. The functions they name are part of the wire format.
"""

from __future__ import annotations

import sys
import types
from typing import TYPE_CHECKING, Any, Tuple

from ..arrays import Layout, build_dtype, describe_dtype, opaque
from ..memory.room import check_room

if TYPE_CHECKING:
    from ..arrays import Array, DType

Reduced = Tuple[Any, ...]


def reduce_dtype(dtype: DType) -> Reduced:
    return build_dtype, (describe_dtype(dtype),)


def reduce_scalar(scalar: Any) -> Reduced:
    import numpy as np

    # Through an array, strings would lose their trailing nulls.
    if isinstance(scalar, np.str_):
        return type(scalar), ("".join(scalar),)
    if isinstance(scalar, np.bytes_):
        return type(scalar), (bytes(memoryview(scalar)),)
    if scalar.dtype.hasobject:
        return _only_item, (np.array(scalar),)
    return _scalar, (scalar.dtype, scalar.tobytes())


def _scalar(dtype: DType, data: bytes) -> Any:
    return Layout(dtype, (), "C").view(bytearray(data))[()]


def _only_item(array: Array) -> Any:
    return array[()]


def raw_bytes(array: Array, layout: Layout) -> memoryview:
    """The bytes of a pointer-free array in the layout's order. They are copied only if they are scattered."""
    import numpy as np

    if not array.nbytes:
        return memoryview(b"")
    if not array.flags.forc:
        check_room(array.nbytes)
    return opaque(array).ravel(layout.order).view(np.uint8).data


def reduce_items(array: Array) -> Reduced:
    """For an array that holds pointers: its items go by value. They come second, so that cycles close."""
    names = array.dtype.names
    items = array.ravel().tolist() if names is None else {name: array[name] for name in names}
    return _blank, tuple(Layout.of(array)), (items,), None, None, _set_items


def _blank(dtype: DType, shape: tuple[int, ...], order: Any) -> Array:
    import numpy as np

    return np.zeros(shape, dtype, order)


def _set_items(array: Array, state: tuple[Any]) -> None:
    import numpy as np

    (items,) = state
    if isinstance(items, dict):
        for name, field in items.items():
            array[name] = field
    else:
        flat = np.empty(len(items), array.dtype)
        for index, item in enumerate(items):  # one by one, or NumPy would unpack items that are sequences
            flat[index] = item
        array[...] = flat.reshape(array.shape)


def reduce_subclass(array: Array, data: Array) -> Reduced:
    """For a masked array, a recarray or a user's subclass: the plain `data` in it, and its attributes."""
    if array is getattr(sys.modules.get("numpy.ma"), "masked", None):
        return _masked_constant, ()
    slots = {name: getattr(array, name) for name in slot_names(type(array)) if hasattr(array, name)}
    state = (dict(getattr(array, "__dict__", {})), slots)
    return _view_as, (data, type(array)), state, None, None, _set_attributes


def slot_names(cls: type) -> list[str]:
    return [
        name
        for base in cls.__mro__
        if "__slots__" in vars(base)
        for name, attribute in vars(base).items()
        if isinstance(attribute, types.MemberDescriptorType)
    ]


def _masked_constant() -> Any:
    import numpy.ma

    return numpy.ma.masked


def _view_as(data: Array, cls: type[Array]) -> Array:
    return data.view(cls)


def _set_attributes(array: Array, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    attributes, slots = state
    if attributes:
        vars(array).update(attributes)
    for name, value in slots.items():
        object.__setattr__(array, name, value)


def find_moved(module: str, name: str) -> Any:
    """Find a class or function that the sender's NumPy keeps in another place than ours, or return None."""
    import importlib

    import numpy as np

    if module == "numpy" and name in ("bool", "bool_"):
        return np.bool_
    parts = module.split(".")
    if name == "chararray":  # NumPy 2.5 warns whoever asks for it by its public name
        parts = ["numpy", "core", "defchararray"]
    if len(parts) == 1:
        return None
    if parts[1] in ("core", "_core"):
        # NumPy 1.26 has both names, each with some of the contents; NumPy 2 warns about the old one.
        parts[1] = "core" if np.__version__.startswith("1.") else "_core"
    for candidate in (".".join(parts), "numpy"):
        try:
            found = vars(importlib.import_module(candidate)).get(name)
        except ImportError:
            continue
        if found is not None:
            return found
    return None

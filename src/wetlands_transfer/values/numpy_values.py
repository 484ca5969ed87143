"""How arrays, NumPy scalars and dtypes are pickled. NumPy's own pickles do not load across 1 and 2.

Each `reduce_*` returns what `__reduce__` would. The functions they name are part of the wire format.
"""

from __future__ import annotations

import collections
import functools
import gc
import sys
import types
import warnings
from typing import TYPE_CHECKING, Any, Tuple

from ..arrays import Layout, build_dtype, describe_dtype, opaque
from ..errors import TransferError
from ..memory.room import check_room
from .load_as import LoadAs

if TYPE_CHECKING:
    from ..arrays import Array, DType

Reduced = Tuple[Any, ...]


def reduce_dtype(dtype: DType) -> Reduced:
    return build_dtype, (describe_dtype(dtype),)


def reduce_scalar(scalar: Any) -> Reduced:
    import numpy as np

    dtype = np.generic.dtype.__get__(scalar)
    plain: Reduced
    # Through an array, strings would lose their trailing nulls.
    if isinstance(scalar, np.str_):
        plain = np.str_, ("".join(str.__iter__(scalar)),)
    elif isinstance(scalar, np.bytes_):
        plain = np.bytes_, (bytes(memoryview(scalar)),)
    elif dtype.hasobject:
        plain = _only_item, (np.array(scalar),)
    else:
        plain = _scalar, (dtype, np.generic.tobytes(scalar))
    if type(scalar) is dtype.type:
        return plain
    arguments = (type(scalar), LoadAs(plain[0], *plain[1]))
    return _scalar_as, arguments, _attributes_of(scalar), None, None, _set_attributes


def _scalar_as(cls: type, plain: Any) -> Any:
    scalar = type(plain).__new__(cls, plain)  # the subclass's own constructor may take anything
    if type(scalar) is not cls:
        raise TransferError(f"NumPy cannot make a {cls.__name__} from its value. Send the plain scalar.")
    return scalar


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
    check_room(2 * array.nbytes)  # a broadcast view may stand for any number of items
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
    return _view_as, (data, type(array)), _attributes_of(array), None, None, _set_attributes


def _attributes_of(value: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    slots = {name: getattr(value, name) for name in slot_names(type(value)) if hasattr(value, name)}
    return dict(getattr(value, "__dict__", {})), slots


def keeping_byte_order(array: Array, reduced: Any) -> Any:
    """A subclass's own reduction, mended: `ndarray.__setstate__` turns any byte order into the machine's."""
    if array.dtype.isnative or array.dtype.names or isinstance(reduced, str) or len(reduced) != 3:
        return reduced
    return *reduced[:2], (reduced[2], array.dtype), None, None, _set_state_and_byte_order


def _set_state_and_byte_order(array: Any, state: tuple[Any, DType]) -> None:
    import numpy as np

    own_state, dtype = state
    if hasattr(array, "__setstate__"):
        array.__setstate__(own_state)
    if array.dtype == dtype.newbyteorder():
        np.ndarray.byteswap(array, True)
        with warnings.catch_warnings():  # NumPy 2.5 would rather have a view, which is another object
            warnings.simplefilter("ignore", DeprecationWarning)
            np.ndarray.dtype.__set__(array, dtype)  # type: ignore[attr-defined]


def reduce_result(value: Any) -> Any:
    """The named tuples of `numpy.linalg` and `unique_all`, whose classes move between versions."""
    if not isinstance(value, tuple) or not hasattr(value, "_fields"):
        return NotImplemented
    return _result, (type(value).__name__, value._fields, tuple(value))


def reduce_vectorized(value: Any) -> Any:
    """What `frompyfunc` makes, and `vectorize` keeps after its first call. Other ufuncs go by name."""
    if type(value).__name__ != "ufunc" or not value.__name__.endswith(" (vectorized)"):
        return NotImplemented
    # It has no attribute for its function.
    functions = [each for each in gc.get_referents(value) if callable(each)]
    if len(functions) != 1:
        return NotImplemented
    options = {} if value.identity is None else {"identity": value.identity}
    return _vectorized, (functions[0], value.nin, value.nout, options)


def _vectorized(function: Any, inputs: int, outputs: int, options: dict[str, Any]) -> Any:
    import numpy as np

    return np.frompyfunc(function, inputs, outputs, **options)


def _result(name: str, fields: tuple[str, ...], items: tuple[Any, ...]) -> Any:
    return _result_class(name, fields)(*items)


@functools.lru_cache(maxsize=None)
def _result_class(name: str, fields: tuple[str, ...]) -> Any:
    import numpy.linalg  # noqa: F401

    for module in ("numpy.linalg._linalg", "numpy.linalg.linalg", "numpy.lib._arraysetops_impl"):
        own = getattr(sys.modules.get(module), "__dict__", {}).get(name)
        if getattr(own, "_fields", None) == fields:
            return own
    return collections.namedtuple(name, fields, module="numpy")  # this NumPy returns plain tuples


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


def _set_attributes(array: Any, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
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

"""Arrays and dtypes as plain data that every NumPy from 1.19 reads alike.

Nothing here imports NumPy until it is handed an array or a description of one.
"""

from __future__ import annotations

import functools
import math
import sys
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar

from .errors import TransferError

if TYPE_CHECKING:
    import numpy as np

    Array = np.ndarray[Any, np.dtype[Any]]
    DType = np.dtype[Any]

MAX_DIMENSIONS = 64  # NumPy 2's own limit
# These integers have the same string as long, but another scalar type.
_ALIASED = "qQiI" if sys.platform == "win32" else "qQ"

_T = TypeVar("_T")


def is_array(value: object) -> bool:
    """Whether `value` is an ndarray or an instance of a subclass. A proxy that passes for one is not."""
    ndarray = getattr(sys.modules.get("numpy"), "ndarray", None)
    return ndarray is not None and issubclass(type(value), ndarray)


def is_raw_array(value: Any) -> bool:
    """Whether dtype, shape and bytes say all there is to say about `value`.

    A memmap counts: it arrives as a plain array. Other subclasses are taken apart by the encoder,
    which hands strategies the plain arrays inside.
    """
    numpy, kind = sys.modules.get("numpy"), type(value)
    is_plain = kind is getattr(numpy, "ndarray", None) or kind is getattr(numpy, "memmap", None)
    return is_plain and is_raw_dtype(value.dtype)


def is_raw_dtype(dtype: DType) -> bool:
    """Whether the dtype is one of NumPy's own and holds no pointers."""
    return dtype.kind in "biufcmMSUV" and not dtype.hasobject and dtype.isbuiltin != 2


def describe_dtype(dtype: DType) -> Any:
    """Return a string, or a dict for dtypes that a string does not cover. See `build_dtype`."""
    if dtype.isbuiltin == 1 and dtype.metadata is None and dtype.kind in "biufc" and dtype.char not in "gG":
        return _code_of_number(dtype.char)
    description: dict[str, Any]
    if dtype.names is not None:
        fields: list[Any] = [dtype.fields[name] for name in dtype.names]  # type: ignore[index]
        description = {
            "names": list(dtype.names),
            "formats": [describe_dtype(field[0]) for field in fields],
            "offsets": [field[1] for field in fields],
            "titles": [field[2] if len(field) > 2 else None for field in fields],
            "itemsize": dtype.itemsize,
            "aligned": dtype.isalignedstruct,
            "record": dtype.type.__name__ == "record",
        }
    elif dtype.subdtype is not None:
        description = {"base": describe_dtype(dtype.subdtype[0]), "shape": dtype.subdtype[1]}
    elif dtype.kind == "T":
        options = {name: getattr(dtype, name) for name in ("na_object", "coerce") if hasattr(dtype, name)}
        description = {"string": options}
    elif dtype.isbuiltin == 2:  # registered by another package, such as bfloat16
        description = {"scalar": dtype.type}
    else:
        if dtype.metadata is None and not _is_narrow_long_double(dtype):
            return _code_of(dtype)
        description = {"code": _code_of(dtype)}
        if _is_narrow_long_double(dtype):
            description["long"] = True
    if dtype.metadata is not None:
        description["metadata"] = dict(dtype.metadata)
    return description


def _code_of(dtype: DType) -> str:
    return dtype.str[0] + dtype.char if dtype.char in _ALIASED else dtype.str


@functools.lru_cache(maxsize=None)
def _code_of_number(char: str) -> str:
    return _code_of(sys.modules["numpy"].dtype(char))


def _is_narrow_long_double(dtype: DType) -> bool:
    """On Windows and on Apple's processors, long double is as wide as double, and so has its string."""
    return (dtype.char, dtype.itemsize) in (("g", 8), ("G", 16))


def build_dtype(description: Any) -> DType:
    """Invert `describe_dtype`."""
    import numpy as np

    dtype: DType
    if isinstance(description, str):
        dtype = np.dtype(description)
        return np.dtype(dtype.type) if dtype.isnative and dtype.kind in "biufc" else dtype
    if "names" in description:
        layout = {key: description[key] for key in ("names", "offsets", "titles", "itemsize")}
        layout["formats"] = [build_dtype(field) for field in description["formats"]]
        dtype = np.dtype(layout, align=description["aligned"])  # type: ignore[call-overload]
        if description["record"]:
            dtype = np.dtype((np.record, dtype))
    elif "base" in description:
        dtype = np.dtype((build_dtype(description["base"]), tuple(description["shape"])))
    elif "string" in description:
        string_dtype = getattr(getattr(np, "dtypes", None), "StringDType", None)
        if string_dtype is None:
            raise TransferError(
                f"StringDType needs NumPy 2, and the receiver has NumPy {np.__version__}. "
                "Convert the array with .astype(object), or install NumPy 2 there."
            )
        dtype = string_dtype(**description["string"])
    else:
        dtype = np.dtype(description["scalar"] if "scalar" in description else description["code"])
        if description.get("long"):
            long = np.dtype(dtype.str[0] + {"f": "g", "c": "G"}.get(dtype.kind, dtype.char))
            dtype = long if long.itemsize == dtype.itemsize else dtype
    if "metadata" in description:
        dtype = np.dtype(dtype, metadata=description["metadata"])
    return dtype


class Layout(NamedTuple):
    """A description of how the bytes of a contiguous array are to be read."""

    dtype: DType
    shape: tuple[int, ...]
    order: Literal["C", "F"]

    @classmethod
    def of(cls, array: Array) -> Layout:
        """The layout that a copy of `array` gets: Fortran order is kept, all else becomes C order."""
        return cls(array.dtype, array.shape, "F" if array.flags.fnc else "C")

    @classmethod
    def parse(cls, description: Any) -> Layout:
        """Invert `describe`, trusting nothing: the result never reads bytes as pointers."""
        try:
            dtype, shape, order = description
            is_simple = type(dtype) is str and "," not in dtype  # fields can be renamed, so are not shared
            layout = (_recent_layout if is_simple else _sound_layout)(dtype, order, *shape)
        except ImportError:
            raise
        except Exception as error:
            raise damaged(f"its array description cannot be read ({error})") from error
        if layout is None:
            raise damaged("it describes an impossible array")
        return layout

    def describe(self) -> tuple[Any, tuple[int, ...], str]:
        """The layout as plain data, for a payload."""
        return describe_dtype(self.dtype), self.shape, self.order

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def view(self, buffer: Any, offset: int = 0) -> Array:
        """A plain array over `buffer`, which it keeps alive."""
        import numpy as np

        try:
            return np.ndarray(self.shape, self.dtype, buffer, offset, order=self.order)
        except (TypeError, ValueError, OverflowError) as error:
            raise damaged(f"an array of {self.nbytes:,} bytes does not fit its data ({error})") from error


def _sound_layout(dtype: Any, order: Any, *shape: Any) -> Layout | None:
    layout = Layout(build_dtype(dtype), shape, order)
    is_sound = (
        is_raw_dtype(layout.dtype)
        and layout.dtype.subdtype is None
        and order in ("C", "F")
        and len(shape) <= MAX_DIMENSIONS
        and all(type(length) is int and length >= 0 for length in shape)
        and math.prod(filter(None, shape)) * max(layout.dtype.itemsize, 1) <= sys.maxsize
    )
    return layout if is_sound else None


# Calls repeat their layouts, and checking one anew would be a good part of a small call.
_recent_layout = functools.lru_cache(maxsize=256, typed=True)(_sound_layout)


def opaque(array: Array) -> Array:
    """The same memory as items without meaning, whose every byte a copy keeps: padding too."""
    import numpy as np

    return array.view(np.dtype(("V", array.dtype.itemsize)), np.ndarray)


def address_of(array: Array) -> int:
    """Where the array's first element lies."""
    address: int = array.ctypes.data
    return address


def reach(shape: tuple[int, ...], strides: tuple[int, ...], itemsize: int) -> tuple[int, int]:
    """The bytes that a strided array covers, as a half-open range around its first element."""
    if 0 in shape:
        return 0, 0
    steps = [(length - 1) * stride for length, stride in zip(shape, strides)]
    return sum(step for step in steps if step < 0), sum(step for step in steps if step > 0) + itemsize


def strided_view(layout: Layout, buffer: Array, offset: Any, strides: Any) -> Array:
    """A view into the bytes of `buffer`, refused unless every element lies inside."""
    import numpy as np

    try:
        # NumPy checks this too, but in machine integers that a wild stride overflows.
        low, high = reach(layout.shape, strides, layout.dtype.itemsize)
        if offset + low < 0 or offset + high > buffer.nbytes:
            raise ValueError(f"it has {buffer.nbytes:,} bytes")
        return np.ndarray(layout.shape, layout.dtype, buffer, offset, tuple(strides))
    except (TypeError, ValueError, OverflowError) as error:
        raise damaged(f"a view of shape {layout.shape} does not fit its data ({error})") from error


def check_payload(payload: object) -> None:
    if not isinstance(payload, dict):
        raise damaged("it is not a dict")


def field(payload: dict[str, Any], key: str, kind: type[_T]) -> _T:
    """An entry of a payload that may be damaged."""
    value = payload.get(key)
    if type(value) is not kind:
        raise damaged(f"its {key!r} is not of type {kind.__name__}")
    return value


def damaged(cause: str) -> TransferError:
    """The error for a payload that no `prepare` of ours can have made."""
    return TransferError(f"the payload is damaged: {cause}. Prepare the value again, and send it unchanged.")

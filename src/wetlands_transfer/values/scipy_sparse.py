"""SciPy's sparse matrices and arrays, as the arrays that define them. Their attributes change by version."""

from __future__ import annotations

import sys
from typing import Any

from ..errors import TransferError

_PARTS = {
    "csr": ("data", "indices", "indptr"),
    "csc": ("data", "indices", "indptr"),
    "bsr": ("data", "indices", "indptr"),
    "dia": ("data", "offsets"),
    "lil": ("data", "rows"),
}
_SCIPYS = frozenset(
    {"data", "indices", "indptr", "offsets", "rows", "coords", "row", "col", "dtype", "maxprint"}
)


def reduce(value: Any) -> Any:
    sparse, name = sys.modules.get("scipy.sparse"), type(value).__name__
    if sparse is None or vars(sparse).get(name) is not type(value) or not sparse.issparse(value):
        return NotImplemented
    if value.format == "coo":
        parts = [value.data, *(value.coords if hasattr(value, "coords") else (value.row, value.col))]
    elif value.format == "dok":
        import numpy as np

        parts = [np.array(list(value.values()), value.dtype), np.array(list(value.keys()), np.int64)]
    else:
        parts = [getattr(value, part) for part in _PARTS[value.format]]
    attributes = {key: each for key, each in vars(value).items() if key[0] != "_" and key not in _SCIPYS}
    shape = tuple(map(int, value.shape))
    return _rebuild, (name, shape, value.dtype, parts, attributes)


def _rebuild(name: str, shape: tuple[int, ...], dtype: Any, parts: list[Any], attributes: Any) -> Any:
    import scipy.sparse

    cls, layout = getattr(scipy.sparse, name, None), name.partition("_")[0]
    if cls is None:
        raise TransferError(
            f"the receiver's SciPy {scipy.__version__} has no {name}. "
            f"Send scipy.sparse.{layout}_matrix of it."
        )
    if layout == "coo":
        made = cls((parts[0], tuple(parts[1:])), shape=shape)
        if hasattr(made, "coords"):  # the constructor may narrow the indices
            made.coords = tuple(parts[1:])
        else:
            made.row, made.col = parts[1:]
    elif layout == "dok":
        made = cls(shape, dtype=dtype)
        keys = parts[1].tolist()
        # Not by assignment, which is slow and drops stored zeros.
        dict.update(
            getattr(made, "_dict", made), zip(keys if len(shape) == 1 else map(tuple, keys), parts[0])
        )
    else:
        made = cls(shape, dtype=dtype) if layout == "lil" else cls(tuple(parts), shape=shape)
        vars(made).update(zip(_PARTS[layout], parts))
    if made.shape != shape:
        raise ValueError(f"this SciPy has no {name} of shape {shape}")
    vars(made).update(attributes)
    return made

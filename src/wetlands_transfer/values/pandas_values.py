"""Frames, series, indexes, arrays and dtypes of pandas, as parts that every version from 1.3 puts together.

Their own pickles name classes and attributes that come and go. Where the receiver's pandas lacks a dtype or
the library behind one, it gets the same values in the nearest that it has. Subclasses keep their own pickles.

Arrays go as new views, so that two frames that share one do not arrive sharing it unknown to pandas.
"""

from __future__ import annotations

import importlib.util
import sys
from typing import Any

from ..errors import TransferError
from . import pandas_times
from .pandas_times import in_known_unit

_MASKED_ARRAYS = ("IntegerArray", "FloatingArray", "BooleanArray")
_PLAIN_INDEXES = frozenset(
    {"Index", "Int64Index", "UInt64Index", "Float64Index", "NumericIndex"}
    | {"CategoricalIndex", "IntervalIndex", "PeriodIndex"}
)


def reduce(value: Any) -> Any:
    pd, cls = sys.modules["pandas"], type(value)
    reduced = pandas_times.reduce(value)
    if reduced is not NotImplemented:
        return reduced
    if cls in (pd.DataFrame, pd.Series):
        state = (dict(value.attrs), value.flags.allows_duplicate_labels)
        return (
            *(_reduce_frame if cls is pd.DataFrame else _reduce_series)(value),
            state,
            None,
            None,
            _set_state,
        )
    if isinstance(value, pd.Index):
        return _reduce_index(value, pd)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _reduce_array(value, pd)
    if isinstance(value, pd.api.extensions.ExtensionDtype):
        return _reduce_dtype(value, pd)
    if cls is pd.Interval:
        return _call, ("Interval", value.left, value.right, value.closed)
    return NotImplemented


def _call(name: str, *arguments: Any) -> Any:
    """Call what pandas exports under a dotted name, wherever this version defines it."""
    import pandas as pd

    function: Any = pd
    for part in name.split("."):
        function = getattr(function, part)
    return function(*arguments)


# Frames and series


def _reduce_frame(frame: Any) -> tuple[Any, ...]:
    """By blocks of columns, since a frame may have thousands of one dtype."""
    import numpy as np

    if not hasattr(frame._mgr, "blocks"):  # the "array" manager of pandas 1 and 2
        frame = frame._as_manager("block")
    blocks = []
    for block in frame._mgr.blocks:
        values, places = block.values, block.mgr_locs.as_array.astype(np.int64)
        if isinstance(values.dtype, np.dtype):
            blocks.append((np.asarray(values)[...], places))
        else:
            columns = [values[:]] if values.ndim == 1 else [values[row] for row in range(len(places))]
            blocks += [(column, places[row : row + 1]) for row, column in enumerate(columns)]
    return _frame, (blocks, frame.index, frame.columns)


def _frame(blocks: list[tuple[Any, Any]], index: Any, columns: Any) -> Any:
    import numpy as np
    import pandas as pd

    blocks = [(_held(values), places.astype(np.intp)) for values, places in blocks]
    if int(pd.__version__.partition(".")[0]) >= 3:
        from pandas.api.internals import create_dataframe_from_blocks

        return create_dataframe_from_blocks(blocks, index.view(), columns.view())
    from pandas.core.internals import BlockManager
    from pandas.core.internals.api import make_block

    manager = BlockManager(
        [make_block(values, places, ndim=2) for values, places in blocks], [columns, index]
    )
    if hasattr(pd.DataFrame, "_from_mgr") and not pd.__version__.startswith("1."):
        return pd.DataFrame._from_mgr(manager, manager.axes)
    return pd.DataFrame(manager)


def _reduce_series(series: Any) -> tuple[Any, ...]:
    return _series, (series._values[:], series.index, series.name)


def _series(values: Any, index: Any, name: Any) -> Any:
    import pandas as pd

    values = _held(values)
    return pd.Series(values, index, values.dtype, name, copy=False)  # with the dtype, nothing is guessed


def _held(values: Any) -> Any:
    return in_known_unit(values) if type(values).__name__ == "ndarray" else values


def _set_state(value: Any, state: tuple[dict[Any, Any], bool]) -> None:
    value.attrs, value.flags.allows_duplicate_labels = state


# Indexes


def _reduce_index(index: Any, pd: Any) -> Any:
    if type(index) is pd.RangeIndex:
        return _range_index, (range(index.start, index.stop, index.step), index.name)
    if type(index) is pd.MultiIndex:
        return _multi_index, (list(index.levels), list(index.codes), list(index.names), index.sortorder)
    if type(index).__name__ in _PLAIN_INDEXES:
        return _index, (index._values[:], index.name)
    return NotImplemented


def _range_index(numbers: range, name: Any) -> Any:
    import pandas as pd

    return pd.RangeIndex(numbers.start, numbers.stop, numbers.step, name=name)


def _multi_index(levels: list[Any], codes: list[Any], names: list[Any], sortorder: int | None) -> Any:
    import pandas as pd

    return pd.MultiIndex(levels, codes, sortorder, names, verify_integrity=False)


def _index(values: Any, name: Any) -> Any:
    import pandas as pd

    # Left to itself, pandas would guess another dtype from the items of an object array.
    dtype = object if values.dtype == object else None
    if pd.__version__.startswith("1.3.") and (_is_masked(values) or isinstance(values.dtype, pd.StringDtype)):
        values, dtype = values.astype(object), object  # its indexes hold no such arrays
    return pd.Index(values, dtype=dtype, name=name, copy=False, tupleize_cols=False)


# Extension arrays and their dtypes


def _is_masked(values: Any) -> bool:
    return type(values).__name__ in _MASKED_ARRAYS


def _reduce_array(array: Any, pd: Any) -> Any:
    cls = type(array)
    if isinstance(array.dtype, pd.StringDtype):
        return _call, ("array", array.to_numpy(object, na_value=None).tolist(), array.dtype)
    if _is_masked(array):
        return _call, (f"arrays.{cls.__name__}", array._data[...], array._mask[...])
    if cls is pd.Categorical:
        return _categorical, (array._codes[...], array.dtype)
    if cls is pd.arrays.IntervalArray:
        return _call, ("arrays.IntervalArray.from_arrays", array.left, array.right, array.closed)
    if cls is pd.arrays.SparseArray:
        places = array.sp_index.to_int_index().indices
        return _sparse, (array.sp_values[...], places, len(array), array.kind, array.dtype)
    if cls.__name__ in ("PandasArray", "NumpyExtensionArray"):
        return _wrapped, (array._ndarray[...],)
    if cls.__name__ == "ArrowExtensionArray":
        return _arrow_array, (_arrow_stream(array.__arrow_array__()),)
    return NotImplemented


def _categorical(codes: Any, dtype: Any) -> Any:
    import pandas as pd

    return pd.Categorical.from_codes(codes, dtype=dtype)


def _sparse(values: Any, places: Any, length: int, kind: str, dtype: Any) -> Any:
    import pandas as pd
    from pandas._libs.sparse import IntIndex

    if hasattr(pd.arrays.SparseArray, "from_indices"):  # from pandas 3.1 on
        return pd.arrays.SparseArray.from_indices(
            values, places, length, dtype.fill_value, kind, dtype.subtype
        )
    index = IntIndex(length, places)
    return pd.arrays.SparseArray(values, index.to_block_index() if kind == "block" else index, dtype=dtype)


def _wrapped(values: Any) -> Any:
    import pandas as pd

    return (vars(pd.arrays).get("NumpyExtensionArray") or pd.arrays.PandasArray)(values)


def _reduce_dtype(dtype: Any, pd: Any) -> Any:
    cls = type(dtype)
    if cls is pd.StringDtype:
        return _string_dtype, (dtype.storage, dtype.na_value is not pd.NA)
    if cls is pd.CategoricalDtype:
        return _call, ("CategoricalDtype", dtype.categories, dtype.ordered)
    if cls is pd.IntervalDtype:
        return _call, ("IntervalDtype", dtype.subtype, dtype.closed)
    if cls is pd.SparseDtype:
        return _call, ("SparseDtype", dtype.subtype, dtype.fill_value)
    if cls.__name__ == "ArrowDtype":
        no_items = sys.modules["pyarrow"].chunked_array([], dtype.pyarrow_dtype)
        return _arrow_dtype, (_arrow_stream(no_items),)
    if dtype.construct_array_type().__name__ in _MASKED_ARRAYS:
        return _call, (cls.__name__,)
    return NotImplemented


def _string_dtype(storage: str, missing_is_nan: bool) -> Any:
    import pandas as pd

    # pandas 2.1 and 2.2 call the storage "pyarrow_numpy" when the missing value is NaN.
    storage = "python" if storage == "python" or importlib.util.find_spec("pyarrow") is None else "pyarrow"
    if not missing_is_nan:
        return pd.StringDtype(storage)
    try:
        return pd.StringDtype(storage, na_value=float("nan"))
    except TypeError:  # before pandas 2.3, the only string dtype is the one with pd.NA
        return pd.StringDtype(storage)


def _arrow_stream(column: Any) -> Any:
    """The column in Arrow's own format, which all its versions read."""
    import numpy as np

    arrow = sys.modules["pyarrow"]
    table, sink = arrow.table([column], ["column"]), arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _arrow_array(stream: Any) -> Any:
    import pandas as pd

    if not hasattr(pd.arrays, "ArrowExtensionArray"):
        raise TransferError(
            f"it has a column of an ArrowDtype, which the receiver's pandas {pd.__version__} lacks. "
            'Send its convert_dtypes(dtype_backend="numpy_nullable").'
        )
    arrow = importlib.import_module("pyarrow")
    return pd.arrays.ArrowExtensionArray(arrow.ipc.open_stream(arrow.py_buffer(stream)).read_all()[0])


def _arrow_dtype(stream: Any) -> Any:
    return _arrow_array(stream).dtype

"""The parts of pandas whose own pickles do not load, or lose something, in another major version.

Frames and series keep their own pickles, which hand us these parts and whole blocks of columns.
Where the receiver lacks the library behind a dtype (pyarrow for strings, pytz for zones), it gets
the same values through Python's own.
"""

from __future__ import annotations

import contextlib
import datetime
import importlib.util
import sys
from typing import Any


def reduce(value: Any) -> Any:
    pd = sys.modules["pandas"]
    if isinstance(value, pd.StringDtype):
        return _string_dtype, (value.storage, value.na_value is not pd.NA)
    if isinstance(value, pd.api.extensions.ExtensionArray) and isinstance(value.dtype, pd.StringDtype):
        return _strings, (value.to_numpy(object, na_value=None).tolist(), value.dtype)
    if isinstance(value, pd.DatetimeTZDtype):
        return pd.DatetimeTZDtype, (value.unit, _portable(value.tz))
    if type(value) is pd.Timestamp and value.tz is not None:
        function, arguments = value.__reduce__()  # the instant in UTC, so any library's zone will do
        return function, tuple(map(_portable, arguments))
    if type(value) in (pd.DatetimeIndex, pd.TimedeltaIndex):
        return _time_index, (type(value), value.array, value.name, value.freq)
    if type(value) is pd.Index and value.dtype == object:
        return _object_index, (value.to_numpy(), value.name)
    if value is pd.NaT:
        return _not_a_time, ()
    if any(base.__name__ == "NDArrayBacked" for base in type(value).__mro__):
        # Categoricals, times and periods. pandas 3 leaves out an empty `__dict__`, which pandas 2 requires.
        reduced = value.__reduce__()
        if len(reduced) == 3 and type(reduced[2]) is tuple and len(reduced[2]) == 2:
            return reduced[0], reduced[1], (*reduced[2], {})
    return NotImplemented


def reduce_in_xarray(value: Any) -> Any:
    """xarray's wrapper of a pandas array, whose own pickle sends xarray 2024.7 into endless recursion."""
    return (type(value), (value.array,)) if type(value).__name__ == "PandasExtensionArray" else NotImplemented


def _not_a_time() -> Any:
    import pandas as pd

    return pd.NaT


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


def _strings(items: list[str | None], dtype: Any) -> Any:
    import pandas as pd

    return pd.array(items, dtype=dtype)


def _time_index(cls: Any, values: Any, name: Any, freq: Any) -> Any:
    """pandas 2 keeps the frequency on the values, and pandas 3 on the index."""
    index = cls(values, name=name, copy=False)
    if index.freq != freq:
        # The versions disagree on how long a day is when the clocks change. The instants are unharmed.
        with contextlib.suppress(ValueError):
            index.freq = freq
    return index


def _object_index(values: Any, name: Any) -> Any:
    """pandas' own pickle would let the receiver guess another dtype from the items."""
    import pandas as pd

    return pd.Index(values, dtype=object, name=name, copy=False, tupleize_cols=False)


class _PytzZone:
    """A stand-in for a zone, loaded from pytz if the receiver has it: pandas 3 does not install it."""

    def __init__(self, zone: Any) -> None:
        self._key = zone.zone or zone.utcoffset(None)

    def __reduce__(self) -> tuple[Any, ...]:
        return _zone, (self._key,)


def _portable(part: Any) -> Any:
    return _PytzZone(part) if type(part).__module__.partition(".")[0] == "pytz" else part


def _zone(key: str | datetime.timedelta) -> Any:
    if importlib.util.find_spec("pytz") is None:
        import zoneinfo

        return zoneinfo.ZoneInfo(key) if isinstance(key, str) else datetime.timezone(key)
    pytz = importlib.import_module("pytz")
    return pytz.timezone(key) if isinstance(key, str) else pytz.FixedOffset(key.total_seconds() // 60)

"""The times of pandas: instants, durations, periods, frequencies and zones. See `pandas_values`."""

from __future__ import annotations

import contextlib
import datetime
import importlib.util
import sys
from typing import Any

from ..errors import TransferError
from .load_as import LoadAs

_WESTERN_EASTER = 3


def reduce(value: Any) -> Any:
    pd, cls = sys.modules["pandas"], type(value)
    if value is pd.NaT:
        return getattr, (pd, "NaT")
    if cls is pd.Timestamp:
        return _timestamp, (value.to_datetime64(), _portable(value.tz))
    if cls is pd.Timedelta:
        return _timedelta, (value.to_timedelta64(),)
    if cls is pd.Period:
        return _period, (value.ordinal, value.freq)
    if cls in (pd.arrays.DatetimeArray, pd.arrays.TimedeltaArray):
        return _times, (value._ndarray[...], _portable(getattr(value, "tz", None)))
    if cls is pd.arrays.PeriodArray:
        return _periods, (value.asi8, value.dtype)
    if cls in (pd.DatetimeIndex, pd.TimedeltaIndex):
        return _time_index, (value.array[:], value.name, value.freq)
    if cls is pd.DatetimeTZDtype:
        return _zoned_dtype, (value.unit, _portable(value.tz))
    if cls is pd.PeriodDtype:
        return _period_dtype, (value.freq,)
    if isinstance(value, pd.offsets.BaseOffset) and getattr(pd.offsets, cls.__name__, None) is cls:
        options = {name: each for name, each in value.kwds.items() if name != "calendar"}  # from the others
        if cls is pd.offsets.Easter and options.get("method") == _WESTERN_EASTER:
            del options["method"]  # pandas 2 knows no other
        return _offset, (cls.__name__, value.n, value.normalize, options)
    return NotImplemented


def _has_units() -> bool:
    import pandas as pd

    return not pd.__version__.startswith("1.")


def in_known_unit(values: Any) -> Any:
    """NumPy's values as this pandas can hold them: before pandas 2, times are in nanoseconds."""
    if values.dtype.kind not in "mM" or _has_units():
        return values
    finer = values.astype(f"{values.dtype.kind}8[ns]", copy=False)
    if (finer.astype(values.dtype, copy=False).view("i8") != values.view("i8")).any():
        raise TransferError(
            "it holds a time that does not fit in nanoseconds, and the receiver's pandas 1 has no other "
            "unit. Install pandas 2 there, or send the times as numbers or text."
        )
    return finer


def _timestamp(instant: Any, zone: Any) -> Any:
    import pandas as pd

    naive = pd.Timestamp(in_known_unit(instant))
    return naive if zone is None else naive.tz_localize("UTC").tz_convert(zone)


def _timedelta(duration: Any) -> Any:
    import pandas as pd

    return pd.Timedelta(in_known_unit(duration))


def _period(ordinal: int, frequency: Any) -> Any:
    import pandas as pd

    return pd.Period(ordinal=ordinal, freq=frequency)


def _times(values: Any, zone: Any) -> Any:
    import pandas as pd

    naive = pd.array(in_known_unit(values).ravel(), copy=False)
    return (naive if zone is None else naive.tz_localize("UTC").tz_convert(zone)).reshape(values.shape)


def _periods(ordinals: Any, dtype: Any) -> Any:
    import pandas as pd

    return pd.arrays.PeriodArray(ordinals, dtype=dtype)


def _time_index(values: Any, name: Any, frequency: Any) -> Any:
    import pandas as pd

    index = pd.Index(values, name=name, copy=False)
    if index.freq != frequency:
        # The versions disagree on how long a day is when the clocks change. The instants are unharmed.
        with contextlib.suppress(ValueError):
            index.freq = frequency
    return index


def _zoned_dtype(unit: str, zone: Any) -> Any:
    import pandas as pd

    return pd.DatetimeTZDtype(unit if _has_units() else "ns", zone)


def _period_dtype(frequency: Any) -> Any:
    import pandas as pd

    return pd.PeriodDtype(frequency)


def _offset(name: str, count: int, normalize: bool, options: dict[str, Any]) -> Any:
    import pandas as pd

    return getattr(pd.offsets, name)(count, normalize, **options)


def _portable(zone: Any) -> Any:
    library = type(zone).__module__.partition(".")[0]
    if library == "pytz":
        return LoadAs(_zone, library, zone.zone or zone.utcoffset(None))
    return LoadAs(_zone, library, zone.key) if library == "zoneinfo" and zone.key else zone


def _zone(library: str, key: str | datetime.timedelta) -> Any:
    """The zone from the same library if we can: pandas 3 does not install pytz, and 1.4 needs it."""
    import pandas as pd

    knows_zoneinfo = sys.version_info >= (3, 9) and not pd.__version__.startswith(("1.3.", "1.4."))
    if knows_zoneinfo and (library == "zoneinfo" or importlib.util.find_spec("pytz") is None):
        zoneinfo = importlib.import_module("zoneinfo")
        return zoneinfo.ZoneInfo(key) if isinstance(key, str) else datetime.timezone(key)
    pytz = importlib.import_module("pytz")
    return pytz.timezone(key) if isinstance(key, str) else pytz.FixedOffset(key.total_seconds() // 60)

"""The worker's half of the fidelity tests, and the fingerprints that both sides take."""

import collections
import dataclasses
import datetime
import hashlib
import io
import pickle

import numpy as np
import specimens

from wetlands_transfer.strategies import PickleTransfer


def make(family):
    values = specimens.FAMILIES[family]()
    return values, fingerprints(values)


def fingerprints(values):
    return {name: repr(_facts(value, {})) for name, value in values.items()}


def inspect(values):
    """The fingerprints of what arrived, and the names of the arrays that cannot be written to."""
    stuck = [
        name for name, value in values.items() if type(value) is np.ndarray and not value.flags.writeable
    ]
    return fingerprints(values), stuck


def _digest(data):
    return hashlib.sha1(data).hexdigest()


def _facts(value, seen):
    cls = type(value)
    package = cls.__module__.partition(".")[0]
    name = np.dtype(cls).char if issubclass(cls, (np.bool_, np.number)) else cls.__name__

    def facts(*parts):
        return [name, *(_facts(part, seen) for part in parts)]

    if cls in (list, dict, np.ndarray):  # what was one object must still be one
        if id(value) in seen and seen.get("identity", True):
            return f"same as {seen[id(value)][0]}"
        seen[id(value)] = (len(seen), value)
    if package in _LIBRARIES:
        name = name.removesuffix("NumpySemantics")  # pandas 3 has one class for both kinds of string array
        return [name, _facts(_LIBRARIES[package](value), {"identity": False})]
    if isinstance(value, np.dtype):
        return _dtype_facts(value)
    if isinstance(value, np.ma.MaskedArray):
        fill = None if value is np.ma.masked else np.asarray(value.fill_value)
        return facts(value.data, np.ma.getmask(value), fill, value.hardmask)
    if isinstance(value, (np.str_, np.bytes_)):
        return facts(len(value), np.asarray(value))
    if cls is np.longdouble:  # some of its bytes are padding
        return facts(value.as_integer_ratio())
    if isinstance(value, np.generic):
        return facts(np.asarray(value))
    if isinstance(value, np.ndarray) and cls is not np.ndarray:
        return facts(np.asarray(value), getattr(value, "microns", None), getattr(value, "unit", None))
    if cls is np.ndarray:
        if value.dtype.names is not None:
            items = [value[field] for field in value.dtype.names]
        else:
            items = value.ravel().tolist() if value.dtype.hasobject else value.tobytes()
        return facts(value.dtype, value.shape, items)
    if isinstance(value, dict):
        return facts(*value.items())
    if isinstance(value, (list, tuple, collections.deque)):
        return facts(*value)
    if dataclasses.is_dataclass(value):
        return facts(vars(value))
    if isinstance(value, (bytes, bytearray)):
        return [name, _digest(value)]
    if cls is memoryview:
        return facts(value.format, value.shape, value.readonly, value.tobytes())
    if cls is io.BytesIO:
        return facts(value.tell(), value.getvalue())
    if isinstance(value, datetime.tzinfo):
        return str(value)
    return np.dtype(value).str if cls is type else repr(value)


def _dtype_facts(dtype):
    fields = [(name, _dtype_facts(dtype[name]), *dtype.fields[name][1:]) for name in dtype.names or ()]
    item = dtype.subdtype and (_dtype_facts(dtype.base), dtype.shape)
    return [dtype.str, dtype.char, fields, item, dtype.isalignedstruct, dict(dtype.metadata or {})]


def _pandas(value):
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        return [value.index, value.columns, value.attrs, [column.array for _, column in value.items()]]
    if isinstance(value, pd.Series):
        return [value.index, value.name, value.attrs, value.array]
    if isinstance(value, pd.MultiIndex):
        return [list(value.names), list(value.levels), list(value.codes)]
    if isinstance(value, pd.Index):
        return [value.name, getattr(value, "freqstr", None), value.array]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return [value.dtype, np.asarray(value) if len(value) > 99 else list(value)]
    if isinstance(value, pd.CategoricalDtype):
        return [value.categories, value.ordered]
    if isinstance(value, pd.StringDtype):
        return [value.storage, value.na_value]
    if isinstance(value, pd.Timestamp):
        return [value.isoformat(), value.unit, value.tz]
    if isinstance(value, pd.Timedelta):
        return [value.value, value.unit]
    return str(value)


def _xarray(value):
    import xarray as xr

    if isinstance(value, xr.Variable):
        data = value.to_index() if isinstance(value, xr.IndexVariable) else value.values
        # Before 2025, xarray gives zoned labels the dtype object, and cannot read them under another.
        dtype = data.dtype if getattr(data, "tz", None) else value.dtype
        return [value.dims, value.attrs, value.encoding, str(dtype), data]
    indexes = {name: index.to_pandas_index() for name, index in value.xindexes.items()}
    data = [value.name, value.variable] if isinstance(value, xr.DataArray) else dict(value.data_vars)
    return [data, value.attrs, {name: each.variable for name, each in value.coords.items()}, indexes]


def _scipy(value):
    return [tuple(map(int, value.shape)), int(value.nnz), value.toarray()]


def _pil(value):
    palette = value.getpalette(None) if value.mode in ("P", "PA") else None
    return [value.mode, value.size, value.tobytes(), palette, palette and value.palette.mode, value.info]


_LIBRARIES = {"pandas": _pandas, "xarray": _xarray, "scipy": _scipy, "PIL": _pil}


def packed(family):
    """For a receiver in another environment: the host passes these bytes on without opening them."""
    values, prints = make(family)
    return pickle.dumps(PickleTransfer().prepare(values).payload), prints


def unpacked(data):
    return fingerprints(PickleTransfer().finalize(pickle.loads(data)))

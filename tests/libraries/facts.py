"""All that can be observed of a library's value, as plain data that is the same in each of its versions."""

import datetime
import hashlib

import numpy as np
import outputs


def make(library):
    values = getattr(outputs, library)()
    return values, {name: facts(value) for name, value in values.items()}


def of_each(library):
    return make(library)[1]


def names_in(library):
    made[library] = make(library)
    return list(made[library][0])


def one_of(library, name):
    return made[library][0][name], made[library][1][name]


made = {}


def facts(value):
    cls = type(value)
    package = cls.__module__.partition(".")[0]
    if isinstance(value, tuple):  # NumPy 1.24 has plain tuples where later versions name the fields
        return [getattr(value, "_fields", "tuple"), *map(facts, value)]
    if package in _LIBRARIES:
        return [_NAMES.get(cls.__name__, cls.__name__), facts(_LIBRARIES[package](value))]
    if isinstance(value, np.dtype):
        return str(value.descr)
    if isinstance(value, np.random.Generator):
        return facts(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return facts(value.get_state())
    if isinstance(value, np.ma.MaskedArray):
        return facts(["masked", value.data, value.mask, int(value.fill_value)])
    if isinstance(value, (np.ndarray, np.generic)):
        array = np.asarray(value)
        items = array.ravel().tolist() if array.dtype.hasobject else hashlib.sha1(array.tobytes()).hexdigest()
        kind = "scalar" if isinstance(value, np.generic) else _NAMES.get(cls.__name__, cls.__name__)
        return [kind, facts(array.dtype), array.shape, facts(items)]
    if isinstance(value, dict):
        return [[facts(key), facts(item)] for key, item in value.items()]
    if isinstance(value, list):
        return list(map(facts, value))
    return str(value) if isinstance(value, datetime.tzinfo) else repr(value)


def _pandas(value):
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        columns = [value.iloc[:, at].array for at in range(value.shape[1])]
        return [value.index, value.columns, value.attrs, value.flags.allows_duplicate_labels, columns]
    if isinstance(value, pd.Series):
        return [value.index, value.name, value.attrs, value.array]
    if isinstance(value, pd.MultiIndex):
        return [list(value.names), list(value.levels), list(value.codes)]
    if isinstance(value, pd.Index):
        return [value.name, getattr(value, "freq", None), value.array]
    if type(value).__name__ in ("PandasArray", "NumpyExtensionArray"):
        return np.asarray(value)
    if type(value).__name__ == "ArrowExtensionArray":
        return value.__arrow_array__()
    if isinstance(value, pd.arrays.SparseArray):
        return [value.dtype, value.kind, value.sp_values, np.asarray(value)]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return [value.dtype, [item.item() if isinstance(item, np.generic) else item for item in value]]
    if isinstance(value, pd.CategoricalDtype):
        return [value.categories, value.ordered]
    if isinstance(value, pd.PeriodDtype):
        return value.freq
    if isinstance(value, pd.SparseDtype):
        return [value.subtype, float(value.fill_value)]
    if isinstance(value, pd.StringDtype):
        return [value.storage, value.na_value]
    if isinstance(value, pd.Timestamp):
        return [value.to_datetime64(), value.isoformat(), value.tz]
    if isinstance(value, pd.Timedelta):
        return value.to_timedelta64()
    if isinstance(value, pd.Period):
        return [int(value.ordinal), value.freq]
    if isinstance(value, pd.Interval):
        ends = [end.item() if isinstance(end, np.generic) else end for end in (value.left, value.right)]
        return [ends, value.closed]
    if isinstance(value, pd.offsets.BaseOffset):
        return [value.n, (pd.Timestamp("2021-03-24") + value).isoformat()]
    return str(value)


def _xarray(value):
    import xarray as xr

    if isinstance(value, xr.Variable):
        return [value.dims, value.attrs, value.encoding, value.values]
    levels = {
        name: index for name, index in value.indexes.items() if index.nlevels > 1 and name in value.dims
    }
    of_levels = {*levels, *(name for index in levels.values() for name in index.names)}
    coords = {name: value[name].variable for name in sorted(value.coords) if name not in of_levels}
    data = [value.name, value.variable] if isinstance(value, xr.DataArray) else dict(value.data_vars)
    unstacked = value.unstack().variable if levels else None
    labels = {
        name: [list(index.names), [[str(each) for each in row] for row in index]]
        for name, index in levels.items()
    }
    return [data, value.attrs, coords, sorted(set(value.indexes) - of_levels), labels, unstacked]


def _sparse(value):
    parts = [getattr(value, name, None) for name in ("indices", "indptr", "row", "col", "offsets")]
    return [tuple(map(int, value.shape)), int(value.nnz), value.toarray(), (value @ value.T).toarray(), parts]


def _arrow(value):
    if hasattr(value, "schema"):
        return [value.schema.names, value.schema.metadata, list(value.columns)]
    return [
        str(value.type),
        hashlib.sha1(str([str(each) for each in value.to_pylist()]).encode()).hexdigest(),
    ]


def _astropy(value):
    if hasattr(value, "colnames"):
        return [dict(value.meta), [value[name] for name in value.colnames]]
    mask = np.ma.getmaskarray(value) if isinstance(value, np.ma.MaskedArray) else None
    return [np.ndarray.view(value, np.ndarray), mask, str(value.unit), getattr(value, "name", None)]


def _zarr(value):
    if hasattr(value, "array_keys"):
        return [dict(value.attrs), {name: value[name] for name in sorted(value)}]
    return [dict(value.attrs), value.path, value.chunks, int(value.fill_value), value[...]]


_LIBRARIES = {
    "astropy": _astropy,
    "dask": lambda value: [value.chunks, value.compute()],
    "pandas": _pandas,
    "pyarrow": _arrow,
    "scipy": _sparse,
    "skimage": lambda value: [value.params, value([[1.0, 2.0]]).round(9)],
    "sklearn": lambda value: [value.mean_, value.transform([[1.0, 2.0, 3.0]])],
    "xarray": _xarray,
    "zarr": _zarr,
}
# One kind of value, whose class has had several names. A memmap arrives as a plain array.
_NAMES = {
    **dict.fromkeys(("Int64Index", "UInt64Index", "Float64Index"), "Index"),
    "PandasArray": "NumpyExtensionArray",
    "memmap": "ndarray",
}

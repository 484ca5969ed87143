"""The variables, arrays and datasets of xarray, as their data, pandas indexes and attributes.

What reads its file lazily, or has an index of another kind, keeps xarray's own pickle.
"""

from __future__ import annotations

import sys
from typing import Any

from .pandas_times import in_known_unit

_DATA = "<the data of a DataArray>"
_INDEXES = ("PandasIndex", "PandasMultiIndex")


def reduce(value: Any) -> Any:
    xr, cls = sys.modules["xarray"], type(value)
    if cls in (xr.Variable, xr.IndexVariable) and not _is_lazy(value):
        return _variable, (cls is xr.IndexVariable, *_describe(value))
    if cls in (xr.Dataset, xr.DataArray):
        dataset = value if cls is xr.Dataset else value.to_dataset(name=_DATA)
        indexes = dataset.xindexes
        if any(map(_is_lazy, dataset.variables.values())):
            return NotImplemented
        if all(type(indexes[name]).__name__ in _INDEXES for name in indexes):
            parts = _describe_dataset(dataset)
            if cls is xr.Dataset:
                return _dataset, parts
            return _data_array, (value.name, _is_own_coordinate(value), *parts)
    if cls.__name__ == "PandasExtensionArray":  # its own pickle sends xarray 2024.7 into endless recursion
        return cls, (value.array,)
    return NotImplemented


def _is_lazy(variable: Any) -> bool:
    indexing, data = sys.modules["xarray.core.indexing"], variable._data
    is_wrapped = isinstance(data, indexing.ExplicitlyIndexed)
    return is_wrapped and not (variable._in_memory or type(data).__name__.startswith("Pandas"))


def _is_own_coordinate(array: Any) -> bool:
    """As `image["z"]` is."""
    is_index = type(array.variable).__name__ == "IndexVariable"
    return is_index and array.name in array.coords and array.variable.identical(array[array.name].variable)


def _describe(variable: Any) -> tuple[Any, ...]:
    is_index = type(variable).__name__ == "IndexVariable" and variable.dtype.kind not in "SU"
    data = variable.to_index() if is_index else variable.data
    if type(data).__name__ == "PandasExtensionArray":
        data = data.array
    return variable.dims, data, dict(variable.attrs), dict(variable.encoding)


def _variable(is_index: bool, dims: Any, data: Any, attrs: Any, encoding: Any) -> Any:
    import xarray as xr

    is_plain = type(data).__name__ == "ndarray"
    cls = xr.IndexVariable if is_index else xr.Variable
    # Off its fast path, xarray guesses another dtype from the items of an object array.
    return cls(
        dims, in_known_unit(data) if is_plain else data, attrs, encoding, is_plain and data.dtype == object
    )


def _describe_dataset(dataset: Any) -> tuple[Any, ...]:
    """Each index goes once, with the names and dtypes of the coordinates that are made from it."""
    indexes: dict[int, tuple[Any, ...]] = {}
    variables = {}
    for name, variable in dataset.variables.items():
        if name in dataset.xindexes:
            index = dataset.xindexes[name]
            _, _, dtypes = indexes.setdefault(id(index), (variable.dims[0], index.to_pandas_index(), {}))
            dtypes[name] = variable.dtype
            variables[name] = (variable.dims, None, dict(variable.attrs), dict(variable.encoding))
        else:
            variables[name] = _describe(variable.to_base_variable())
    return (
        variables,
        list(dataset.coords),
        list(indexes.values()),
        dict(dataset.attrs),
        dict(dataset.encoding),
    )


def _dataset(described: Any, coordinates: list[Any], indexed: list[Any], attrs: Any, encoding: Any) -> Any:
    import xarray as xr

    variables = {
        name: None if parts[1] is None else _variable(False, *parts) for name, parts in described.items()
    }
    has_explicit_indexes = hasattr(xr.Dataset, "set_xindex") or xr.__version__.startswith("2022.6")
    indexes = {}
    for dim, labels, dtypes in indexed:
        if has_explicit_indexes:
            index = _index(dim, labels, dtypes)
            made = index.create_variables()
            indexes.update(dict.fromkeys(made, index))
        elif dim in dtypes:  # the levels of a MultiIndex are no variables yet
            is_text = dtypes[dim].kind in "SU"
            made = {dim: xr.IndexVariable(dim, labels.to_numpy().astype(dtypes[dim]) if is_text else labels)}
        else:
            made = {name: xr.Variable(dim, labels.get_level_values(name)) for name in dtypes}
        for name in made.keys() & described.keys():
            made[name].attrs, made[name].encoding = described[name][2:]
        variables.update(made)
    variables = {name: variable for name, variable in variables.items() if variable is not None}
    names = {*coordinates, *indexes} & variables.keys()
    if has_explicit_indexes:  # the constructor would reorder the variables, and index all that it can
        return xr.Dataset._construct_direct(variables, names, attrs=attrs, indexes=indexes, encoding=encoding)
    dataset = xr.Dataset(variables, attrs=attrs).set_coords(names)
    dataset.encoding = encoding
    return dataset


def _index(dim: Any, labels: Any, dtypes: dict[Any, Any]) -> Any:
    import numpy as np
    import pandas as pd
    from xarray.core.indexes import PandasIndex, PandasMultiIndex

    def dtype_of(name: Any, level: Any) -> Any:
        """A pandas index forgets the width of strings and of some numbers. Other dtypes are its own."""
        dtype = dtypes.get(name)
        if isinstance(dtype, np.dtype) and dtype.kind in "SUOiuf":
            return dtype
        return PandasIndex(level, dim).coord_dtype

    if isinstance(labels, pd.MultiIndex):
        levels = {level.name: dtype_of(level.name, level) for level in labels.levels}
        return PandasMultiIndex(labels, dim, levels)
    (name,) = dtypes
    return PandasIndex(labels.rename(name), dim, dtype_of(name, labels))


def _data_array(name: Any, is_coordinate: bool, *parts: Any) -> Any:
    array = _dataset(*parts)[name if is_coordinate else _DATA]
    array.name = name
    return array

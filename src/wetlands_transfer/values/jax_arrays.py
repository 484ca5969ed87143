"""A JAX array as a NumPy array, so that it takes an array's route and keeps its dtype.

Unless `jax_enable_x64` is on, JAX cuts 64-bit values to 32 bits without a word. An array that got
past the setting would be cut by the first operation on it, so such a receiver refuses it.
"""

from __future__ import annotations

import sys
from typing import Any

from ..errors import TransferError
from .load_as import LoadAs


def reduce(value: Any) -> Any:
    if type(value).__name__ not in ("ArrayImpl", "DeviceArray", "_DeviceArray"):
        return NotImplemented
    if getattr(value, "weak_type", False):  # which only JAX's own pickle can restore
        function, arguments = value.__reduce__()
        return _checked, (LoadAs(function, *arguments), value.dtype.name)
    data = sys.modules["numpy"].asarray(value)
    is_numpys = (
        data.dtype.type.__module__ == "numpy"
    )  # bfloat16 and the like cross as integers of their width
    return _rebuild, (data if is_numpys else data.view(f"u{data.itemsize}"), data.dtype.name)


def _rebuild(data: Any, dtype: str) -> Any:
    import importlib

    jax = importlib.import_module("jax")
    return _checked(jax.device_put(data.view(jax.numpy.dtype(dtype))), dtype)


def _checked(array: Any, dtype: str) -> Any:
    # The array's own dtype proves nothing: newer JAX unpickles it whole, and cuts it when it is used.
    usable = sys.modules["jax"].dtypes.canonicalize_dtype(array.dtype).name
    if usable != dtype:
        raise TransferError(
            f"it is a JAX array of {dtype}, which the receiver's JAX would cut to {usable}. "
            "Turn on 64-bit types there, with the variable JAX_ENABLE_X64=1 (for workers, in worker_env) or "
            'with jax.config.update("jax_enable_x64", True), or send np.asarray(value).'
        )
    return array

"""What the pickler has to do for the instances of a class. It is worked out once for each class."""

from __future__ import annotations

import copyreg
import weakref
from typing import Any, Callable, NamedTuple

from ..code import locations
from ..peer import Peer
from ..values import (
    exception_values,
    jax_arrays,
    memoryviews,
    multiprocessing_values,
    numpy_values,
    pandas_values,
    pil_images,
    random_generators,
    scipy_sparse,
    torch_tensors,
    xarray_values,
    zarr_arrays,
)
from .libraries import Library, library_of, package_of

Adapter = Callable[[Any, Peer], Any]


def _for_any_peer(*reducers: Callable[[Any], Any]) -> Adapter:
    def adapter(value: Any, peer: Peer) -> Any:
        reductions = (reduce(value) for reduce in reducers)
        return next((reduced for reduced in reductions if reduced is not NotImplemented), NotImplemented)

    return adapter


def _reduce_struct(value: Any) -> Any:
    return (type(value), (value.format,)) if type(value).__name__ == "Struct" else NotImplemented


# By top-level package, for classes whose own pickles are slow, lossy or tied to one version. Each
# returns what `__reduce__` would, or NotImplemented. An array that is its first argument gets its place.
_ADAPTERS: dict[str, Adapter] = {
    "_struct": _for_any_peer(_reduce_struct),
    "jax": _for_any_peer(jax_arrays.reduce),
    "jaxlib": _for_any_peer(jax_arrays.reduce),
    "numpy": _for_any_peer(
        numpy_values.reduce_result, numpy_values.reduce_vectorized, random_generators.reduce_numpy
    ),
    "pandas": _for_any_peer(pandas_values.reduce),
    "PIL": _for_any_peer(pil_images.reduce),
    "random": _for_any_peer(random_generators.reduce_stateless),
    "scipy": _for_any_peer(scipy_sparse.reduce),
    "torch": _for_any_peer(torch_tensors.reduce),
    "xarray": _for_any_peer(xarray_values.reduce),
    "zarr": zarr_arrays.reduce,
}
_PICKLING_METHODS = ("__reduce__", "__reduce_ex__", "__getstate__", "__setstate__", "__getnewargs__")


class Handling(NamedTuple):
    """The treatment of one class's instances."""

    adapter: Adapter | None
    library: Library | None
    has_own_pickle: bool  # by other code than Python's and NumPy's
    is_generator: bool  # of random numbers


_known: weakref.WeakKeyDictionary[type, Handling] = weakref.WeakKeyDictionary()


def handling_of(cls: type) -> Handling:
    handling = _known.get(cls)
    if handling is None:
        # A ufunc goes by name, and so means the receiver's own.
        library = None if (package_of(cls), cls.__name__) == ("numpy", "ufunc") else library_of(cls)
        is_generator = random_generators.is_generator_class(cls)
        handling = _known[cls] = Handling(_adapter_for(cls), library, _has_own_pickle(cls), is_generator)
    return handling


def _adapter_for(cls: type) -> Adapter | None:
    if cls is memoryview:
        return _for_any_peer(memoryviews.reduce_memoryview)
    if issubclass(cls, BaseException):
        return _for_any_peer(exception_values.reduce)
    if any(package_of(base) == "multiprocessing" for base in cls.__mro__):
        return multiprocessing_values.reduce
    # These two bring in all that sends code by value, which most processes never need.
    if package_of(cls) == "numba":
        from ..code import numba_functions

        return numba_functions.reduce
    if package_of(cls) in ("typing", "typing_extensions", "types", "annotationlib"):
        from ..code import typing_values

        return typing_values.reduce
    return _ADAPTERS.get(package_of(cls))


def _has_own_pickle(cls: type) -> bool:
    others = [base for base in cls.__mro__ if package_of(base) != "numpy" and not locations.is_standard(base)]
    is_registered = cls in others and cls in vars(copyreg)["dispatch_table"]
    return is_registered or any(name in vars(base) for base in others for name in _PICKLING_METHODS)

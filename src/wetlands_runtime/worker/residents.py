"""The objects that stay in a worker, each made from its recipe when a call first meets it."""

from __future__ import annotations

import gc
import threading
import weakref
from collections.abc import Sequence
from typing import Any, Callable

from wetlands_transfer import TransferError
from wetlands_transfer.engine import ATOMS

from ..wire.protocol import Keep
from .targets import task_parameter

# On the host, which may have to unpack a recipe that mentions another: each `Resident` by its id.
handles: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()

_of_process: list[ResidentObjects] = []
_of_thread = threading.local()


class FactoryFailed(BaseException):
    """A factory's error, in `args`, on its way out of an unpickler that would blame the transfer for it."""


class ResidentObjects:
    """One worker's residents."""

    def __init__(self) -> None:
        self._make: Callable[[Keep, Sequence[Any]], Any] | None = None
        self._recipes: dict[str, tuple[Keep, Sequence[Any]]] = {}
        self._made: dict[str, Any] = {}

    def open(self, make: Callable[[Keep, Sequence[Any]], Any], *, for_process: bool) -> None:
        """Answer `find`, on every thread or on this one. `make` runs a recipe on its arguments."""
        self._make = make
        if for_process:
            _of_process[:] = [self]
        else:
            _of_thread.objects = self

    def close(self) -> None:
        self._make = None
        self.forget([*self._recipes, *self._made])

    def keep(self, recipe: Keep, parcel: Sequence[Any]) -> None:
        if recipe.id not in self._made:
            self._recipes[recipe.id] = recipe, parcel

    def get(self, key: str) -> Any:
        """If its factory fails, the next call tries again."""
        if key not in self._made:
            if key not in self._recipes or self._make is None:
                raise TransferError(
                    "it is a resident that this worker was not given. Pass it as an argument."
                )
            self._made[key] = self._make(*self._recipes[key])
            del self._recipes[key]
        return self._made[key]

    def key_of(self, value: Any) -> str | None:
        found = (key for key, made in list(self._made.items()) if made is value)
        return None if type(value) in ATOMS else next(found, None)

    def forget(self, keys: Sequence[str]) -> None:
        count = len(self._made)
        for key in keys:
            self._recipes.pop(key, None)
            self._made.pop(key, None)
        if len(self._made) < count:
            task_parameter.cache_clear()  # it holds bound methods
            gc.collect()  # a model is full of cycles, and what it holds on a GPU is wanted now


def find(key: str) -> Any:
    """Stands in a pickle for a resident."""
    objects = getattr(_of_thread, "objects", None) or next(iter(_of_process), None)
    if objects is None or (key in handles and _of_process):
        return handles[key]
    try:
        return objects.get(key)
    except Exception as error:
        raise FactoryFailed(error) from None

"""The pickler that resolves each value it meets, and leaves a hole for those that a strategy will carry.

It prepares nothing itself, so it can be abandoned and run again.
"""

from __future__ import annotations

import functools
import pickle
import sys
import weakref
from typing import Any, NamedTuple

from ..errors import TransferError
from ..memory.blobs import SHARED_MEMORY_BYTES
from ..memory.shared import block_of
from ..peer import Peer
from ..pickling.pickler import ValuePickler
from ..routing.defaults import GENERAL
from ..routing.resolution import Route, resolve, stays_inline
from ..routing.table import Table
from ..values import places
from ..values.load_as import LoadAs
from ..values.zarr_arrays import is_short_lived

# The C pickler handles these without asking us, unless it is made to ask about every object.
BUILT_IN_TYPES = frozenset({bytes, bytearray, dict, list, tuple, set, frozenset})
MAX_INLINE_RECORDS = 100  # further small arrays are accounted to the argument that holds them
_QUICK_BYTES = 1 << 14


def leaf_at(index: int) -> Any:
    """Stands in the stream for a value that a strategy carries; the unpickler replaces it."""
    raise TransferError("this pickle was made by wetlands_transfer, and needs its parcel to be loaded.")


class StandIn:
    """The base of objects that travel as the reduction of something else, such as a prepared value."""

    def reduce_for(self, router: Router) -> Any:
        raise NotImplementedError


class Found(NamedTuple):
    """A value inside a message, and its route."""

    value: Any
    route: Route


class NeedsEveryObject(Exception):
    """A signal to start again with `ThoroughRouter`: a value of a built-in type may have its own route."""


class Sink:
    """A file for the stream. The C pickler writes large bytes on their own, which is how we notice them."""

    def __init__(self, *, watchful: bool) -> None:
        self.chunks: list[Any] = []
        self.size = 0
        self._watchful = watchful

    def write(self, data: Any) -> None:
        data = data if isinstance(data, (bytes, bytearray)) else bytes(data)
        if self._watchful and len(data) >= SHARED_MEMORY_BYTES:
            raise NeedsEveryObject
        self.chunks.append(data)
        self.size += len(data)


class Router(ValuePickler):
    """A pickler for the values of one message. They share one memo, so an object is sent once."""

    thorough = False

    def __init__(self, table: Table, default: str | None, peer: Peer) -> None:
        self.sink = Sink(watchful=not self.thorough)
        # Weakly, since a cycle would keep the caller's arrays until the next collection.
        super().__init__(self.sink, peer, [], functools.partial(_stays_in_band, weakref.ref(self)))
        self.table = table
        self.default = default
        self.named: str | None = None
        self.leaves: list[Found] = []
        self.out_of_band: list[int] = []  # the leaves that are other libraries' buffers, in order
        self.inline: list[Found] = []  # arrays that stay in the pickle, for the record
        self.stand_ins: list[Any] = []  # prepared values, for the packer to borrow
        self.root_route: Route | None = None
        self._root: Any = None
        self._quick_type: Any = None
        self._built_ins: dict[int, Found] = {}

    def dump_root(self, root: Any, named: str | None) -> None:
        self.named, self._root, self.root_route, self.current = named, root, None, root
        chosen = not all(stays_inline(self.table, name or GENERAL) for name in {named, self.default, None})
        claimed = any(not self.table.entries[name].built_in for name, _ in self.table.referrers())
        ndarray = getattr(sys.modules.get("numpy"), "ndarray", None)
        self._quick_type = (
            None if chosen or claimed or (ndarray and self.table.rule_for(ndarray)) else ndarray
        )
        if chosen or (self.table.rules and any(map(self.table.rule_for, BUILT_IN_TYPES))):
            self._route_built_ins(root)
        self.dump(root)
        if self.root_route is None and type(root) in BUILT_IN_TYPES:
            self.route(root)

    def reducer_override(self, obj: Any) -> Any:
        # The way of most small arrays, kept short because a list may hold many thousands.
        if type(obj) is self._quick_type and len(self.inline) >= MAX_INLINE_RECORDS:
            dtype = obj.dtype
            if (
                obj.nbytes < _QUICK_BYTES
                and dtype.kind in "biufc"
                and not obj.flags.fnc
                and not block_of(obj)
            ):
                return self._quick_type, (obj.shape, dtype, bytearray(obj.tobytes()))
        return super().reducer_override(obj)

    def reduce_value(self, value: Any) -> Any:
        if isinstance(value, StandIn):
            return value.reduce_for(self)
        route = self.route(value)
        if not stays_inline(self.table, route.name):
            self.leaves.append(Found(value, route))
            return leaf_at, (len(self.leaves) - 1,)
        is_inner_array = value is not self._root and type(value).__name__ == "ndarray"
        if is_inner_array and (len(self.inline) < MAX_INLINE_RECORDS or value.nbytes >= SHARED_MEMORY_BYTES):
            self.inline.append(Found(value, route))
        return super().reduce_value(value)

    def take_buffer(self, buffer: pickle.PickleBuffer) -> bool:
        """Make a leaf of a large buffer in an object's own pickle, unless its route is the pickle."""
        data = buffer.raw()
        if data.nbytes < SHARED_MEMORY_BYTES:
            return False
        numpy = None if "numpy" in self.peer.lacks else _numpy_if_installed()
        # An array is received without a copy.
        value = bytearray(data) if numpy is None else numpy.frombuffer(data, numpy.uint8)
        route = self.route(value)
        if stays_inline(self.table, route.name):
            return False
        self.owners[id(value)] = self.current
        self.out_of_band.append(len(self.leaves))
        self.leaves.append(Found(value, route))
        return True

    def route(self, value: Any) -> Route:
        if self.peer.is_host and is_short_lived(value):
            route = Route(GENERAL, "copied, since it lies in a temporary folder of the worker")
        else:
            route = resolve(self.table, value, self.named, self.default, self.peer.remote)
        if value is self._root:
            self.root_route = route
        return route

    def _route_built_ins(self, root: Any) -> None:
        # Only those that the user put there: a date's pickled state is bytes too, but is nobody's value.
        for value, _ in places.walk(root, ""):
            if type(value) in BUILT_IN_TYPES:
                self.current = value
                route = self.route(value)
                if not stays_inline(self.table, route.name):
                    if not self.thorough:
                        raise NeedsEveryObject
                    self._built_ins[id(value)] = Found(value, route)
                    if value is root:
                        return


def _stays_in_band(router: Any, buffer: pickle.PickleBuffer) -> bool:
    return not router().take_buffer(buffer)


def _numpy_if_installed() -> Any:
    try:
        import numpy
    except ImportError:
        return None
    return numpy


class ThoroughRouter(Router):
    """A router that is asked about every object, which is several times slower on long lists."""

    thorough = True

    def __init__(self, table: Table, default: str | None, peer: Peer) -> None:
        super().__init__(table, default, peer)
        self._holes: dict[int, LoadAs] = {}

    def persistent_id(self, obj: Any) -> LoadAs | None:
        kind = type(obj)
        if kind not in BUILT_IN_TYPES:
            return None
        hole = self._holes.get(id(obj))
        if hole is not None:
            return hole
        found = self._built_ins.get(id(obj))
        if found is None and kind in (bytes, bytearray) and len(obj) >= SHARED_MEMORY_BYTES:
            found = Found(obj, self.route(obj))
        if found is None or stays_inline(self.table, found.route.name):
            return None
        self.leaves.append(found)
        hole = self._holes[id(obj)] = LoadAs(leaf_at, len(self.leaves) - 1)
        return hole

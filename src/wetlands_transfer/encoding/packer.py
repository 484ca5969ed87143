"""The sending side of one call: values go in, parcels come out, and one `release` undoes it all."""

from __future__ import annotations

import io
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any

from ..arrays import Layout, is_array, reach
from ..errors import NoSpaceError, TransferError
from ..memory import blobs
from ..memory.blobs import SHARED_MEMORY_BYTES
from ..memory.reach import out_of_reach
from ..memory.room import check_room
from ..peer import Peer
from ..pickling.pickler import ValuePickler
from ..routing.defaults import GENERAL
from ..routing.resolution import Route, fallbacks_of, resolve, stays_inline
from ..routing.table import Table
from ..strategy import TransferHandle
from ..strategy_registry import ArgumentTransferRegistry, Snapshot
from ..system.finalizers import from_finalizer
from ..text import without_prefix
from ..values import places
from ..values.atoms import ATOMS
from .detaching import detach
from .handles import Handles
from .parcel import (
    FELL_BACK,
    Leaf,
    Manifest,
    Parcel,
    TransferRecord,
    is_plain,
    is_small_and_plain,
    plain_parcel,
)
from .router import Found, NeedsEveryObject, Router, ThoroughRouter
from .unpacking import missing_package


class Packer:
    """The maker of one call's parcels, and the owner of what they refer to.

    Whoever makes one calls `release` in a `finally`, even if `pack` failed. One that is dropped before that
    releases itself.

    Args:
        direction: "argument", "result" or "output", for the records.
        default: The environment's default strategy.
        table: That of a snapshot that is held. By default, the registry as it is now.
        repeatable: Whether its parcels may be unpacked more than once.
        names: Strategies that the call names, to be held from the same moment as the table.

    Attributes:
        snapshot: The strategies that it packs with, which stay usable until `release`.
        nbytes: The size of all that was packed.
        borrowed: The prepared values in its parcels.
        used: The names of the strategies that have prepared anything.
        is_staged: Whether staged values own it, and so release it when they are dropped.
    """

    is_released = True
    is_staged = False
    _held: tuple[Any, ...] = ()

    def __init__(
        self,
        registry: ArgumentTransferRegistry,
        peer: Peer,
        direction: str,
        default: str | None = None,
        *,
        table: Table | None = None,
        repeatable: bool = False,
        names: Iterable[str] = (),
    ) -> None:
        self.snapshot = Snapshot(registry, table)
        self.handles = Handles(repeatable=repeatable)
        self.records: list[TransferRecord] = []
        self.nbytes = 0
        self.borrowed: list[Any] = []
        self.used: set[str] = set()
        self._peer = peer
        self._direction = direction
        self._default = default
        self.is_released = False
        self.snapshot.hold(names if default is None else (default, *names))
        self.table = self.snapshot.table

    def __del__(self, from_finalizer: Any = from_finalizer) -> None:
        if not self.is_released and not self.is_staged:
            from_finalizer(self.release)

    @property
    def needs_release(self) -> bool:
        """Whether `release` has anything to do, and so must wait until the receiver has unpacked."""
        return bool(self.handles.made or self.borrowed or self._held)

    def expect(self, name: str) -> None:
        """Check a strategy that the call names, and keep it from `cleanup_global` until `release`."""
        self.snapshot.names.add(name)
        if not getattr(self.table.strategy(name), "leaves_machine", True) and self._peer.remote:
            raise TransferError(
                f"The strategy {name!r} cannot leave this machine, and {self._peer.label} runs on a cluster. "
                "Leave out transfer=, or register a file or zarr strategy with a shared directory=."
            )

    def pack(
        self, values: list[Any], paths: Sequence[str], names: Sequence[str | None], *, copy: bool = False
    ) -> Parcel:
        """Pack values, given the place of each and the strategy that the call names for it.

        The parcel may hold views of the values' arrays, unless `copy` is set.
        """
        if is_plain(values):
            parcel = plain_parcel(values)
            self.nbytes += len(parcel[0])
            return parcel
        first_record = len(self.records)
        routes = self._flat_routes(values, names)
        if routes is not None:
            flat, buffers, found = self._flatten(values, paths, routes)
            chunks, out_of_band = [], []
        else:
            try:
                router, leaf_paths = self._route(Router, values, paths, names)
            except NeedsEveryObject:
                del self.records[first_record:]
                router, leaf_paths = self._route(ThoroughRouter, values, paths, names)
            flat, buffers, chunks = None, router.buffers, router.sink.chunks
            found, out_of_band = list(zip(router.leaves, leaf_paths)), router.out_of_band
            self._held += tuple(router.held)
        payloads = _PayloadStream(self._peer, buffers)
        leaves = [tuple(self._carry(leaf, path, payloads)) for leaf, path in found]
        records = self.records[first_record:]
        self.nbytes += sum([record.nbytes for record in records])
        manifest = Manifest(paths, leaves, [*map(tuple, records)], flat, out_of_band)
        if copy and buffers and (flat is None or payloads.file.tell()):
            buffers = self._captured(buffers, paths)
        return [manifest.dump(), b"".join([payloads.file.getvalue(), *chunks]), *buffers]

    def detach(self, result: Any, name: str | None) -> Any:
        """What to pack in the place of a result, once the caller has dropped that."""
        return result if self._peer.remote else detach(result, self.table, name, self._default)

    def release(self) -> None:
        """Clean up after every transfer. A second call does nothing."""
        try:
            if self.handles.made:
                self.handles.clean_up()
        finally:
            while self.borrowed:
                self.borrowed.pop().give_back(id(self))
            self._held = ()
            self.snapshot.release()
            self.is_released = True

    def _captured(self, buffers: list[Any], paths: Sequence[str]) -> list[Any]:
        try:
            check_room(sum(map(len, buffers)))
        except NoSpaceError as error:
            raise _at(" and ".join(paths), error) from error
        # Only remote peers get big buffers as a rule.
        return list(map(blobs.copy if self._peer.remote else bytes, buffers))

    def _flat_routes(self, values: list[Any], names: Sequence[str | None]) -> dict[int, Route] | None:
        """Each array's route by position, if the values make a flat parcel."""
        ndarray = getattr(sys.modules.get("numpy"), "ndarray", None)
        routes, seen = {}, set()
        for at, value in enumerate(values):
            if type(value) in ATOMS:
                continue
            if type(value) is not ndarray or id(value) in seen or self._peer.remote:
                return None
            seen.add(id(value))
            dtype = value.dtype
            if dtype.kind not in "biufc" or dtype.isbuiltin == 2 or dtype.metadata is not None:
                return None
            try:
                route = routes[at] = resolve(self.table, value, names[at], self._default)
            except Exception:  # the long way knows how to explain it
                return None
            if value.nbytes >= SHARED_MEMORY_BYTES and stays_inline(self.table, route.name):
                return None
        return routes

    def _flatten(
        self, values: list[Any], paths: Sequence[str], routes: dict[int, Route]
    ) -> tuple[list[Any] | None, list[Any], list[tuple[Found, str]]]:
        """The values as a manifest holds them, the buffers, and the leaves with their places."""
        flat = values[:]
        buffers: list[Any] = []
        leaves: list[tuple[Found, str]] = []
        for at, route in routes.items():
            started, array = time.perf_counter(), values[at]
            if stays_inline(self.table, route.name):
                layout = Layout.of(array)
                flat[at] = (layout.describe(), len(buffers))
                buffers.append(array.tobytes(layout.order))
                self._record(paths[at], route, array.nbytes, time.perf_counter() - started)
            else:
                flat[at] = [len(leaves)]
                leaves.append((Found(array, route), paths[at]))
        return flat, buffers, leaves

    def _route(
        self, kind: type[Router], values: list[Any], paths: Sequence[str], names: Sequence[str | None]
    ) -> tuple[Router, list[str]]:
        """Pickle the structure. Return the router, which holds it, and the place of each leaf."""
        router = kind(self.table, self._default, self._peer)
        leaf_paths: list[str] = []
        for value, path, name in zip(values, paths, names):
            started, size = time.perf_counter(), _size(router)
            first_inline, first_stand_in = len(router.inline), len(router.stand_ins)
            try:
                router.dump_root(value, name)
            except NeedsEveryObject:
                raise
            except Exception as error:
                (place,) = _places(router, value, path, [router.current])
                raise _at(place, router.explain(error, router.current), router.current) from error
            seconds = time.perf_counter() - started
            leaves, inline = router.leaves[len(leaf_paths) :], router.inline[first_inline:]
            stand_ins = router.stand_ins[first_stand_in:]
            found = _places(router, value, path, [*(each.value for each in leaves + inline), *stand_ins])
            leaf_paths += found[: len(leaves)]
            if router.root_route and type(value) not in ATOMS and not (leaves and leaves[0].value is value):
                around = _size(router) - size - sum(each.value.nbytes for each in inline)
                self._record(path, router.root_route, _nbytes(value, max(around, 0)), seconds)
            for each, place in zip(inline, found[len(leaves) :]):
                self._record(place, each.route, each.value.nbytes, 0.0)
            for stand_in, place in zip(stand_ins, found[len(leaves) + len(inline) :]):
                self._borrow(stand_in, place)
        return router, leaf_paths

    def _borrow(self, prepared: Any, place: str) -> None:
        self.borrowed.append(prepared)
        for record in prepared.borrow(id(self)):
            route = Route(record.strategy, f"staged by prepare: {record.reason}")
            self._record(place + without_prefix(record.path, "value"), route, record.nbytes, 0.0)

    def _carry(self, found: Found, path: str, payloads: _PayloadStream) -> Leaf:
        """Have a strategy prepare one value."""
        started = time.perf_counter()
        value, route = found
        try:
            try:
                leaf, handle = self._prepare(route.name, value, path)
            except NoSpaceError as error:
                if route.is_named or self.table.entry(route.name).hooks.fallback_when_full is None:
                    raise
                leaf, handle = self._fall_back(route.name, value, path)
                route = Route(leaf.strategy or GENERAL, f"{FELL_BACK} from {route.name!r}: {error}")
            if not is_small_and_plain(leaf.payload):
                payloads.add(leaf.payload, route.name)
                leaf = leaf._replace(payload=None)
        except TransferError as error:
            raise _at(path, error, value) from error
        # Only the strategy can tell the size of a stream or of a PIL image.
        told = handle.resources if handle and isinstance(handle.resources, dict) else {}
        nbytes = told["nbytes"] if type(told.get("nbytes")) is int else _nbytes(value, 0)
        if type(told.get("note")) is str:
            route = Route(route.name, f"{route.reason}; {told['note']}")
        self._record(path, route, nbytes, time.perf_counter() - started)
        return leaf

    def _fall_back(self, full: str, value: Any, path: str) -> tuple[Leaf, TransferHandle | None]:
        for name in fallbacks_of(self.table, full):
            strategy = self.table.strategy(name)
            if strategy.supports(value) and (
                not self._peer.remote or getattr(strategy, "leaves_machine", True)
            ):
                try:
                    return self._prepare(name, value, path)
                except TransferError:
                    continue
        return Leaf(path, None, None, (), value), None

    def _prepare(self, name: str, value: Any, path: str) -> tuple[Leaf, TransferHandle | None]:
        entry = self.table.entry(name)
        needs = tuple(entry.hooks.receiver_needs(value)) if entry.hooks.receiver_needs else ()
        for package in needs:
            if package in self._peer.lacks:  # the receiver would say the same, but only after the work
                raise missing_package(name, package, self._peer.label)
        self.snapshot.names.add(name)
        self.used.add(name)
        if self._peer.memory_obstacle is None:
            handle = self.handles.prepare(name, entry, value)
        else:
            with out_of_reach(self._peer.label, self._peer.memory_obstacle):
                handle = self.handles.prepare(name, entry, value)
        return Leaf(path, name, None if self._peer.is_host else entry.key, needs, handle.payload), handle

    def _record(self, path: str, route: Route, nbytes: int, seconds: float) -> None:
        self.records.append(TransferRecord(self._direction, path, route.name, nbytes, seconds, route.reason))


class _PayloadStream:
    """The pickles of the payloads that are not small and plain."""

    def __init__(self, peer: Peer, buffers: list[Any]) -> None:
        self.file = io.BytesIO()
        self._pickler: ValuePickler | None = None
        self._peer = peer
        self._buffers = buffers

    def add(self, payload: Any, strategy: str) -> None:
        self._pickler = self._pickler or ValuePickler(self.file, self._peer, self._buffers)
        try:
            self._pickler.dump(payload)
        except NoSpaceError:
            raise
        except Exception as error:
            raise TransferError(
                f"the payload that {strategy!r} made for it cannot be pickled ({error}). "
                "Keep open files and other live objects in handle.resources."
            ) from error


def _size(router: Router) -> int:
    return router.sink.size + sum(map(len, router.buffers))


def _nbytes(value: Any, otherwise: int) -> int:
    if isinstance(value, (bytes, bytearray)):
        return len(value)
    # A masked array or an xarray has nbytes too, but its arrays have records of their own.
    nbytes = getattr(value, "nbytes", None) if not otherwise or type(value).__name__ == "ndarray" else None
    return nbytes if isinstance(nbytes, int) else otherwise


def _places(router: Router, root: Any, path: str, values: list[Any]) -> list[str]:
    ids = [id(router.owners.get(id(value), value)) for value in values]
    if all(each == id(root) for each in ids):
        return [path] * len(ids)
    found = places.find(root, path, ids)
    return [found.get(each, path) for each in ids]


def _at(place: str, error: TransferError, value: Any = None) -> TransferError:
    if not isinstance(error, NoSpaceError):
        return TransferError(f"Cannot send {place}: {error}")
    if is_array(value):
        low, high = reach(value.shape, value.strides, value.itemsize)
        if high - low < value.nbytes:
            return NoSpaceError(
                f"Cannot send {place}: there is no room for the {value.nbytes:,} bytes that it stands for. "
                f"It is a broadcast or windowed view of only {high - low:,} bytes, so send the array that "
                "it was made from, and make the view inside the function."
            )
    return NoSpaceError(f"Cannot send {place}: {error}")

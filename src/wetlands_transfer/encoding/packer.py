"""The sending side of one call: it packs values, owns every handle, and is the only one to release them."""

from __future__ import annotations

import io
import logging
import sys
import time
from collections.abc import Sequence
from typing import Any

from ..arrays import Layout
from ..errors import NoSpaceError, TransferError
from ..memory import blobs
from ..memory.blobs import SHARED_MEMORY_BYTES
from ..memory.room import check_room
from ..peer import Peer
from ..pickling.pickler import ValuePickler, explain
from ..routing.resolution import Route, resolve
from ..strategy import TransferHandle, TransferStrategy
from ..strategy_registry import ArgumentTransferRegistry
from ..system import forks
from ..text import without_prefix
from ..values import places
from ..values.atoms import ATOMS
from .parcel import FELL_BACK, Manifest, Parcel, TransferRecord, is_plain, plain_parcel
from .router import Found, NeedsEveryObject, Router, ThoroughRouter

_log = logging.getLogger("wetlands_transfer")


class Packer:
    """Whoever makes one calls `release` in a `finally`, even if `pack` failed.

    Args:
        direction: "argument", "result" or "output", for the records.
        default: The environment's default strategy.
        repeatable: Whether its parcels may be unpacked more than once.

    Attributes:
        table: The registry as it was when the packer was made.
        nbytes: The size of all that was packed.
    """

    def __init__(
        self,
        registry: ArgumentTransferRegistry,
        peer: Peer,
        direction: str,
        default: str | None = None,
        *,
        repeatable: bool = False,
    ) -> None:
        self.table = registry._current()
        self.records: list[TransferRecord] = []
        self.nbytes = 0
        self._registry = registry
        self._peer = peer
        self._direction = direction
        self._default = default
        self._repeatable = repeatable
        self._handles: list[tuple[TransferStrategy, TransferHandle | None]] = []
        self._borrowed: list[Any] = []
        self._pid = forks.pid

    @property
    def holds_anything(self) -> bool:
        """Whether `release` has to wait until the receiver has unpacked."""
        return bool(self._handles or self._borrowed)

    @property
    def cleanup_shows(self) -> bool:
        """Whether anyone could tell that `release` has yet to run. Segments only move to the idle cache."""
        entry = self.table.entries.get("shared_memory")
        quiet = entry.loaded if entry and entry.built_in else None
        return any(
            strategy is not quiet or not handle or "reusable" not in handle.resources
            for strategy, handle in self._handles
        )

    def expect(self, name: str) -> None:
        """Check a strategy that the call names, and keep it from `cleanup_global` until `release`."""
        strategy = self.table.strategy(name)
        if self._peer.remote and not getattr(strategy, "leaves_machine", True):
            raise TransferError(
                f"The strategy {name!r} cannot leave this machine, and {self._peer.label} runs on a cluster. "
                "Leave out transfer=, or register a file or zarr strategy with a shared directory=."
            )
        self._registry._pin(strategy)
        self._handles.append((strategy, None))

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
            first_handle = len(self._handles)
            try:
                return self._pack_flat(values, paths, routes)
            except NoSpaceError:  # the long way knows how to fall back
                del self.records[first_record:]
                self._release_handles(first_handle)
        try:
            router, leaf_paths = self._route(Router, values, paths, names)
        except NeedsEveryObject:
            del self.records[first_record:]
            router, leaf_paths = self._route(ThoroughRouter, values, paths, names)
        self.nbytes += sum(record.nbytes for record in self.records[first_record:])

        payloads = io.BytesIO()
        leaves = []
        if router.leaves:
            pickler = ValuePickler(payloads, self._peer, router.buffers)
            for leaf, path in zip(router.leaves, leaf_paths):
                leaves.append((self._carry(leaf, path, pickler), path))
        records = self.records[first_record:]
        manifest = Manifest(list(paths), leaves, [tuple(record) for record in records])
        buffers = self._captured(router.buffers, paths) if copy and router.buffers else router.buffers
        return [manifest.dump(), b"".join([payloads.getvalue(), *router.sink.chunks]), *buffers]

    def release(self) -> None:
        """Run every cleanup hook, whatever any does. A second call, or a forked child, does nothing."""
        try:
            if self._handles:
                self._release_handles(0)
        finally:
            while self._borrowed:
                self._borrowed.pop().give_back()

    def _release_handles(self, keep: int) -> None:
        interruption: BaseException | None = None
        while len(self._handles) > keep and self._pid == forks.pid:
            try:
                strategy, handle = self._handles.pop()
            except IndexError:  # another thread is releasing too
                break
            try:
                if handle is not None:
                    strategy.cleanup_transfer(handle)
            except KeyboardInterrupt as error:
                interruption = error
            except BaseException:
                _log.exception("cleanup_transfer of %s failed", type(strategy).__name__)
            self._registry._unpin(strategy)
        if interruption is not None:
            raise interruption

    def _captured(self, buffers: list[Any], paths: Sequence[str]) -> list[Any]:
        if self._peer.remote:  # only remote peers get big buffers as a rule
            return list(map(blobs.copy, buffers))
        try:
            check_room(sum(map(len, buffers)))
        except NoSpaceError as error:
            raise _at(" and ".join(paths), error) from error
        return list(map(bytes, buffers))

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
            try:
                route = routes[at] = resolve(self.table, value, names[at], self._default)
            except Exception:  # the long way knows how to explain it
                return None
            dtype, entry = value.dtype, self.table.entries.get(route.name)
            small = route.name == "pickle" and value.nbytes < SHARED_MEMORY_BYTES
            if not (small or route.name == "shared_memory") or not (entry and entry.built_in):
                return None
            if dtype.kind not in "biufc" or dtype.isbuiltin == 2 or dtype.metadata is not None:
                return None
        return routes

    def _pack_flat(self, values: list[Any], paths: Sequence[str], routes: dict[int, Route]) -> Parcel:
        buffers: list[bytes] = []
        flat, first_record = values[:], len(self.records)
        for at, route in routes.items():
            started, array = time.perf_counter(), values[at]
            if route.name == "pickle":
                layout = Layout.of(array)
                flat[at] = (layout.describe(), len(buffers))
                buffers.append(array.tobytes(layout.order))
            else:
                try:
                    flat[at] = self._prepare(route.name, array)
                except TransferError as error:
                    raise _at(paths[at], error) from error
            self._record(paths[at], route, array.nbytes, time.perf_counter() - started)
            self.nbytes += array.nbytes
        return [Manifest(paths, [], [*map(tuple, self.records[first_record:])], flat).dump(), b"", *buffers]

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
                raise _at(place, explain(error, router.current)) from error
            seconds = time.perf_counter() - started
            leaves, inline = router.leaves[len(leaf_paths) :], router.inline[first_inline:]
            found = _places(router, value, path, [each.value for each in leaves + inline])
            leaf_paths += found[: len(leaves)]
            if router.root_route and type(value) not in ATOMS and not (leaves and leaves[0].value is value):
                around = _size(router) - size - sum(each.value.nbytes for each in inline)
                self._record(path, router.root_route, _nbytes(value, max(around, 0)), seconds)
            for each, place in zip(inline, found[len(leaves) :]):
                self._record(place, each.route, each.value.nbytes, 0.0)
            for stand_in in router.stand_ins[first_stand_in:]:
                self._borrow(stand_in, _places(router, value, path, [stand_in])[0])
        return router, leaf_paths

    def _borrow(self, prepared: Any, place: str) -> None:
        for record in prepared.borrow():
            route = Route(record.strategy, f"staged by prepare: {record.reason}")
            self._record(place + without_prefix(record.path, "value"), route, record.nbytes, 0.0)
        self._borrowed.append(prepared)

    def _carry(self, leaf: Found, path: str, pickler: ValuePickler) -> str | None:
        """Prepare one value and pickle its payload. Return the name of the strategy that took it."""
        started = time.perf_counter()
        value, route = leaf
        name: str | None = route.name
        try:
            try:
                payload = self._prepare(route.name, value)
            except NoSpaceError as error:
                if not route.fallbacks:
                    raise
                name, payload = self._fall_back(route.fallbacks, value)
                route = Route(name or "pickle", f"{FELL_BACK} from {route.name!r}: {error}")
            try:
                pickler.dump(payload)
            except Exception as error:
                raise TransferError(
                    f"the payload that {route.name!r} made for it cannot be pickled ({error}). "
                    "Keep open files and other live objects in handle.resources."
                ) from error
        except TransferError as error:
            raise _at(path, error) from error
        # Only the strategy can tell the size of a stream or of a PIL image.
        handle = self._handles[-1][1]
        told = handle.resources.get("nbytes") if handle and isinstance(handle.resources, dict) else None
        nbytes = told if type(told) is int else _nbytes(value, 0)
        self._record(path, route, nbytes, time.perf_counter() - started)
        self.nbytes += self.records[-1].nbytes
        return name

    def _fall_back(self, names: Sequence[str], value: Any) -> tuple[str | None, Any]:
        for name in names:
            if name in self.table.entries and self.table.strategy(name).supports(value):
                try:
                    return name, self._prepare(name, value)
                except TransferError:
                    continue
        return None, value

    def _prepare(self, name: str, value: Any) -> Any:
        strategy = self.table.strategy(name)
        for library in getattr(strategy, "_needs", lambda value: ())(value):
            if library in self._peer.lacks:
                raise TransferError(
                    f"the strategy {name!r} needs {library}, which {self._peer.label} lacks. "
                    "Add it to that environment's dependencies, or choose another strategy."
                )
        prepare = strategy.prepare
        if not self._repeatable and type(strategy).__dict__.get("_prepare_once"):  # not for subclasses
            prepare = strategy._prepare_once  # type: ignore[attr-defined]
        self._registry._pin(strategy)
        self._handles.append((strategy, None))
        try:
            handle = prepare(value)
        except TransferError:
            raise
        except Exception as error:
            raise TransferError(
                f"the strategy {name!r} failed to prepare this {type(value).__name__} "
                f"({type(error).__name__}: {error}). Mend that, or choose another strategy."
            ) from error
        if not isinstance(handle, TransferHandle):
            raise TransferError(
                f"prepare of the strategy {name!r} returned a {type(handle).__name__}. "
                "Return a TransferHandle, or define prepare_arg instead."
            )
        self._handles[-1] = (strategy, handle)
        return handle.payload

    def _record(self, path: str, route: Route, nbytes: int, seconds: float) -> None:
        self.records.append(TransferRecord(self._direction, path, route.name, nbytes, seconds, route.reason))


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


def _at(place: str, error: TransferError) -> TransferError:
    kind = NoSpaceError if isinstance(error, NoSpaceError) else TransferError
    return kind(f"Cannot send {place}: {error}")

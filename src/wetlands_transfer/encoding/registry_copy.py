"""Copy a registry's strategies and type rules into a worker's registry.

- Neither side imports a plugin, and the worker builds no strategy, before a value needs it.
- A strategy that cannot travel fails only the calls that use it.
- A worker's copy lasts for as long as the host may use the original. Every worker gets the strategy as it
  was when it was first sent to their environment, so a replaced worker is like the others.
"""

from __future__ import annotations

import functools
import pickle
import sys
from typing import Any, NamedTuple

from ..code import loans, locations, modules, packages, scopes
from ..code.locations import modules_behind
from ..errors import TransferError
from ..peer import Peer
from ..pickling.pickler import PROTOCOL, dumps
from ..pickling.unpickler import loads
from ..routing.defaults import built_in_entries
from ..routing.plugins import Plugin
from ..routing.table import Entry, Table, type_name
from ..strategy import TransferStrategy, as_given, completed
from ..strategy_registry import ArgumentTransferRegistry, Snapshot, change_table, current_table

_REMEDY = (
    "Let it make what cannot be sent on first use, or leave that out with __getstate__, "
    "or install it as a plugin, which each side builds for itself."
)


class _StrategySource(NamedTuple):
    """A way for a worker to get a strategy: from an entry point, or from the first pickle that loads."""

    package: packages.Package | None = None
    plugin: Plugin | None = None
    pickles: tuple[tuple[bytes, list[bytes]], ...] = ()
    refusal: str = ""


def describe(table: Table, peer: Peer) -> bytes:
    """What `RegistryCopy.update` needs."""
    names = {name: entry.key for name, entry in table.entries.items()}
    known_as = {key: name for name, key in names.items()}
    entries = {
        key: (entry.built_in or _source_for(known_as.get(key, key), entry, peer), entry.may_refer)
        for key, entry in table.by_key.items()
    }
    rules = {alias: name for key, name in table.rules.items() for alias in _names_of(key)}
    return pickle.dumps((entries, names, rules), PROTOCOL)


def _names_of(key: type | str) -> list[str]:
    """A worker that is given a file's path may import it under another name, as it does a script."""
    if isinstance(key, str):
        return [key]
    path = locations.users_file(locations.module_with(key))
    return [type_name(key), *([f"{modules.import_name(path)[1]}.{key.__qualname__}"] if path else [])]


def _source_for(name: str, entry: Entry, peer: Peer) -> _StrategySource:
    if peer not in entry.sources:
        try:
            if entry.plugin is not None:
                source = _StrategySource(_package(entry.plugin.module, peer), entry.plugin)
            else:
                source = _pickled(entry.get(), peer)
        except Exception as error:  # not remembered: the user may mend it
            return _StrategySource(refusal=f"the strategy {name!r} cannot be sent to {peer.label}: {error}")
        entry.sources[peer] = source
    known: _StrategySource = entry.sources[peer]
    return known


def _package(module: str, peer: Peer) -> packages.Package | None:
    package = packages.locate(module.partition(".")[0])
    try:
        return packages.with_files(package) if package and peer.remote else package
    except OSError:
        return None  # the worker may have its own


def _pickled(strategy: Any, peer: Peer) -> _StrategySource:
    strategy = as_given(strategy)
    # The user's modules come first, by file. One of them may import what only the host has, though, so
    # the worker also gets the strategy as another machine would: with only the code that it uses.
    needs = modules_behind([*type(strategy).__mro__, *getattr(strategy, "__dict__", {}).values()], peer)
    pickles, failures = [], []
    apart = peer._replace(remote=True, offer_file=None)
    for value, receiver in (((needs, strategy), peer), (((), strategy), apart))[peer == apart :]:
        try:
            body, buffers = dumps(value, receiver)
            pickles.append((body, [bytes(buffer) for buffer in buffers]))
        except TransferError as error:
            failures.append(error)
    if not pickles:
        cause = failures[0].__cause__
        raise failures[0] if cause is None else TransferError(f"{cause}. {_REMEDY}")
    return _StrategySource(_installed_package(type(strategy), peer), pickles=tuple(pickles))


def _installed_package(cls: type, peer: Peer) -> packages.Package | None:
    module = locations.module_with(cls)
    if (
        module is None
        or not locations.is_installed(module)
        or module.__name__.partition(".")[0] in locations.OURS
    ):
        return None
    is_standard = module.__name__.partition(".")[0] in getattr(sys, "stdlib_module_names", ())
    return None if is_standard else _package(module.__name__, peer)


class RegistryCopy:
    """A worker's copy of the host's registry, which it also shows in the worker's own.

    Code in the worker may register what it likes. But a payload is finalized by a copy of the very strategy
    that prepared it, so in calls the host's custom strategies keep their names.
    """

    def __init__(self, registry: ArgumentTransferRegistry, label: str) -> None:
        self._registry = registry
        self._label = label
        table = current_table(registry)
        self._built_in = {**built_in_entries(), **{n: e for n, e in table.entries.items() if e.built_in}}
        self._hosts = Snapshot(registry, Table(self._built_in, {}))
        self._merged = table
        self._merged_from: Table | None = None  # the registry's table at the time

    def update(self, description: bytes) -> None:
        sources, names, rules = pickle.loads(description)
        old, known_as = self._hosts.table, {key: name for name, key in names.items()}
        by_key = {
            key: old.by_key.get(key) or self._entry(known_as.get(key, key), key, *source)
            for key, source in sources.items()
        }
        new = Table({name: by_key[key] for name, key in names.items()}, rules, by_key.values())

        def merge(table: Table) -> Table:
            same = {name for name, entry in new.entries.items() if old.entries.get(name) is entry}
            own = {n: e for n, e in table.entries.items() if n in same or n not in old.entries}
            own_rules = {key: name for key, name in table.rules.items() if old.rules.get(key) != name}
            changed = {name: entry for name, entry in new.entries.items() if name not in same}
            return Table({**own, **changed}, {**own_rules, **rules})

        previous, self._hosts, self._merged_from = self._hosts, Snapshot(self._registry, new), None
        self._hosts.hold(names)
        change_table(self._registry, merge, old.by_key.values())
        previous.release()

    def table(self) -> Table:
        """The table for a call that begins now."""
        if current_table(self._registry) is not self._merged_from:
            self._merge(current_table(self._registry), self._hosts.table)
        return self._merged

    def _merge(self, current: Table, hosts: Table) -> None:
        custom = {name: entry for name, entry in hosts.entries.items() if not entry.built_in}
        entries = {**hosts.entries, **current.entries, **custom}
        self._merged = Table(entries, {**current.rules, **hosts.rules}, hosts.by_key.values())
        self._merged_from = current

    def _entry(self, name: str, key: str, source: _StrategySource | str, may_refer: bool) -> Entry:
        if isinstance(source, str):
            return self._built_in[source]
        if source.plugin is not None and source.package is not None:
            packages.lend(source.package)  # now, for code that imports the plugin to make its values
        return Entry(functools.partial(self._load_or_own, name, key, source), key=key, may_refer=may_refer)

    def _load_or_own(self, name: str, key: str, source: _StrategySource) -> TransferStrategy:
        """A strategy that cannot travel may be registered on both sides instead."""
        try:
            return self._load(name, source)
        except TransferError:
            own = current_table(self._registry).entries.get(name)
            if own is None or own.key == key or own.key in self._hosts.table.by_key:
                raise
            return own.get()

    def _load(self, name: str, source: _StrategySource) -> TransferStrategy:
        if source.plugin is not None:
            if "." in source.plugin.module and source.package and source.package.folders:
                loans.open_for_good(source.package.name, source.package.folders[0], source.plugin.module)
            return source.plugin.load(self._label)
        if source.package is not None:
            packages.lend(source.package)
        failure: TransferError | None = None
        for body, buffers in source.pickles:
            try:
                with scopes.lasting():
                    return completed(loads(body, buffers, self._label)[1])
            except TransferError as error:
                failure = error
        if failure is None:
            raise TransferError(source.refusal)
        raise TransferError(f"the strategy {name!r} cannot be loaded: {failure}") from failure

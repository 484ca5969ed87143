"""Copy a registry's strategies and type rules into a worker's registry.

- Neither side imports a plugin, and the worker builds no strategy, before a value needs it.
- A strategy that cannot travel fails only the calls that use it.
- A worker's copy lasts until the name is registered again. Every worker gets the strategy as it was when
  it was first sent to their environment, so a replaced worker is no different from the others.
"""

from __future__ import annotations

import functools
import pickle
import sys
from typing import Any, NamedTuple

from ..code import locations, modules, packages
from ..code.locations import modules_behind
from ..errors import TransferError
from ..peer import Peer
from ..pickling.pickler import PROTOCOL, dumps
from ..pickling.unpickler import loads
from ..routing.plugins import Entry, Plugin, built_in_entries
from ..routing.resolution import Table, type_name
from ..strategy import TransferStrategy, _Completed, completed
from ..strategy_registry import ArgumentTransferRegistry

_REMEDY = (
    "Let it make what cannot be sent on first use, or leave that out with __getstate__, "
    "or install it as a plugin, which each side builds for itself."
)


class _Recipe(NamedTuple):
    """How a worker gets a strategy: from an entry point, or from the first pickle that loads."""

    package: packages.Package | None = None
    plugin: Plugin | None = None
    pickles: tuple[tuple[bytes, list[bytes]], ...] = ()
    refusal: str = ""


def describe(table: Table, peer: Peer) -> bytes:
    """What `RegistryCopy.update` needs."""
    entries = {
        name: (None, None) if entry.built_in else (entry.key, _recipe_for(name, entry, peer))
        for name, entry in table.entries.items()
    }
    rules = {alias: name for key, name in table.rules.items() for alias in _names_of(key)}
    return pickle.dumps((entries, rules), PROTOCOL)


def _names_of(key: type | str) -> list[str]:
    """A worker that is given a file's path may import it under another name, as it does a script."""
    if isinstance(key, str):
        return [key]
    path = locations.users_file(locations.module_with(key))
    return [type_name(key), *([f"{modules.import_name(path)[1]}.{key.__qualname__}"] if path else [])]


def _recipe_for(name: str, entry: Entry, peer: Peer) -> _Recipe:
    if peer not in entry.recipes:
        try:
            if entry.plugin is not None:
                recipe = _Recipe(_package(entry.plugin.module, peer), entry.plugin)
            else:
                recipe = _pickled(entry.get(), peer)
        except Exception as error:  # not remembered: the user may mend it
            return _Recipe(refusal=f"the strategy {name!r} cannot be sent to {peer.label}: {error}")
        entry.recipes[peer] = recipe
    known: _Recipe = entry.recipes[peer]
    return known


def _package(module: str, peer: Peer) -> packages.Package | None:
    package = packages.locate(module.partition(".")[0])
    try:
        return packages.with_files(package) if package and peer.remote else package
    except OSError:
        return None  # the worker may have its own


def _pickled(strategy: Any, peer: Peer) -> _Recipe:
    strategy = strategy.partial if isinstance(strategy, _Completed) else strategy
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
        raise failures[0] if cause is failures[0] else TransferError(f"{cause}. {_REMEDY}")
    return _Recipe(_installed_package(type(strategy), peer), pickles=tuple(pickles))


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
    """Keeps a worker's registry in step with the host's, and leaves the worker's own additions alone."""

    def __init__(self, registry: ArgumentTransferRegistry, label: str) -> None:
        self._registry = registry
        self._label = label
        self._keys: dict[str, bytes | None] = dict.fromkeys(built_in_entries())
        self._rules: dict[str, str] = {}

    def update(self, description: bytes) -> None:
        entries, rules = pickle.loads(description)
        registry = self._registry
        for name in (self._keys.keys() - entries.keys()) & registry._current().entries.keys():
            registry.unregister_strategy(name, force=True)
        for name, (key, recipe) in entries.items():
            if name not in self._keys or self._keys[name] != key:
                registry._set_entry(name, self._entry(name, recipe))
        # Not through register_type: a plugin's rule may name a strategy that is missing.
        with registry._lock:
            table = registry._current()
            own = {key: name for key, name in table.rules.items() if self._rules.get(key) != name}  # type: ignore[arg-type]
            registry._table = Table(table.entries, {**own, **rules})
        self._keys, self._rules = {name: key for name, (key, _) in entries.items()}, rules

    def _entry(self, name: str, recipe: _Recipe | None) -> Entry:
        if recipe is None:
            return built_in_entries()[name]
        if recipe.plugin is not None and recipe.package is not None:
            packages.lend(recipe.package)  # now, for code that imports the plugin to make its values
        return Entry(functools.partial(self._load, name, recipe))

    def _load(self, name: str, recipe: _Recipe) -> TransferStrategy:
        if recipe.plugin is not None:
            return recipe.plugin.load(self._label)
        if recipe.package is not None:
            packages.lend(recipe.package)
        failure: TransferError | None = None
        for body, buffers in recipe.pickles:
            try:
                return completed(loads(body, buffers, self._label)[1])
            except TransferError as error:
                failure = error
        if failure is None:
            raise TransferError(recipe.refusal)
        raise TransferError(f"the strategy {name!r} cannot be loaded: {failure}") from failure

"""The registry: which strategies there are, and which types they carry.

- Every change makes a new `Table`, so a call works on one consistent table and needs no lock.
- A strategy's `cleanup_global` runs once it is neither registered nor within reach of a snapshot.
- Users' hooks never run under the lock.
"""

from __future__ import annotations

import atexit
import logging
import os
from collections.abc import Collection, Iterable
from typing import Any, Callable, overload

from .routing.defaults import GENERAL, LARGE, built_in_entries
from .routing.plugins import discover, types_of
from .routing.resolution import resolve
from .routing.table import Entry, Table, type_name
from .strategy import TransferStrategy, completed
from .system import locks
from .system.forks import at_fork

_log = logging.getLogger("wetlands_transfer")


class ArgumentTransferRegistry:
    """A set of named strategies, with rules that send types to them. Any thread may use it.

    A new registry has the five built-in strategies and those of installed plugins.
    """

    def __init__(self) -> None:
        self._lock = locks.RLock()
        self._table: Table | None = None
        self._snapshots: set[Snapshot] = set()
        self._replaced: list[Entry] = []  # no longer registered, and not yet cleaned up

    @overload
    def register_strategy(self, strategy: TransferStrategy, /) -> None: ...
    @overload
    def register_strategy(self, *, strategy: TransferStrategy) -> None: ...
    @overload
    def register_strategy(self, name: str, strategy: TransferStrategy) -> None: ...
    def register_strategy(self, name: Any = None, strategy: Any = None) -> None:
        """Register a strategy, as `register_strategy(strategy)` or `register_strategy(name, strategy)`.

        If the name is taken, the new strategy replaces the old strategy, and keeps its type rules. The old
        strategy's `cleanup_global` runs after the last call that may use it.

        Args:
            name: What callers write in `transfer=`. By default, it is the strategy's own `name`.
            strategy: An instance. Each class in its `types` gets a type rule.
        """
        if strategy is None:
            name, strategy = None, name
        strategy = completed(strategy)
        name = getattr(strategy, "name", None) if name is None else name
        if not isinstance(name, str) or not name:
            raise ValueError(
                f"{type(strategy).__name__} has no name. Set its `name` attribute to a string, "
                "or call register_strategy(name, strategy)."
            )
        types = types_of(strategy)
        entry = Entry.of(strategy)
        change_table(self, lambda table: Table({**table.entries, name: entry}, table.rules))
        for type_ in types:
            self.register_type(type_, name)

    def unregister_strategy(self, name: str, *, force: bool = False) -> None:
        """Remove the strategy called `name`.

        Args:
            force: Whether to remove its type rules too. Without this, a strategy that has rules is refused.
        """

        def without(table: Table) -> Table:
            table.entry(name)
            users = [type_name(key) for key, target in table.rules.items() if target == name]
            if users and not force:
                raise ValueError(
                    f"Cannot unregister {name!r}: the type rules for {', '.join(users)} point at it. "
                    "Remove them with unregister_type, or pass force=True."
                )
            return Table(
                {key: other for key, other in table.entries.items() if key != name},
                {key: target for key, target in table.rules.items() if target != name},
            )

        change_table(self, without)

    def register_type(self, type_: type | str, strategy_name: str) -> None:
        """Send the instances of a class, and of its subclasses, by a strategy.

        Args:
            type_: The class, or its dotted name, such as "torch.Tensor". A name is never imported.
            strategy_name: The name of a registered strategy.
        """
        if not isinstance(type_, type) and not (isinstance(type_, str) and "." in type_):
            raise TypeError(f'register_type needs a class, or a name like "numpy.ndarray", not {type_!r}.')
        with self._lock:
            table = self._current()
            table.entry(strategy_name)
            self._table = Table(table.entries, {**table.rules_without(type_), type_: strategy_name})

    def unregister_type(self, type_: type | str) -> None:
        """Remove the rule for the class or dotted name `type_`, if there is such a rule."""
        with self._lock:
            table = self._current()
            self._table = Table(table.entries, table.rules_without(type_))

    def get_strategy_by_name(self, name: str) -> TransferStrategy:
        """Return the strategy called `name`. If it belongs to a plugin, this loads the plugin."""
        return self._current().strategy(name)

    def resolve_for_arg(
        self, arg: Any, transfer: str | None = None, default_transfer: str | None = None
    ) -> TransferStrategy:
        """Return the strategy that would carry a value.

        Args:
            arg: The value.
            transfer: The name of the strategy that the call asks for, if any.
            default_transfer: The name of the environment's default strategy, if any.
        """
        table = self._current()
        return table.strategy(resolve(table, arg, transfer, default_transfer).name)

    def _current(self) -> Table:
        table = self._table
        if table is None:
            with self._lock:
                table = self._table = self._table or Table(*discover(built_in_entries()))
        return table

    def _retire_unused(self) -> None:
        """Run `cleanup_global` for what has been replaced or removed, and is in no snapshot."""
        with self._lock:
            unused = [e for e in self._replaced if not any(s.reaches(e) for s in self._snapshots.copy())]
            self._replaced = [entry for entry in self._replaced if entry not in unused]
            kept = [*self._current().entries.values(), *self._replaced]
        _clean_up(unused, kept)

    def _close(self) -> None:
        """Run every `cleanup_global`, at exit. A forked child leaves that to its parent."""
        if self._table is not None and os.getpid() == _first_pid:
            replaced, self._replaced = self._replaced, []
            _clean_up([*replaced, *self._table.entries.values()], [])

    def _renew_lock(self) -> None:
        self._lock = locks.RLock()


# The rest is for the encoder and the runtime.


class Snapshot:
    """A registry as it was at one moment. Between `hold` and `release`, what it can reach is not cleaned up.

    Args:
        table: That of another snapshot, which is held. By default, the registry's at the time of `hold`.

    Attributes:
        names: Strategies that it reaches by name. It also reaches those that a value can get unasked.
    """

    def __init__(self, registry: ArgumentTransferRegistry, table: Table | None = None) -> None:
        self.table = table or registry._current()
        self.names: set[str] = set()
        self._registry = registry
        self._is_new = table is None

    def hold(self, names: Iterable[str] = ()) -> None:
        self.names.update(names)
        self._registry._snapshots.add(self)
        while self._is_new and self.table is not self._registry._current():  # it changed before the hold
            self.table = self._registry._current()
        self._is_new = False

    def narrow(self, names: Collection[str]) -> None:
        """From now on, keep only these strategies."""
        self.names.update(names)
        self.table = Table({name: self.table.entries[name] for name in names}, {})
        self._registry._retire_unused()

    def release(self) -> None:
        self._registry._snapshots.discard(self)
        if self._registry._replaced:
            self._registry._retire_unused()

    def reaches(self, entry: Entry) -> bool:
        entries = self.table.entries
        names = {*self.names, *self.table.rules.values(), GENERAL, LARGE}
        for each in entries.values():
            if each.loaded is not None and isinstance(each.hooks.fallback_when_full, str):
                names.add(each.hooks.fallback_when_full)
        if entry not in entries.values():
            return entry in self.table.by_key.values()
        return entry.may_refer or any(entries.get(name) is entry for name in names)

    def for_receiver(self) -> Table:
        """The table, with every other entry that is alive: a prepared value may have been made by any."""
        registry = self._registry
        if self.table is registry._table and not registry._replaced:
            return self.table
        with registry._lock:
            others = [*registry._replaced, *registry._current().entries.values()]
        return Table(self.table.entries, self.table.rules, others)


def current_table(registry: ArgumentTransferRegistry) -> Table:
    return registry._table or registry._current()


def change_table(
    registry: ArgumentTransferRegistry, change: Callable[[Table], Table], dropped: Iterable[Entry] = ()
) -> None:
    """Give a registry a new table. What is in it no more, and `dropped`, is cleaned up once it is unused."""
    with registry._lock:
        old = registry._current()
        new = registry._table = change(old)
        candidates = dict.fromkeys([*registry._replaced, *old.entries.values(), *dropped])
        registry._replaced = [entry for entry in candidates if entry not in new.entries.values()]
    registry._retire_unused()


def skip_plugins(registry: ArgumentTransferRegistry) -> None:
    """Start from the built-ins alone: a worker gets its plugins from the host."""
    registry._table = registry._table or Table(built_in_entries(), {})


def _clean_up(entries: list[Entry], kept: list[Entry]) -> None:
    """One strategy may have several entries."""
    strategies = {id(entry.loaded): entry.loaded for entry in entries}
    for strategy in strategies.values():
        try:
            if strategy is not None and not any(entry.loaded is strategy for entry in kept):
                strategy.cleanup_global()
        except (Exception, SystemExit):
            _log.exception("cleanup_global of %s failed", type(strategy).__name__)


_first_pid = os.getpid()
registry = ArgumentTransferRegistry()
atexit.register(registry._close)
at_fork(after_in_child=registry._renew_lock)

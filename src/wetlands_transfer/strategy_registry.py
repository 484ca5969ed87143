"""The registry: which strategies there are, and which types they carry.

- Every change makes a new `Table`, so a call works on one consistent table and needs no lock.
- A strategy's `cleanup_global` runs once it is neither registered nor pinned by a live transfer.
- Users' hooks never run under the lock.
"""

from __future__ import annotations

import atexit
import collections
import logging
import os
import threading
from typing import Any, overload

from .routing.plugins import Entry, built_in_entries, discover, types_of
from .routing.resolution import Table, resolve, type_name
from .strategy import TransferStrategy, completed
from .system.forks import at_fork

_log = logging.getLogger("wetlands_transfer")


class ArgumentTransferRegistry:
    """Strategies by name, and rules that send a type to a strategy. It is safe to use from many threads.

    A new registry has the five built-in strategies and those of installed plugins.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._table: Table | None = None
        self._pins: collections.Counter[int] = collections.Counter()

    @overload
    def register_strategy(self, strategy: TransferStrategy, /) -> None: ...
    @overload
    def register_strategy(self, *, strategy: TransferStrategy) -> None: ...
    @overload
    def register_strategy(self, name: str, strategy: TransferStrategy) -> None: ...
    def register_strategy(self, name: Any = None, strategy: Any = None) -> None:
        """Register a strategy under its own name, or under `name`.

        A name that is taken is replaced, and its type rules stay. The strategy that had it gets
        `cleanup_global` after its last live transfer. Each class in the strategy's `types` gets a rule.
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
        self._set_entry(name, Entry.of(strategy))
        for type_ in types:
            self.register_type(type_, name)

    def unregister_strategy(self, name: str, *, force: bool = False) -> None:
        """Remove a strategy. This is refused while type rules point at it; `force` removes them too."""
        with self._lock:
            table = self._current()
            entry = table.entry(name)
            users = [type_name(key) for key, target in table.rules.items() if target == name]
            if users and not force:
                raise ValueError(
                    f"Cannot unregister {name!r}: the type rules for {', '.join(users)} point at it. "
                    "Remove them with unregister_type, or pass force=True."
                )
            self._table = Table(
                {key: other for key, other in table.entries.items() if key != name},
                {key: target for key, target in table.rules.items() if target != name},
            )
        self._retire(entry.loaded)

    def register_type(self, type_: type | str, strategy_name: str) -> None:
        """Send instances of a class and its subclasses to a strategy.

        The class may be given by its dotted name, such as "torch.Tensor": it is then never imported.
        """
        if not isinstance(type_, type) and not (isinstance(type_, str) and "." in type_):
            raise TypeError(f'register_type needs a class, or a name like "numpy.ndarray", not {type_!r}.')
        with self._lock:
            table = self._current()
            table.entry(strategy_name)
            self._table = Table(table.entries, {**table.rules_without(type_), type_: strategy_name})

    def unregister_type(self, type_: type | str) -> None:
        """Remove the rule for a class, if there is one."""
        with self._lock:
            table = self._current()
            self._table = Table(table.entries, table.rules_without(type_))

    def get_strategy_by_name(self, name: str) -> TransferStrategy:
        """Return a strategy, loading it if it is a plugin's. An unknown name's error lists the known ones."""
        return self._current().strategy(name)

    def resolve_for_arg(
        self, arg: Any, transfer: str | None = None, default_transfer: str | None = None
    ) -> TransferStrategy:
        """Return the strategy that would carry `arg`, given a call's and an environment's choices."""
        table = self._current()
        return table.strategy(resolve(table, arg, transfer, default_transfer).name)

    # The rest is for the encoder and the runtime.

    def _current(self) -> Table:
        table = self._table
        if table is None:
            with self._lock:
                table = self._table = self._table or Table(*discover(built_in_entries()))
        return table

    def _set_entry(self, name: str, entry: Entry) -> None:
        with self._lock:
            table = self._current()
            self._table = Table({**table.entries, name: entry}, table.rules)
        if name in table.entries:
            self._retire(table.entries[name].loaded)

    def _skip_plugins(self) -> None:
        """Start from the built-ins alone: a worker gets its plugins from the host."""
        self._table = self._table or Table(built_in_entries(), {})

    def _pin(self, strategy: TransferStrategy) -> None:
        with self._lock:
            self._pins[id(strategy)] += 1

    def _unpin(self, strategy: TransferStrategy) -> None:
        with self._lock:
            self._pins[id(strategy)] -= 1
            if self._pins[id(strategy)]:
                return
            del self._pins[id(strategy)]
        self._retire(strategy)

    def _retire(self, strategy: TransferStrategy | None) -> None:
        with self._lock:
            entries = self._current().entries.values()
            if strategy is None or id(strategy) in self._pins:
                return
            for entry in entries:
                if entry.loaded is strategy:
                    return
        _clean_up(strategy)

    def _close(self) -> None:
        """Run every `cleanup_global`, at exit. A forked child leaves that to its parent."""
        if self._table is not None and os.getpid() == _first_pid:
            loaded = {id(entry.loaded): entry.loaded for entry in self._table.entries.values()}
            for strategy in loaded.values():
                if strategy is not None:
                    _clean_up(strategy)

    def _renew_lock(self) -> None:
        self._lock = threading.RLock()


def _clean_up(strategy: TransferStrategy) -> None:
    try:
        strategy.cleanup_global()
    except Exception:
        _log.exception("cleanup_global of %s failed", type(strategy).__name__)


_first_pid = os.getpid()
registry = ArgumentTransferRegistry()
atexit.register(registry._close)
at_fork(after_in_child=registry._renew_lock)

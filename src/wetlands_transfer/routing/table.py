"""What a registry holds: an entry for each strategy, and type rules."""

from __future__ import annotations

import contextlib
import difflib
import os
import sys
import weakref
from collections.abc import Iterable
from typing import Any, Callable

from ..errors import TransferError, UnknownStrategyError
from ..strategy import Hooks, TransferStrategy


class Entry:
    """A strategy, or the means to get it on first use.

    Attributes:
        key: Tells it from every other entry. Its copies in workers have the same.
        built_in: Its name, if every process has this same entry from the start.
        plugin: The entry point that it loads, if any.
        may_refer: Whether it is to be loaded for the sake of its `goes_by_reference`.
        sources: For each peer, how it can make a copy of the strategy.
    """

    def __init__(
        self,
        load: Callable[[], TransferStrategy],
        *,
        key: str | None = None,
        built_in: str | None = None,
        plugin: Any = None,
        may_refer: bool = False,
    ) -> None:
        self._load = load
        self._loaded: dict[None, TransferStrategy] = {}
        self._hooks: Hooks | None = None
        self.key = key or built_in or os.urandom(8).hex()
        self.built_in = built_in
        self.plugin = plugin
        self.may_refer = may_refer
        self.sources: dict[Any, Any] = {}

    @classmethod
    def of(cls, strategy: TransferStrategy) -> Entry:
        entry = cls(lambda: strategy)
        entry.may_refer = entry.hooks.goes_by_reference is not None
        return entry

    @property
    def loaded(self) -> TransferStrategy | None:
        return self._loaded.get(None)

    def get(self) -> TransferStrategy:
        # No lock, since loading imports other people's code. If two threads race, both get the winner's.
        return self._loaded[None] if self._loaded else self._loaded.setdefault(None, self._load())

    @property
    def hooks(self) -> Hooks:
        if self._hooks is None:
            self._hooks = Hooks.of(self.get())
        return self._hooks


class Table:
    """The contents of a registry at one moment. It is never changed.

    Attributes:
        by_key: Its entries, and `others`: those that have no name here, but that a payload may come from.
    """

    def __init__(
        self, entries: dict[str, Entry], rules: dict[type | str, str], others: Iterable[Entry] = ()
    ) -> None:
        self.entries = entries
        self.rules = rules
        self.by_key = {entry.key: entry for entry in (*others, *entries.values())}
        self._referrers: list[tuple[str, Callable[[Any], bool]]] | None = None
        self._nearest: weakref.WeakKeyDictionary[type, tuple[str, str] | None] = weakref.WeakKeyDictionary()

    def same_as(self, other: Table | None) -> bool:
        return other is self or (
            other is not None
            and (self.entries, self.rules, self.by_key) == (other.entries, other.rules, other.by_key)
        )

    def referrers(self) -> list[tuple[str, Callable[[Any], bool]]]:
        """The strategies that are asked whether a value goes by reference, each with that hook."""
        if self._referrers is None:
            found = []
            for name, entry in self.entries.items():
                with contextlib.suppress(TransferError):  # it fails the calls that name it, and no other
                    if entry.may_refer and entry.hooks.goes_by_reference is not None:
                        found.append((name, entry.hooks.goes_by_reference))
            self._referrers = found
        return self._referrers

    def entry(self, name: str) -> Entry:
        if not isinstance(name, str):
            raise TypeError(f"A strategy is chosen by its name, not by {name!r}. Register it, then name it.")
        if name not in self.entries:
            close = difflib.get_close_matches(name, self.entries, n=1)
            raise UnknownStrategyError(
                f"There is no transfer strategy named {name!r}. The known ones are "
                f"{', '.join(map(repr, sorted(self.entries)))}. "
                + (f"Did you mean {close[0]!r}?" if close else "Add yours with registry.register_strategy.")
            )
        return self.entries[name]

    def strategy(self, name: str) -> TransferStrategy:
        return self.entry(name).get()

    def rule_for(self, cls: type) -> tuple[str, str] | None:
        """The name of the nearest class in the MRO that has a rule, and that rule's strategy."""
        if not self.rules:
            return None
        try:
            return self._nearest[cls]
        except KeyError:
            pairs = (
                (type_name(base), name)
                for base in cls.__mro__
                for key, name in self.rules.items()
                if _is(key, base)
            )
            rule = self._nearest[cls] = next(pairs, None)
            return rule

    def rules_without(self, unwanted: type | str) -> dict[type | str, str]:
        return {
            key: name for key, name in self.rules.items() if not (_is(key, unwanted) or _is(unwanted, key))
        }


def type_name(key: type | str) -> str:
    return key if isinstance(key, str) else f"{key.__module__}.{key.__qualname__}"


def _is(key: type | str, cls: type | str) -> bool:
    """Whether a rule's key means `cls`. A name may be an alias, such as pandas.DataFrame."""
    if not isinstance(key, str) or isinstance(cls, str):
        return key == cls
    module, _, name = key.rpartition(".")
    return key == type_name(cls) or getattr(sys.modules.get(module), "__dict__", {}).get(name) is cls

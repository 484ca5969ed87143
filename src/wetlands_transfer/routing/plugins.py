"""Find the strategies and type rules of installed plugins.

- Discovery reads metadata and imports nothing, so a broken plugin fails only the calls that use it.
- A plugin never takes a built-in's name, nor another plugin's: it is then called "distribution:name".
"""

from __future__ import annotations

import collections
import functools
import importlib
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

from ..errors import TransferError
from ..strategy import TransferStrategy, as_given, completed
from .table import Entry

STRATEGIES_GROUP = "wetlands_transfer.strategies"
TYPES_GROUP = "wetlands_transfer.types"

_log = logging.getLogger("wetlands_transfer")


class Plugin(NamedTuple):
    """One entry point of the strategies group."""

    name: str
    distribution: str
    module: str
    attribute: str

    def load(self, where: str = "this process") -> TransferStrategy:
        """The entry point may be a strategy, its class, or a function that makes it."""
        try:
            target: Any = importlib.import_module(self.module)
            for name in filter(None, self.attribute.split(".")):
                target = getattr(target, name)
            is_strategy = not isinstance(target, type) and (
                hasattr(target, "prepare") or hasattr(target, "prepare_arg")
            )
            strategy = completed(target() if callable(target) and not is_strategy else target)
            if not hasattr(strategy, "name"):
                strategy.name = self.name
        except (Exception, SystemExit) as error:
            raise TransferError(
                f"the strategy {self.name!r} of the plugin {self.distribution} cannot be loaded from "
                f"{self.module}:{self.attribute} in {where} ({type(error).__name__}: {error}). "
                + ("Install what it needs there" if isinstance(error, ImportError) else "Mend the plugin")
                + f", or do without it: registry.unregister_strategy({self.name!r}, force=True)."
            ) from error
        return strategy


def types_of(strategy: TransferStrategy) -> list[type | str]:
    """The classes that a strategy asks rules for."""
    types = getattr(strategy, "types", ())
    types = list(types) if isinstance(types, (list, tuple, set, frozenset)) else [types]
    if not all(isinstance(each, type) or (isinstance(each, str) and "." in each) for each in types):
        owner = type(as_given(strategy)).__name__
        raise TypeError(
            f'The `types` of {owner} must be classes, or names like "numpy.ndarray", not {types!r}.'
        )
    return types


def _refuse(message: str) -> NoReturn:
    """Loads an entry that is known not to work."""
    raise TransferError(message)


def discover(entries: dict[str, Entry]) -> tuple[dict[str, Entry], dict[type | str, str]]:
    """Return the entries and the type rules that a registry starts with."""
    found = sorted(_declarations())
    owners = collections.defaultdict(list)
    for _, plugins, _ in found:
        for plugin in plugins:
            owners[plugin.name].append(f"{plugin.distribution}:{plugin.name}")

    taken = {name for name, claims in owners.items() if name in entries or len(claims) > 1}
    for name in sorted(taken):
        choices = " or ".join(map(repr, owners[name]))
        if name in entries:
            _log.warning(
                "A plugin may not replace the built-in strategy %r. Ask for it as %s.", name, choices
            )
        else:
            message = f"several plugins have a strategy named {name!r}. Ask for {choices}."
            entries[name] = Entry(functools.partial(_refuse, message))

    rules: dict[type | str, str] = {}
    for distribution, plugins, wanted in found:
        renamed = {plugin.name: f"{distribution}:{plugin.name}" for plugin in plugins if plugin.name in taken}
        for plugin in plugins:
            plugin = plugin._replace(name=renamed.get(plugin.name, plugin.name))
            entries[plugin.name] = Entry(functools.partial(_load_in_host, plugin, wanted), plugin=plugin)
        for type_name, name in wanted:
            name = renamed.get(name, name)
            if rules.setdefault(type_name, name) != name:
                _log.warning(
                    "Plugins want both %r and %r for %s. The first applies; choose with register_type.",
                    *(rules[type_name], name, type_name),
                )
    return entries, rules


def _load_in_host(plugin: Plugin, rules: list[tuple[str, str]]) -> TransferStrategy:
    strategy = plugin.load()
    if getattr(strategy, "types", None) and not rules:
        _log.warning(
            "The `types` of the strategy %r have no effect, as they cannot be read without running %s. "
            "Write them as a tuple in the class, or list them in the entry-point group %s.",
            *(plugin.name, plugin.module, TYPES_GROUP),
        )
    return strategy


def _declarations() -> Iterator[tuple[str, list[Plugin], list[tuple[str, str]]]]:
    """For each distribution that has any: its name, its strategies, and its (type, strategy) rules."""
    import importlib.metadata

    seen = set()
    for distribution in importlib.metadata.distributions():
        name = "a distribution"
        try:
            if "wetlands_transfer." not in (distribution.read_text("entry_points.txt") or ""):
                continue
            name = distribution.metadata["Name"]
            points = list(distribution.entry_points)
            plugins = [
                Plugin(point.name, name, point.module, point.attr or "")
                for point in points
                if point.group == STRATEGIES_GROUP
            ]
        except Exception as error:
            _log.warning("Skipped %s, whose entry points are damaged (%r). Reinstall it.", name, error)
            continue
        if name and name not in seen:  # the first on sys.path is the one that is imported
            seen.add(name)
            rules = [(point.name, point.value) for point in points if point.group == TYPES_GROUP]
            from .declared_types import declared_types  # only now: most programs have no plugin

            rules += [(each, p.name) for p in plugins for each in declared_types(p.module, p.attribute)]
            yield name, plugins, rules

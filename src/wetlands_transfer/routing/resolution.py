"""Which strategy carries a value, and why. Nothing here changes anything.

The steps are the call's choice, the type rule, the environment's default, and the default route. A
step whose strategy does not support the value passes it on. An unknown name is an error.
"""

from __future__ import annotations

import difflib
import sys
from typing import Any, NamedTuple

from ..arrays import is_array, is_raw_array
from ..errors import TransferError, UnknownStrategyError
from ..memory.blobs import SHARED_MEMORY_BYTES
from ..memory.shared import block_of
from ..strategy import TransferStrategy
from ..values import memmaps, zarr_arrays
from ..values.atoms import ATOMS
from .plugins import Entry


class Table:
    """The contents of a registry at one moment. It is never changed."""

    def __init__(self, entries: dict[str, Entry], rules: dict[type | str, str]) -> None:
        self.entries = entries
        self.rules = rules
        self._nearest: dict[type, tuple[type, str] | None] = {}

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

    def rule_for(self, cls: type) -> tuple[type, str] | None:
        """The nearest class in the MRO that has a rule, and that rule's strategy."""
        if not self.rules:
            return None
        try:
            return self._nearest[cls]
        except KeyError:
            pairs = (
                (base, name) for base in cls.__mro__ for key, name in self.rules.items() if _is(key, base)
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


class Route(NamedTuple):
    name: str
    reason: str
    fallbacks: tuple[str, ...] = ()  # what to try when there is no room; only the default route has any


def resolve(table: Table, value: Any, named: str | None, default: str | None, remote: bool = False) -> Route:
    """Choose for one value. `remote` says that the receiver may be on another machine."""
    if type(value) in ATOMS:
        return Route("pickle", "None, bools, numbers and strings go inline")
    array = is_array(value)
    if array and value.base is not None and block_of(value) is not None:
        if not is_raw_array(value):
            return Route("pickle", "a subclass over a shared array, whose data goes by reference")
        if not remote:
            return Route("shared_memory", "a shared array goes by reference")
        if value.flags.writeable:
            raise TransferError(
                "a writable shared array cannot leave this machine, since writes would not come back. "
                "Send array.copy() and return the result."
            )

    passed = ""
    rule = table.rule_for(type(value)) if table.rules else None
    stored = None if remote or (array and value.base is None) else _stored_by(value)
    steps = (
        (named, "named by the call"),
        (rule and rule[1], rule and f"the type rule for {type_name(rule[0])}"),
        (stored if stored in table.entries else None, "data on disk goes by reference"),
        (default, "the environment's default"),
    )
    for name, reason in steps:
        if name is None:
            continue
        strategy = table.strategy(name)
        if not strategy.supports(value):
            passed += f"{name!r} ({reason}) does not support this {type(value).__name__}; "
        elif remote and not getattr(strategy, "leaves_machine", True):
            passed += f"{name!r} ({reason}) cannot leave this machine; "
        else:
            return Route(name, f"{passed}{reason}")

    if is_raw_array(value) or type(value) in (bytes, bytearray):
        if (value.nbytes if array else len(value)) < SHARED_MEMORY_BYTES:
            return Route("pickle", f"{passed}the default for a small value")
        if (
            not remote
            and "shared_memory" in table.entries
            and table.strategy("shared_memory").supports(value)
        ):
            return Route("shared_memory", f"{passed}the default for a large value", ("file",))
    return Route("pickle", f"{passed}the default")


def _stored_by(value: Any) -> str | None:
    """The strategy that can pass `value` by reference because it is on disk already."""
    if is_array(value):
        return "file" if value.base is not None and memmaps.refer(value) else None
    return "zarr" if zarr_arrays.refer(value) else None

"""Which strategy carries a value, and why. Nothing here changes anything.

The steps are the call's choice, the type rule, a strategy that can refer to the value, the environment's
default, and the default rule. A step whose strategy does not support the value passes it on. An unknown
name is an error.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..arrays import is_array, is_raw_array
from ..errors import TransferError
from ..memory.shared import block_of
from ..values.atoms import ATOMS
from . import defaults
from .table import Table


class Route(NamedTuple):
    """A strategy's name, and why it gets a value."""

    name: str
    reason: str
    is_named: bool = False  # by the call, so that no other strategy may step in


def resolve(table: Table, value: Any, named: str | None, default: str | None, remote: bool = False) -> Route:
    """Choose for one value. `remote` says that the receiver may be on another machine."""
    if type(value) in ATOMS:
        return Route(defaults.GENERAL, "None, bools, numbers and strings go inline")
    rule = table.rule_for(type(value)) if table.rules else None
    if is_array(value) and value.base is not None and block_of(value) is not None:
        route = _for_shared_array(table, value, (named, rule and rule[1], default), remote)
        if route is not None:
            return route

    passed = ""
    steps = [] if named is None else [(named, "named by the call")]
    if rule is not None:
        steps.append((rule[1], f"the type rule for {rule[0]}"))
    for name, goes_by_reference in () if remote else table.referrers():
        if goes_by_reference(value):
            steps.append((name, "data on disk goes by reference"))
            break
    if default is not None:
        steps.append((default, "the environment's default"))
    for name, reason in steps:
        strategy = table.strategy(name)
        if not strategy.supports(value):
            passed += f"{name!r} ({reason}) does not support this {type(value).__name__}; "
        elif remote and not getattr(strategy, "leaves_machine", True):
            passed += f"{name!r} ({reason}) cannot leave this machine; "
        else:
            return Route(name, f"{passed}{reason}", name == named)

    name, reason = defaults.choose(value)
    if name != defaults.GENERAL and (
        remote or name not in table.entries or not table.strategy(name).supports(value)
    ):
        name, reason = defaults.GENERAL, "the default"
    return Route(name, f"{passed}{reason}")


def stays_inline(table: Table, name: str) -> bool:
    """Whether what is routed to a strategy simply stays in the message's pickle."""
    entry = table.entries.get(name)
    return name == defaults.GENERAL if entry is None else entry.hooks.stays_inline


def fallbacks_of(table: Table, name: str) -> list[str]:
    """The registered strategies to try, in order, when this one finds no room."""
    chain = [name]
    while (following := table.entry(chain[-1]).hooks.fallback_when_full) in table.entries:
        if following is None or following in chain:
            break
        chain.append(following)
    return chain[1:]


def _for_shared_array(table: Table, array: Any, chosen: tuple[str | None, ...], remote: bool) -> Route | None:
    """Its holders count on seeing each other's writes, so no choice may have it copied. None if one may."""
    if not is_raw_array(array):
        return Route(defaults.GENERAL, "a subclass over a shared array, whose data goes by reference")
    if not remote:
        hooks = ((name, table.entry(name).hooks.goes_by_reference) for name in chosen if name is not None)
        name = next((name for name, refers in hooks if refers and refers(array)), defaults.LARGE)
        return Route(name, "a shared array goes by reference", True)
    if array.flags.writeable:
        raise TransferError(
            "a writable shared array cannot leave this machine, since writes would not come back. "
            "Send array.copy() and return the result."
        )
    return None

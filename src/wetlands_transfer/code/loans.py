"""The packages that a worker's running call has borrowed. Most calls have none, and never import `loan`.

Only the named files and folders are lent. Nothing that lies beside them can be imported.
"""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING

from ..text import without_suffix
from . import folders

if TYPE_CHECKING:
    from .loan import Loan

_known: dict[object, Loan] = {}
lasting: set[Loan] = set()


def loan_for(
    top: str,
    places: dict[str, str],
    metadata: Sequence[str] = (),
    *,
    origin: str = "",
    is_trusted: bool = False,
) -> Loan:
    """The same loan for the same package. `origin` tells apart namesakes that are not lent."""
    key = frozenset(places.items()) or (top, origin)
    if key not in _known:
        from .loan import Loan

        _known[key] = Loan(top, places, metadata)
    _known[key].is_trusted &= is_trusted
    return _known[key]


def open_for_good(top: str, folder: str, module: str) -> None:
    """For the module of a strategy, whose classes any later call may meet."""
    lasting.add(loan := loan_for(top, {}, origin=folder, is_trusted=True))
    loan.open(module)


def lending(path: str) -> tuple[Loan, str] | None:
    """The open loan that has a file, and the file's name in it."""
    named = ((loan, name_in(loan.places, path)) for loan in _known.values() if loan.is_open)
    return next(((loan, name) for loan, name in named if name), None)


def close_all() -> None:
    """Close every loan but those of packages that also have a strategy."""
    from .packages import is_lent

    folders.borrowed.clear()
    for loan in sorted(_known.values(), key=lambda loan: not loan.places):
        if loan.is_open and loan not in lasting and not is_lent(loan.top):
            loan.close()


def own_spec(name: str) -> ModuleSpec | None:
    """How this process would import a top-level module, or one in a namespace package."""
    try:
        return importlib.util.find_spec(name)
    except (ImportError, ValueError, AttributeError):
        return None


def name_in(places: dict[str, str], path: str) -> str | None:
    """The dotted name of the file, if it is one of these modules or lies in one of these packages."""
    for name, place in places.items():
        if path == place:
            return name
        if path.startswith(os.path.join(place, "")):
            parts = os.path.splitext(path[len(place) + 1 :])[0].split(os.sep)
            if not any("." in part for part in parts) and all(map(str.isidentifier, parts[:-1])):
                return without_suffix(".".join([name, *parts]), ".__init__")
    return None

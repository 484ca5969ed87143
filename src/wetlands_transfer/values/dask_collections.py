"""A lazy collection of dask, which another version of dask may load and then be unable to compute."""

from __future__ import annotations

import sys
from typing import Any


def tried_on_arrival(collection: Any, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """Its own reduction, with a last step that fails if the receiver's dask cannot read the graph."""
    if len(reduced) > 2 or not hasattr(type(collection), "__dask_graph__"):
        return reduced
    return *reduced, (sys.modules["dask"].__version__,), None, None, _try_graph


def _try_graph(collection: Any, state: tuple[str]) -> None:
    import dask

    if state != (dask.__version__,):
        dict(dask.optimize(collection)[0].__dask_graph__())

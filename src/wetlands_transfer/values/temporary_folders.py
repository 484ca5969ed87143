"""The temporary folders of a worker. What lies in them goes with it, so its host must not refer to it.

A host's folders last for as long as its workers do, and a worker's writes to them have to arrive.
"""

from __future__ import annotations

import functools
import os
import tempfile
from typing import Any

made: set[str] = set()
_MAX_STALE = 1024


def watch() -> None:
    """From now on, note each folder that `tempfile` makes. Python keeps no list of them."""
    make = tempfile.mkdtemp

    @functools.wraps(make)
    def mkdtemp(*args: Any, **kwargs: Any) -> Any:
        folder = make(*args, **kwargs)
        made.add(os.path.realpath(os.fsdecode(folder)))
        if len(made) % _MAX_STALE == 0:
            made.difference_update([each for each in list(made) if not os.path.isdir(each)])
        return folder

    tempfile.mkdtemp = mkdtemp


def is_temporary(path: str) -> bool:
    path, parent = "", os.path.realpath(path)
    while parent != path and parent not in made:
        path, parent = parent, os.path.dirname(parent)
    return parent in made

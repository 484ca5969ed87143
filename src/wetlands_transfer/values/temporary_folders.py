"""The temporary folders of a worker. What lies in them goes with it, so nothing may refer to it there.

A host's folders last for as long as its workers do, and a worker's writes to them have to arrive.
"""

from __future__ import annotations

import functools
import os
import tempfile
from typing import Any

_made: set[str] = set()
_MAX_STALE = 1024


def watch() -> None:
    """From now on, note each folder that `tempfile` makes. Python keeps no list of them."""
    make = tempfile.mkdtemp

    @functools.wraps(make)
    def mkdtemp(*args: Any, **kwargs: Any) -> Any:
        folder = make(*args, **kwargs)
        _made.add(os.path.realpath(os.fsdecode(folder)))
        if len(_made) % _MAX_STALE == 0:
            _made.difference_update([each for each in list(_made) if not os.path.isdir(each)])
        return folder

    tempfile.mkdtemp = mkdtemp


def is_temporary(path: str) -> bool:
    if not _made:
        return False
    path, parent = "", os.path.realpath(path)
    while parent != path and parent not in _made:
        path, parent = parent, os.path.dirname(parent)
    return parent in _made

"""Use a library only if the program has imported it already."""

from __future__ import annotations

import sys
from typing import Any


def imported(name: str) -> Any:
    """The module, or None. A module that some thread is still importing lacks names, and does not count."""
    module = sys.modules.get(name)
    spec = getattr(module, "__dict__", {}).get("__spec__")
    return None if getattr(spec, "_initializing", False) else module

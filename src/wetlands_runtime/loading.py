"""Load a feature's code on first use, by a name that can cross to another process."""

from __future__ import annotations

import functools
import importlib
import os
from typing import Any

from wetlands_transfer.engine import load_file


@functools.lru_cache(maxsize=None)
def load(name: str) -> Any:
    """The object that "module:attribute" means. The module is a dotted name, or the path of a file."""
    module, _, attribute = name.rpartition(":")
    return getattr(load_file(module) if os.sep in module else importlib.import_module(module), attribute)

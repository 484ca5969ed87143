"""Temporary files that outlive neither their use nor their program.

Each process keeps its files in an owner-only folder that it holds a lock on (`folders`). The system
drops that lock however the process ends, so an unlocked folder is debris, and `sweep` removes it.
"""

from .folders import DIRECTORY_VARIABLE, TAG_VARIABLE, default_directory, remove_tagged, sweep
from .owners import check_owner
from .paths import new_path, owns, remove, remove_all, writing

__all__ = [
    "DIRECTORY_VARIABLE",
    "TAG_VARIABLE",
    "check_owner",
    "default_directory",
    "new_path",
    "owns",
    "remove",
    "remove_all",
    "remove_tagged",
    "sweep",
    "writing",
]

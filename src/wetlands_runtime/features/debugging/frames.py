"""Tell the frames of the user's function from those that only serve to call it."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable
from typing import Callable, TypeVar

T = TypeVar("T")

_OURS = {"wetlands_runtime", "wetlands_transfer", "cloudpickle"}


def users_part(stack: Iterable[T], filename_of: Callable[[T], str], library: str) -> list[T]:
    """The entries of a stack, oldest first, but for ours and those of Python's own code that we call.

    Args:
        library: The folder of the standard library in the process that the stack is from.
    """
    kept, is_users = [], False
    for entry in stack:
        owner = _owner(filename_of(entry), library)
        is_users = owner == "user" or (owner == "python" and is_users)
        if is_users:
            kept.append(entry)
    return kept


@functools.lru_cache(maxsize=1024)
def _owner(filename: str, library: str) -> str:
    parts = set(filename.replace("\\", "/").split("/")[:-1])
    if parts & _OURS:
        return "us"
    is_in_library = bool(library) and filename.startswith((f"{library}/", f"{library}\\"))
    is_installed = bool(parts & {"site-packages", "dist-packages"})
    is_debugger = is_installed and "debugpy" in parts
    return (
        "python" if (is_in_library and not is_installed) or is_debugger or "<frozen " in filename else "user"
    )


def own_library() -> str:
    return os.path.dirname(os.__file__)

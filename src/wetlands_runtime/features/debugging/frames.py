"""Tell the frames of the user's function from those that only serve to call it."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Iterable
from typing import Callable, NamedTuple, TypeVar

from ... import hooks

T = TypeVar("T")


class CodeFolders(NamedTuple):
    """Where a process has the standard library, and our two packages."""

    library: str = os.path.dirname(os.__file__)
    ours: str = os.path.dirname(os.path.dirname(hooks.__file__))


HERE = CodeFolders()


def users_part(stack: Iterable[T], filename_of: Callable[[T], str], folders: CodeFolders = HERE) -> list[T]:
    """The entries of a stack, oldest first, but for ours and those of Python's own code that we call."""
    kept, is_users = [], False
    for entry in stack:
        owner = _owner(filename_of(entry), folders)
        is_users = owner == "user" or (owner == "python" and is_users)
        if is_users:
            kept.append(entry)
    return kept


@functools.lru_cache(maxsize=1024)
def _owner(filename: str, folders: CodeFolders) -> str:
    if re.match(re.escape(folders.ours) + r"[/\\]wetlands_(runtime|transfer)[/\\]", filename):
        return "us"
    is_in_library = re.match(re.escape(folders.library) + r"[/\\](?!(site|dist)-packages)", filename)
    is_tool = re.search(r"[/\\](cloudpickle|debugpy|pydev)[/\\]|^<frozen ", filename)
    return "python" if is_in_library or is_tool else "user"

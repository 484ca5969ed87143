"""What is built under a root, for a program to show or to prune."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import os
from pathlib import Path

from ..errors import ProvisionError
from .store import environment_folders


@dataclasses.dataclass(frozen=True)
class EnvironmentInfo:
    """A description of one built environment, from `EnvironmentManager.environments`.

    Attributes:
        name: What `create` and `load` know it by.
        path: Its prefix.
        python: Its Python's version, such as "3.12.1".
        size: Its bytes on disk, including blocks that the file system shares with a cache.
        last_used: When a program last built, asked for or launched it, with the local time zone.
    """

    name: str
    path: Path
    python: str
    size: int
    last_used: datetime.datetime


def built_environments(root: Path) -> list[EnvironmentInfo]:
    """The finished builds, by name. One that this version cannot read is left out."""
    found = []
    for folder in environment_folders(root):
        with contextlib.suppress(ProvisionError, FileNotFoundError):
            if record := folder.read():
                path, python = folder.path / record["build"], record["resolved"]["python"]
                found.append(
                    EnvironmentInfo(folder.name, path, python, size_of(folder.path), folder.last_used(record))
                )
    return found


def size_of(folder: Path) -> int:
    """The bytes of the files below `folder`. Links are not followed, and hard links count once."""
    sizes = {}
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):
                status = os.lstat(os.path.join(parent, name))
                sizes[status.st_ino] = status.st_size
    return sum(sizes.values())

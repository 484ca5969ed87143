"""Give setuptools a new folder to build in.

It builds in the project's own `build/`, and packs all that it finds there: a module that has since been
deleted, or the old text of a file that was restored with an earlier time. The new folder's path is relative
to each project, because one run of uv may build several.
"""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

from ..recipes.entries import path_of

_VARIABLE = "DIST_EXTRA_CONFIG"
_ADDRESS = re.compile(r"(file://[^\s#`]+)(?:#subdirectory=([^\s`&)]+))?")


class BuildFolders:
    """The folders that one runner of uv has setuptools build in."""

    def __init__(self) -> None:
        self._name = f".wetlands-build-{os.urandom(4).hex()}"

    def variables(self, write: Callable[[str, str], Path]) -> dict[str, str]:
        """`write` makes a private file from a name and a text."""
        return {_VARIABLE: str(write("setuptools.cfg", f"[build]\nbuild_base = {self._name}\n"))}

    def remove(self, output: str) -> None:
        """Remove them from the projects that uv's output names."""
        for address, inner in set(_ADDRESS.findall(output)):
            for each in {address, address.rstrip(")")}:
                shutil.rmtree(Path(path_of(each), unquote(inner), self._name), ignore_errors=True)

"""One package that a worker has borrowed from the host, or that it uses without its whole `__init__.py`.

- When a loan is closed, its modules step out of `sys.modules`, so a call that it is not for cannot tell that
  it was ever open. They come back, with their state, when it is opened again.
- A task's child processes inherit only `sys.path`. For them it has a temporary folder with a stand-in for
  each package. The folder also holds a copy of the package's metadata, for `importlib.metadata`.
"""

from __future__ import annotations

import contextlib
import logging
import os
import shutil
import sys
from collections.abc import Sequence
from types import ModuleType

from ..errors import TransferError
from ..notices import warn_once
from ..system import scratch
from . import folders, initializers
from .search_path import OURS

_STAND_IN = """\
with open({source!a}, "rb") as file:
    names = {{"__name__": "wetlands_initializers", "__file__": file.name}}
    exec(compile(file.read(), file.name, "exec"), names)
names["take_over"](__name__, {folder!a}, {state!a})
"""


class Loan(initializers.PackageFinder):
    """One package, with the modules that have been made of it.

    Args:
        top: The package's top-level name.
        places: What is lent. It is empty if this process finds the package by itself.
        metadata: The package's `.dist-info` folders, unless this process has its own.

    Attributes:
        is_trusted: Whether its `__init__.py` runs untried, as that of the environment's own libraries does.
    """

    def __init__(self, top: str, places: dict[str, str], metadata: Sequence[str]) -> None:
        ours = {
            name: os.path.dirname(str(sys.modules[name].__file__)) for name in OURS if name in sys.modules
        }
        super().__init__(places, [], [], [], ours)
        self.is_trusted = True
        self.is_open = False
        self.top = top
        self._metadata = metadata
        self._aside: dict[str, ModuleType] = {}
        self._folder: str | None = None

    def open(self, called: str = "", refused: Sequence[str] = ()) -> None:
        """Make the package importable until it is closed. `called` is the module of it that is wanted."""
        is_new = bool(called) and called not in self.called
        self.refused += [name for name in refused if name not in self.refused]
        if is_new:
            self.called.append(called)
            self.needs_trial = folders.in_worker and not self.is_trusted
        if not self.is_open:
            self.is_open = True
            sys.meta_path.insert(0, self)
            folders.borrowed.update((name.partition(".")[0], place) for name, place in self.places.items())
            folders.note_change()
            folders.bring_back(self._aside)
            self._show_folder()
        if is_new and (self.places or self._metadata or self._folder):
            self._write_stand_ins()

    def close(self) -> None:
        self.is_open = False
        if self in sys.meta_path:
            sys.meta_path.remove(self)
        if self._folder in sys.path:
            sys.path.remove(self._folder)
        above = {name.rsplit(".", count)[0] for name in self.called for count in range(name.count(".") + 1)}
        incomplete = [name for name in above if initializers.left_out(sys.modules.get(name))]
        self._aside.update(folders.take_out([*self.places, *incomplete]))

    def on_gap(self, cause: str, error: BaseException) -> None:
        text = f"The package {self.top} is incomplete, because {cause}."
        if isinstance(error, (ImportError, NameError)):
            logging.getLogger("wetlands").debug("%s", text)
        else:  # it may be a fault in one of the package's own modules, whose work the function relies on
            warn_once(cause, text)
        self._write_stand_ins()

    def _write_stand_ins(self) -> None:
        """A full or read-only disk is worth no error here, since most tasks start no process."""
        with contextlib.suppress(OSError, TransferError):
            if self._folder is None and folders.in_worker:
                folder = scratch.new_path(owner=self)
                os.mkdir(folder)
                self._folder = folder
                self._show_folder()
                for source in self._metadata:
                    _copy_metadata(source, os.path.join(folder, os.path.basename(source)))
            for name in {self.top, *(name.partition(".")[0] for name in self.places)} if self._folder else ():
                text = _STAND_IN.format(source=initializers.SOURCE, folder=self._folder, state=self.state())
                with open(os.path.join(str(self._folder), f"{name}.py"), "w", encoding="ascii") as file:
                    file.write(text)

    def _show_folder(self) -> None:
        if self._folder is not None:
            sys.path_importer_cache[self._folder] = initializers.NoModules()
            folders.stand_ins.add(self._folder)
            sys.path.insert(0, self._folder)


def _copy_metadata(source: str, target: str) -> None:
    (shutil.copytree if os.path.isdir(source) else shutil.copyfile)(source, target)

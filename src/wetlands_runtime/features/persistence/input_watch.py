"""Note the `Inputs` of the code that an adopted worker does not run again: the user's imports, and factories.

Python announces the files that are opened and listed. It does not announce `os.stat`, `os.getcwd` and
the like, so those are wrapped. What compiled code does by itself is not seen.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any, Callable

from wetlands_transfer.code.locations import is_users
from wetlands_transfer.code.search_path import OURS, is_inside, site_above

from .inputs import DIRECTORY, FILE, LINK, LISTING, MODULE, Inputs

_EVENTS = frozenset({"exec", "open", "os.listdir", "os.scandir", "os.mkdir", "os.rename", "sqlite3.connect"})
_UNANNOUNCED = ("stat", "lstat", "access", "readlink", "getcwd", "getcwdb")
_KINDS = {"os.listdir": LISTING, "os.scandir": LISTING, "readlink": LINK}  # any other asks about a FILE
_IMPORT_SYSTEM = ("importlib._bootstrap", "_frozen_importlib", "zipimport")
# These look at files and at the working directory for ends of their own.
_BYSTANDERS = (
    *("linecache.", "inspect.", "traceback.", "warnings.", "tempfile.", "multiprocessing."),
    *("importlib.metadata.", "importlib_metadata."),
)
_RESOLVERS = (("posixpath", "realpath"), ("pathlib", "resolve"))  # these only look for links
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/")
_ABILITIES = ("supports_fd", "supports_dir_fd", "supports_follow_symlinks")


class _Announced:
    """Stands in for a function of `os`. Like the original, it does not become a method in a class."""

    def __init__(self, name: str, hear: Callable[[str, tuple[Any, ...]], None]) -> None:
        self._name, self._hear, self._function = name, hear, getattr(os, name)
        functools.update_wrapper(self, self._function)
        self.__module__ = "os"
        for able in (getattr(os, ability) for ability in _ABILITIES):
            if self._function in able:
                able.add(self)
        # Before Python 3.11, pathlib keeps the functions that `os` had when it was imported.
        for owner in (os, getattr(sys.modules.get("pathlib"), "_NormalAccessor", None)):
            if getattr(owner, name, None) is self._function:
                setattr(owner, name, self)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self._hear(self._name, args)
        return self._function(*args, **kwargs)

    def __reduce__(self) -> str:
        return self._name


class InputWatch:
    """A watch on this process, from now on.

    Attributes:
        of_imports: The inputs of the user's modules, and the user's folders in which modules were sought.
        names: The top-level modules that have been sought, whether or not they were found.
    """

    def __init__(self) -> None:
        self.of_imports = Inputs()
        self.names: set[str] = set()
        self._of_factories: list[Inputs] = []
        self._importers: set[int] = set()  # threads that may be in an import of the user's code
        self._busy: set[int] = set()  # threads that are in this watch
        self._given_to: set[Inputs] = set()  # those for which a library has asked for the working directory
        for name in _UNANNOUNCED:
            _Announced(name, self._hear)
        hear = self._hear
        sys.addaudithook(lambda event, args: hear(event, args) if event in _EVENTS else None)
        sys.meta_path.insert(0, self)

    @contextlib.contextmanager
    def factory(self) -> Iterator[Inputs]:
        """A block in which a factory runs. Its threads count too."""
        self._of_factories.append(inputs := Inputs())
        try:
            yield inputs
        finally:
            self._of_factories.remove(inputs)
            self._given_to.discard(inputs)
            inputs.settle()

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> None:
        """Find nothing, but note each place of the user's where a new file would answer this import."""
        if path is None:
            self.names.add(name)
        if name.partition(".")[0] not in OURS:
            for folder in [*(sys.path if path is None else path)]:
                if isinstance(folder, str) and _is_users_folder(folder):
                    self.of_imports.note(MODULE, os.path.join(folder, name.rpartition(".")[2]))

    def _hear(self, event: str, args: tuple[Any, ...]) -> None:
        if not (self._of_factories or self._importers or event == "exec"):
            return
        if (thread := threading.get_ident()) in self._busy:
            return
        self._busy.add(thread)
        try:
            if event == "exec":
                if _is_users_file(args[0].co_filename):
                    self._importers.add(thread)
            elif self._of_factories or thread in self._importers:
                self._attribute(event, args, sys._getframe())
        except (OSError, ValueError, TypeError, AttributeError, IndexError):
            pass  # the call itself reports a bad argument
        finally:
            self._busy.discard(thread)

    def _attribute(self, event: str, args: tuple[Any, ...], frame: FrameType | None) -> None:
        """Note an event for the innermost import on the stack or, if there is none, for the factory."""
        callers: list[FrameType] = []
        while frame is not None and not _module_of(frame).startswith(_IMPORT_SYSTEM):
            if callers or frame.f_globals is not globals():
                callers.append(frame)
            frame = frame.f_back
        if frame is None:
            self._importers.discard(threading.get_ident())
            inputs = self._of_factories[-1] if self._of_factories else None
        else:
            top = callers[-1].f_code if callers else None
            is_users_import = top and top.co_name == "<module>" and _is_users_file(top.co_filename)
            inputs = self.of_imports if is_users_import else None
        is_direct = True  # whether only Python's own code stands between the user's code and the event
        for caller in callers if inputs is not None else ():
            package, file = _module_of(caller).partition(".")[0], caller.f_code.co_filename
            if (event, caller.f_code.co_name) == ("os.mkdir", "mkdtemp"):  # which a worker has wrapped
                continue
            if package in OURS:
                return
            if _is_users_file(file) or package == "__main__":
                break
            if f"{_module_of(caller)}.".startswith(_BYSTANDERS) and not _writes(event, args):
                return
            if event in ("stat", "lstat") and (package, caller.f_code.co_name) in _RESOLVERS:
                event = "readlink"
            is_direct = is_direct and "site-packages" not in file
            if not is_direct and caller.f_back and _module_of(caller.f_back).startswith(OURS):
                break  # the factory is a library's own
        if inputs is not None:
            self._note(inputs, event, args, is_direct)

    def _note(self, inputs: Inputs, event: str, args: tuple[Any, ...], is_direct: bool) -> None:
        if event.startswith("getcwd"):
            # Many libraries ask in passing, so for them it counts only once they use a path there.
            return inputs.note(DIRECTORY) if is_direct else self._given_to.add(inputs)
        target = args[1] if event == "os.rename" else args[0]
        path = os.fsdecode(os.curdir if target is None else target)
        if path.startswith(_SYSTEM_FOLDERS) and not path.startswith("/dev/shm/"):
            return
        if os.path.isabs(path) and not _is_users_folder(os.path.dirname(path)):
            return
        if inputs in self._given_to and event != "readlink" and is_inside(path, os.getcwd()):
            inputs.note(DIRECTORY)
        if _writes(event, args):
            inputs.note_written(path, appends=event == "open" and bool(args[2] & os.O_APPEND))
        if event == "os.mkdir" or not _writes(event, args):  # later calls count on a folder being there
            inputs.note(_KINDS.get(event, FILE), path)


def _writes(event: str, args: tuple[Any, ...]) -> bool:
    if event == "open":
        return bool(args[2] & (os.O_WRONLY | os.O_CREAT))
    return event in ("os.mkdir", "os.rename")


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _is_users_file(file: str) -> bool:
    return not file.startswith("<") and is_users(file)


def _is_users_folder(folder: str) -> bool:
    return not os.path.isabs(folder) or (site_above(folder) is None and is_users(os.path.join(folder, "_")))

"""Get a user's file to a node, with its package and the neighbours that it imports.

- Of the user's folders, only Python source is sent, and only from those that the call may import from.
- An installed or editable package also takes its data files and its metadata along.
- A node that has the very same files at the same paths uses them where they are, beside their data.
"""

from __future__ import annotations

import ast
import contextlib
import itertools
import os
import threading
from collections.abc import Iterator
from typing import Callable, NamedTuple

from wetlands_transfer import TransferError
from wetlands_transfer.code import scopes
from wetlands_transfer.code.edits import compile_quietly
from wetlands_transfer.code.file_versions import checksum_if_there
from wetlands_transfer.code.modules import import_name
from wetlands_transfer.code.search_path import is_inside, site_above
from wetlands_transfer.system import scratch

_MAX_BYTES = 32 << 20

Parts = tuple[str, ...]  # a relative path, on any system


class Bundle(NamedTuple):
    """The files from one folder that a user's file needs.

    Attributes:
        key: What was asked for, and the folder.
        paths: The files, and some folders, by the host's paths for them.
    """

    key: tuple[str, ...]
    folder: str
    files: dict[Parts, bytes]
    paths: dict[str, Parts]


class _Request(NamedTuple):
    """What to collect: a file and some named modules, with all that they import from the folders."""

    path: str
    name: str | None = None
    folders: tuple[str, ...] = ()
    imports: tuple[str, ...] = ()
    places: tuple[str, ...] = ()  # of a lent package
    metadata: tuple[str, ...] = ()


class Collector:
    """The host's maker of bundles. It gives the same again for as long as none of its files has changed."""

    def __init__(self) -> None:
        self._known: dict[_Request, tuple[list[Bundle], list[int | None]]] = {}
        self._promised: dict[_Request, None] = {}

    def promise(self, path: str, name: str) -> bool:
        """A peer's `offer_file`. If it declines, the code goes by value."""
        request = _Request(path, name)
        if request not in self._promised:
            with contextlib.suppress(TransferError):
                if self._bundles(request):
                    self._promised[request] = None
        return request in self._promised

    def promise_target(self, path: str) -> None:
        """Have every worker get a called file, whose routines may be sent to any of them."""
        self._promised[_Request(path)] = None

    def bundles(self, target: str | None, scope_text: str = "") -> list[Bundle]:
        """All that were promised, and what a call needs, if the host has it. The node may have it too."""
        scope, found = scopes.parse(scope_text), []
        places, folders = tuple(scope.places.values()), tuple(scope.folders)
        for promised in list(self._promised):
            if not any(is_inside(promised.path, place) for place in places):
                with contextlib.suppress(
                    TransferError
                ):  # only a call that needs it shall fail, in its worker
                    found += self._bundles(promised._replace(folders=folders))
        path, name = target or scope.file, scope.module or None
        own = _Request(path, name, folders, tuple(scope.imports), places, tuple(scope.metadata))
        with contextlib.suppress(*() if target else (TransferError,)):  # a name may mean the node's own
            found += self._bundles(own)
        return found

    def _bundles(self, request: _Request) -> list[Bundle]:
        bundles, checksums = self._known.get(request, (None, None))
        if not bundles or checksums != _checksums(bundles):
            try:
                bundles = _collect(request)
            except OSError as error:
                raise TransferError(
                    f"Cannot send {request.path} to the cluster: {error}. Check it."
                ) from error
            self._known[request] = bundles, _checksums(bundles)
        return bundles


def _checksums(bundles: list[Bundle]) -> list[int | None]:
    # An installer replaces all of a package's files, so one of them tells of the others.
    return [
        checksum_if_there(os.path.join(bundle.folder, *parts))
        for bundle in bundles
        for parts in itertools.islice(bundle.files, 1 if site_above(bundle.folder) else None)
    ]


class _Collection:
    """The bundles for one request, while they are being filled."""

    def __init__(self, request: _Request) -> None:
        self.request = request
        self.bundles: dict[str, Bundle] = {}
        self.size = 0

    def name(self, folder: str, path: str, real: str | None = None) -> Parts:
        """Have the node say where it puts a file or folder."""
        bundle = self.bundles.setdefault(folder, Bundle((repr(self.request), folder), folder, {}, {}))
        relative = os.path.relpath(real or path, folder)
        parts = bundle.paths[path] = () if relative == os.curdir else tuple(relative.split(os.sep))
        return parts

    def add(self, folder: str, file: str) -> bytes:
        """Return the file's contents, or nothing if it was added before."""
        parts, files = self.name(folder, file), self.bundles[folder].files
        if parts in files:
            return b""
        with open(file, "rb") as opened:
            files[parts] = opened.read()
        self.size += len(files[parts])
        if self.size > _MAX_BYTES:
            raise TransferError(
                f"Cannot send {self.request.path} to the cluster: with what it imports from {folder}, it is "
                f"over {_MAX_BYTES >> 20} MiB. Make its package a dependency, and call it by its dotted name."
            )
        return files[parts]

    def add_sources(self, waiting: list[tuple[str, str]], searched: list[str]) -> None:
        """Add files, each given with its folder, and whatever they import from the searched folders."""
        wanted, done = set(self.request.imports), set()
        while waiting or wanted:
            if wanted:
                done.add(name := wanted.pop())
                waiting += [(folder, file) for folder in searched for file in _files_of(folder, name)]
            elif (source := self.add(*(last := waiting.pop()))) and searched:
                wanted.update(set(_imports(source, last[1])) - done)
        for folder in set(searched) & set(self.bundles):
            self.name(folder, folder)

    def add_data(self, folder: str, place: str) -> None:
        """Add the other files of a package, unless they are too many bytes."""
        files = [file for file in _walk(place) if not file.endswith((".py", ".pyc", ".so", ".pyd"))]
        if self.size + sum(map(os.path.getsize, files)) <= _MAX_BYTES:
            self.name(folder, place)
            for file in files:
                self.add(folder, file)


def _collect(request: _Request) -> list[Bundle]:
    collection, folders = _Collection(request), list(request.folders)
    target = request.path if request.places or not request.path else os.path.realpath(request.path)
    if os.path.isdir(target):
        target = os.path.join(target, "__init__.py")
    packages = [(os.path.dirname(place), place) for place in request.places]
    if not os.path.isfile(target):
        collection.add_sources([], folders)
        return list(collection.bundles.values())
    if packages:
        home = next(
            (folder for folder, place in packages if is_inside(target, place)), os.path.dirname(target)
        )
    else:
        home = import_name(target, request.name)[0]
        packages = [(home, os.path.join(home, collection.name(home, target)[0]))]
        folders += [] if site_above(home) == home else [home]
    waiting = [(home, target)]
    for folder, place in packages:
        collection.name(folder, place)
        waiting += [(folder, file) for file in _sources_in(place)]
    collection.name(home, request.path, target)
    if os.path.dirname(target) != home:
        collection.name(home, os.path.dirname(target))
    inner = [folder for folder in folders if any(is_inside(folder, place) for _, place in packages)]
    collection.add_sources(waiting, [folder for folder in folders if folder not in inner])
    for place in request.metadata:
        collection.add_data(os.path.dirname(place), place)
    for folder, place in packages if request.places or request.metadata else ():
        collection.add_data(folder, place)
    return list(collection.bundles.values())


def _files_of(folder: str, name: str) -> Iterator[str]:
    """The source of the top-level module or package of that name."""
    if name.isidentifier():
        yield from _sources_in(os.path.join(folder, f"{name}.py"))
        yield from _sources_in(os.path.join(folder, name))


def _sources_in(place: str) -> Iterator[str]:
    return (file for file in _walk(place, str.isidentifier) if file.endswith(".py"))


def _walk(place: str, is_wanted: Callable[[str], bool] = lambda name: name[0] != ".") -> Iterator[str]:
    """The file at a place, or those in it and in the wanted folders below it."""
    if os.path.isfile(place):
        yield place
    for parent, children, entries in os.walk(place):
        children[:] = [child for child in children if is_wanted(child) and child != "__pycache__"]
        yield from filter(os.path.isfile, (os.path.join(parent, e) for e in entries if e[0] != "."))


def _imports(source: bytes, path: str) -> Iterator[str]:
    """The top-level names that the file imports, anywhere in it."""
    try:
        tree = compile_quietly(source, path, ast.PyCF_ONLY_AST)
    except (SyntaxError, ValueError):
        # It may be written for a newer Python than ours, so any word on a line that imports may count.
        lines = [line for line in source.decode("utf-8", "replace").splitlines() if "import " in line]
        yield from (word.partition(".")[0] for line in lines for word in line.replace(",", " ").split())
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
        elif isinstance(node, ast.Call) and node.args and isinstance(node.args[0], ast.Constant):
            called = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
            if called in ("import_module", "__import__"):
                yield str(node.args[0].value).partition(".")[0]


class Copies:
    """The node's copies of bundles. Files from one folder of the host share one folder here."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._folders: dict[str, str] = {}

    def place(self, bundle: Bundle) -> dict[str, str]:
        """Return the files' paths on this node, by the host's."""
        with self._lock:
            folder = self._folders.get(bundle.folder, bundle.folder)
            if folder == bundle.folder and not (os.path.isabs(folder) and not _differing(folder, bundle)):
                folder = self._folders[bundle.folder] = os.path.realpath(scratch.new_path(owner=self))
            for parts in [] if folder == bundle.folder else _differing(folder, bundle):
                path = os.path.join(folder, *parts)
                os.makedirs(os.path.dirname(path), exist_ok=True)
                with open(f"{path}~", "wb") as file:
                    file.write(bundle.files[parts])
                os.replace(f"{path}~", path)  # another worker may be importing it
        return {path: os.path.join(folder, *parts) for path, parts in bundle.paths.items()}

    def remove(self) -> None:
        scratch.remove_all(self)


def _differing(folder: str, bundle: Bundle) -> list[Parts]:
    def read(parts: Parts) -> bytes | None:
        try:
            with open(os.path.join(folder, *parts), "rb") as file:
                return file.read()
        except OSError:
            return None

    return [parts for parts, source in bundle.files.items() if read(parts) != source]

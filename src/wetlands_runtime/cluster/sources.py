"""Get a user's file to a node, with its package and the neighbours that it imports.

- Only Python source is sent, and only from the folder that the file is imported from.
- A node that has the very same files at the same paths uses them where they are, beside their data.
"""

from __future__ import annotations

import ast
import contextlib
import os
import threading
from collections.abc import Iterator
from typing import NamedTuple

from wetlands_transfer import TransferError
from wetlands_transfer.engine import compile_quietly, import_name, scratch

_MAX_BYTES = 32 << 20

Parts = tuple[str, ...]  # a relative path, on any system


class Bundle(NamedTuple):
    """A user's file, with those that it imports.

    Attributes:
        key: The path that was asked for, and the name that the host has imported it under, if it has.
        paths: The files by the host's paths for them.
    """

    key: tuple[str, ...]
    folder: str
    files: dict[Parts, bytes]
    paths: dict[str, Parts]


class Collector:
    """The host's maker of bundles. It gives the same again for as long as none of its files has changed."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, ...], tuple[Bundle, list[tuple[int, ...] | None]]] = {}
        self._promised: dict[tuple[str, ...], None] = {}

    def promise(self, path: str, name: str) -> bool:
        """A peer's `offer_file`. If it declines, the code goes by value."""
        if (path, name) not in self._promised:
            with contextlib.suppress(TransferError):
                if self._bundle((path, name)) is not None:
                    self._promised[path, name] = None
        return (path, name) in self._promised

    def promise_target(self, path: str) -> None:
        """Have every worker get a called file, whose routines may be sent to any of them."""
        self._promised[path,] = None

    def bundles(self, target: str | None) -> list[Bundle]:
        """All that were promised, and the target's if the host has that file. The node may have it anyway."""
        found = []
        for key in list(self._promised):
            with contextlib.suppress(TransferError):  # only a call that needs it shall fail, in its worker
                found.append(self._bundle(key))
        if target is not None:
            found.append(self._bundle((target,)))
        return [bundle for bundle in found if bundle is not None]

    def _bundle(self, key: tuple[str, ...]) -> Bundle | None:
        bundle, states = self._known.get(key, (None, None))
        if bundle is None or states != _states(bundle):
            try:
                bundle = _collect(key)
            except OSError as error:
                raise TransferError(f"Cannot send {key[0]} to the cluster: {error}. Check it.") from error
            if bundle is not None:
                self._known[key] = bundle, _states(bundle)
        return bundle


def _states(bundle: Bundle) -> list[tuple[int, ...] | None]:
    def state(parts: Parts) -> tuple[int, ...] | None:
        try:
            status = os.stat(os.path.join(bundle.folder, *parts))
        except OSError:
            return None
        return status.st_mtime_ns, status.st_ctime_ns, status.st_size

    return list(map(state, bundle.files))


def _collect(key: tuple[str, ...]) -> Bundle | None:
    path, *known_as = key
    target = os.path.realpath(path)
    if os.path.isdir(target):
        target = os.path.join(target, "__init__.py")
    if not os.path.isfile(target):
        return None
    folder = import_name(target, *known_as)[0]

    def parts_of(file: str) -> Parts:
        return tuple(os.path.relpath(file, folder).split(os.sep))

    files: dict[Parts, bytes] = {}
    names, size = {parts_of(target)[0]}, 0
    waiting = [*_files_of(folder, parts_of(target)[0]), target]
    while waiting:
        file = waiting.pop()
        if parts_of(file) in files:
            continue
        with open(file, "rb") as opened:
            source = files[parts_of(file)] = opened.read()
        size += len(source)
        if size > _MAX_BYTES:
            raise TransferError(
                f"Cannot send {path} to the cluster: with what it imports from {folder}, it is over "
                f"{_MAX_BYTES >> 20} MiB. Make its package a dependency, and call it by its dotted name."
            )
        for name in set(_imports(source, file)) - names:
            names.add(name)
            waiting += _files_of(folder, name)
    paths = {os.path.join(folder, *parts): parts for parts in files}
    return Bundle(key, folder, files, {**paths, path: parts_of(target)})


def _files_of(folder: str, name: str) -> Iterator[str]:
    """The source of the top-level module or package of that name."""
    if not name.isidentifier():
        return
    if os.path.isfile(os.path.join(folder, f"{name}.py")):
        yield os.path.join(folder, f"{name}.py")
    for parent, children, entries in os.walk(os.path.join(folder, name)):
        children[:] = [child for child in children if child.isidentifier()]
        paths = (os.path.join(parent, entry) for entry in entries if entry.endswith(".py"))
        yield from filter(os.path.isfile, paths)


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

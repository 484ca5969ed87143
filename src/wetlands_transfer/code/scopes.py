"""What code a call may import besides its environment's. The host describes it, and the worker obeys.

A scope depends only on what is called and on the host's `sys.path` at the time. A worker begins each call
with that scope alone, so what a call can import never depends on what the worker ran before.
"""

from __future__ import annotations

import contextlib
import functools
import json
import os
import re
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

from . import distributions, folders, loans, locations, modules, search_path

_for_the_host: list[str] = []

_began: tuple[Scope, int] | None = None  # the last scope, and `folders.changes` once it had begun
_included: dict[str, int] = {}  # the same for those that were included
_childrens_view: object = None  # the folders and places of the last scope that had any
_last_path: tuple[list[Any], tuple[str, ...]] = [], ()  # the host's `sys.path`, and its strings
_lasting: list[str] = []  # folders that every call sees


class Scope(NamedTuple):
    """The user's folders that a call sees, and the one package that it is in.

    Attributes:
        folders: In the order in which they are searched.
        home: The one of them that the called code is imported from, if any.
        module: The called module's name.
        file: Its file, if it has one that the host knows of.
        by_path: Whether the caller named that very file, and not whatever has the module's name.
        places: As for a `Distribution`, and `metadata` too.
        imports: For a cluster, what a function that may go by value imports in its body.
        refused: The package's modules that its `__init__.py` may not import in a worker.
    """

    folders: list[str]
    home: str = ""
    module: str = ""
    file: str = ""
    by_path: bool = False
    places: dict[str, str] = {}  # noqa: RUF012 - never changed
    metadata: list[str] = []  # noqa: RUF012
    imports: list[str] = []  # noqa: RUF012
    refused: list[str] = []  # noqa: RUF012


def keep_from_workers(module: str) -> None:
    """Have no worker run a module merely because an `__init__.py` above the called code imports it."""
    if module not in _for_the_host:
        _for_the_host.append(module)
        _describe.cache_clear()


def describe(target: object, directory: str | None, *, remote: bool = False) -> str:
    """The scope, as text, of a call to an absolute path, a dotted name or a callable.

    `directory` is the working directory, on which relative entries of `sys.path` depend.
    """
    global _last_path
    path, entries = _last_path
    if path != sys.path:
        path = list(sys.path)
        entries = tuple([entry for entry in path if isinstance(entry, str)])  # `import` passes over the rest
        _last_path = path, entries
    if isinstance(target, str):
        return _describe(target, None, (), entries, directory) if target else ""
    while isinstance(target, functools.partial):
        target = target.func
    imports = tuple(sorted(set(_imported_inside(target, set())))) if remote else ()
    if isinstance(target, types.MethodType):
        target = target.__self__
    name = getattr(target, "__module__", None)
    names = getattr(sys.modules.get(name), "__dict__", {}) if isinstance(name, str) else {}
    name = getattr(names.get("__spec__"), "name", None) or names.get("__name__") or "__main__"
    return _describe(str(name), str(names.get("__file__") or ""), imports, entries, directory)


@functools.lru_cache(maxsize=256)
def _describe(
    target: str, file: str | None, imports: tuple[str, ...], entries: tuple[str, ...], directory: object
) -> str:
    """`file` is that of a callable's module, and None for a path or a name."""
    search = _search(tuple(entry for entry in entries if entry not in folders.on_path), directory)
    if file is not None:
        scope = _of_callable(target, file, search)._replace(imports=list(imports))
    else:
        scope = _of_path(target, search) if os.sep in target else _of_name(target, search)
    package = f"{scope.module.partition('.')[0]}."
    scope = scope._replace(refused=[module for module in _for_the_host if module.startswith(package)])
    return "" if scope == Scope([]) else json.dumps(scope)


@functools.lru_cache(maxsize=4)
def _search(entries: tuple[str, ...], directory: object) -> search_path.SearchPath:
    return search_path.read(entries)


def _of_path(path: str, search: search_path.SearchPath) -> Scope:
    file = os.path.join(path, "__init__.py") if os.path.isdir(path) else path
    scope = _of_file(file, None, search)._replace(by_path=True)
    # It may be meant as a script, which imports its neighbours by their bare names.
    beside = os.path.dirname(scope.file)
    first = (
        [scope.home, beside] if os.path.isfile(os.path.join(beside, "__init__.py")) else [beside, scope.home]
    )
    is_lent_alone = scope.file in scope.places.values() or search_path.site_above(beside) == beside
    own = [] if is_lent_alone else filter(None, first)
    return scope._replace(folders=list(dict.fromkeys([*own, *search.added])))


def _of_name(name: str, search: search_path.SearchPath) -> Scope:
    file = distributions.file_of(name)
    scope = _of_file(file, name, search) if file and _may_be_lent(name, file) else Scope([])
    # What lies in the working directory, or on PYTHONPATH, is not looked for by name.
    is_found = scope.places or scope.home in (*search.added, *search.linked)
    return _in_order(_if_pure(scope) if is_found else Scope([]), search.added)


def _of_callable(name: str, file: str, search: search_path.SearchPath) -> Scope:
    if name in locations.MAIN:
        return Scope(search.own)
    scope = _of_file(os.path.abspath(file), name, search) if file and _may_be_lent(name, file) else Scope([])
    return _in_order(_if_pure(scope), search.own if scope.home else search.added)


def _of_file(file: str, name: str | None, search: search_path.SearchPath) -> Scope:
    real = os.path.realpath(file)
    places, metadata = distributions.holding(file, search) or ({}, [])
    for path in (file, real):
        if lent_name := loans.name_in(places, path):
            return Scope([], "", lent_name, path, False, places, metadata)
    home, name = modules.import_name(real, name or _name_under(search.linked, real))
    return Scope(
        [], "" if search_path.site_above(home) == home else home, name, real, False, places, metadata
    )


def _in_order(scope: Scope, own: list[str]) -> Scope:
    """The host has imported the code along its own path, so the worker searches in the same order."""
    return scope._replace(folders=own if not scope.home or scope.home in own else [scope.home, *own])


def _if_pure(scope: Scope) -> Scope:
    """A name means the worker's own copy of a library with compiled code, or else an error that says so."""
    is_installed = scope.places and not locations.is_users(scope.file)
    return Scope([]) if is_installed and not all(map(distributions.is_pure, scope.places.values())) else scope


def _may_be_lent(name: str, file: str) -> bool:
    return name.partition(".")[0] not in search_path.OURS and not search_path.is_pythons(
        os.path.realpath(file)
    )


def _name_under(roots: list[str], file: str) -> str | None:
    """The file's name in an editable package whose top has no `__init__.py`, if it is meant as part of one.

    It may as well lie in a folder of scripts or examples, which import their neighbours by their bare names.
    """
    root = max((root for root in roots if search_path.is_inside(file, root)), key=len, default=None)
    name = ((root and loans.name_in({"": root}, file)) or "")[1:]
    relative = "" if os.path.isfile(os.path.join(os.path.dirname(file), "__init__.py")) else r"\.|"
    uses_it = rf"^[ \t]*(from|import)[ \t]+({relative}{re.escape(name.partition('.')[0])}\b)"
    is_meant = name.rpartition(".")[0] in sys.modules or re.search(uses_it, search_path.text_of(file), re.M)
    return name if name and is_meant else None


def _imported_inside(function: Any, seen: set[int]) -> Iterator[str]:
    """The top-level names that a function imports as it runs, and so do those that it calls in its script."""
    import dis

    from .compiling import nested
    from .wrappers import layers

    for layer in layers(getattr(function, "__func__", function)):
        if type(layer) is types.FunctionType and id(layer) not in seen:
            seen.add(id(layer))
            for code in nested(layer.__code__):
                if dis.opmap["IMPORT_NAME"] in code.co_code[::2]:
                    steps = (step for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME")
                    yield from filter(None, (step.argval.partition(".")[0] for step in steps))
                for value in map(layer.__globals__.get, code.co_names):
                    if type(value) is types.FunctionType and value.__module__ == layer.__module__:
                        yield from _imported_inside(value, seen)


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Scope:
    return Scope(*json.loads(text)) if text else Scope([])


# The rest runs in the worker.


def begin(text: str) -> None:
    """Hide what earlier calls have seen, and show this scope."""
    global _began
    scope = _here(text)
    if _began != (scope, folders.changes):
        with folders.lock:
            loans.close_all()
            _end_lingering_children(scope)
            folders.begin(scope.folders, scope.home, keeps_order=not scope.by_path)
            folders.include(_lasting)
            _open(scope)
            if place := folders.borrowed.get(scope.module.partition(".")[0]):
                folders.enter_borrowed(place)
            _began = (scope, folders.changes)


def include(text: str) -> None:
    """Show another scope too, for the rest of the call."""
    scope = _here(text)
    if _began is not None and _began[0] != scope and _included.get(text) != folders.changes:
        with folders.lock:
            folders.include(scope.folders)
            _open(scope)
            _included[text] = folders.changes


@contextlib.contextmanager
def lasting() -> Iterator[None]:
    """A block that loads code which any later call may run, so that its folders stay shown."""
    before, folders.entered = folders.active, set()
    yield
    _lasting.extend(folders.entered.difference(_lasting))
    if before in folders.shown:
        folders.enter(before)
    elif before:
        folders.enter_borrowed(before)


def forget_host() -> None:
    """Between two hosts: the next one's calls see no more than in a new worker. Modules stay loaded."""
    from .packages import take_back

    global _childrens_view
    _childrens_view = None  # they have the last host's directory, and modules whose edits nobody watches
    with folders.lock:
        take_back()
        for kept in (_lasting, _included, loans.lasting, locations.adopted):
            kept.clear()
        folders.note_change()
        begin("")


def _end_lingering_children(scope: Scope) -> None:
    """joblib keeps its processes for the next call, and they would still see what an earlier one saw."""
    global _childrens_view
    view = (scope.folders, scope.places)
    if any(view) and view != _childrens_view:
        _childrens_view = view
        with contextlib.suppress(Exception):
            vars(sys.modules["joblib.externals.loky.reusable_executor"])["_executor"].shutdown(wait=False)


def _here(text: str) -> Scope:
    """On another machine, the host's files may be copies in other places."""
    scope, moved = parse(text), locations.moved
    if not moved:
        return scope
    return scope._replace(
        folders=[moved.get(folder, folder) for folder in scope.folders],
        home=moved.get(scope.home, scope.home),
        file=moved.get(scope.file, scope.file),
        places={name: moved.get(place, place) for name, place in scope.places.items()},
        metadata=[moved.get(about, about) for about in scope.metadata],
    )


def _open(scope: Scope) -> None:
    places = {name: place for name, place in scope.places.items() if os.path.exists(place)}
    if scope.module:
        modules.expect(
            scope.file, scope.module, scope.home, places, scope.metadata, scope.refused, by_path=scope.by_path
        )

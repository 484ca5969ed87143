"""On the host: the installed or editable package that a file belongs to."""

from __future__ import annotations

import contextlib
import json
import os
import re
import sys
from collections.abc import Iterator
from typing import NamedTuple

from .loans import name_in, own_spec
from .modules import import_name
from .search_path import SearchPath, is_inside, listing, site_above, text_of

_NATIVE_SUFFIXES = (".so", ".pyd")
_OLD_NAMESPACE = re.compile(r"extend_path|declare_namespace")


class Distribution(NamedTuple):
    """What was installed together with a file.

    Attributes:
        places: The file or folder of each of its modules and packages, by name. The file's own comes first.
            It is empty if they are the contents of a folder of the user's, as a `.pth` file has it.
        metadata: Its `.dist-info` folder, if it has one.
    """

    places: dict[str, str]
    metadata: list[str]


def holding(path: str, search: SearchPath) -> Distribution | None:
    """None for a file of the user's that is not installed in any way."""
    real = os.path.realpath(path)
    # The path as written comes first, since an installer may fill site-packages with links into its cache.
    for file in (path, real):
        site = site_above(file) or next((site for site in search.sites if is_inside(file, site)), None)
        found = None if site is None else _installed(site, file)
        if found is not None:
            return found
    return _editable(real, search)


def file_of(name: str) -> str | None:
    """The file that the host would run for a dotted name. No `__init__.py` is run to find out."""
    top, *rest = name.split(".")
    spec = own_spec(top)
    while spec is not None and rest and not spec.has_location:  # a namespace, which has no code to run
        top = f"{top}.{rest.pop(0)}"
        spec = own_spec(top)
    if spec is None or not rest:
        return spec.origin if spec is not None and spec.has_location else None
    paths = [os.path.join(folder, *rest) for folder in spec.submodule_search_locations or ()]
    files = (file for path in paths for file in (os.path.join(path, "__init__.py"), f"{path}.py"))
    return next(filter(os.path.isfile, files), None)


def is_pure(place: str) -> bool:
    """Whether a module or package has no compiled code, which would be for the host's Python alone."""
    files = (name for _, _, names in os.walk(place) for name in names) if os.path.isdir(place) else [place]
    return not any(name.endswith(_NATIVE_SUFFIXES) for name in files)


def _place_of(site: str, parts: list[str], record: str = "") -> tuple[str, str] | None:
    """The name and place of the package that holds `site/parts`. Others may share a namespace above it."""
    for count in range(1, len(parts) + 1):
        place, last = os.path.join(site, *parts[:count]), parts[count - 1]
        name = last.partition(".")[0] if count == len(parts) else last
        if not name.isidentifier() or name in ("__pycache__", "__init__"):
            return None
        if count == len(parts) or _is_one_package(place, "/".join(parts[:count]), record):
            return ".".join([*parts[: count - 1], name]), place
    return None


def _is_one_package(folder: str, listed_as: str, record: str) -> bool:
    """Whether a folder has modules, and is not a namespace that also holds what the RECORD does not list."""
    entries = [entry for entry in listing(folder) if re.fullmatch(r"(?!__pycache__)\w+(\.py)?", entry)]
    if "__init__.py" in entries and not _OLD_NAMESPACE.search(text_of(folder, "__init__.py")):
        return True
    is_shared = record and any(not _lists(record, f"{listed_as}/{entry}") for entry in entries)
    return not is_shared and any(entry.endswith(".py") for entry in entries)


def _lists(record: str, path: str) -> bool:
    return any(f"\n{path}{end}" in f"\n{record}" for end in ",/")


def _installed(site: str, file: str) -> Distribution | None:
    parts = file[len(site) + 1 :].split(os.sep)
    own = _place_of(site, parts)
    if own is None:
        return None
    top = own[0].partition(".")[0]
    abouts = sorted(_metadata_in(site), key=lambda about: _name_of(about) != top.lower())
    # A file that was added after the installation belongs to the distribution of its package.
    for path in (parts, parts[: own[0].count(".") + 1]):
        for about in abouts:
            if _lists(record := text_of(about, "RECORD"), "/".join(path)):
                places = dict([_place_of(site, parts, record) or own])
                for member in re.findall(r"^([^,\n]+\.(?:py|so|pyd)),", record, re.MULTILINE):
                    if not any(is_inside(os.path.join(site, *member.split("/")), p) for p in places.values()):
                        places.update(filter(None, [_place_of(site, member.split("/"), record)]))
                return Distribution(places, [about])
    named = [about for about in abouts if top in _top_level(about)]
    return Distribution(dict([own]), named[:1]) if named or site_above(file) else None


def _editable(real: str, search: SearchPath) -> Distribution | None:
    is_linked = any(is_inside(real, folder) for folder in search.linked)
    for site in search.sites:
        hooks = " ".join(name.lower() for name in listing(site) if name.endswith((".pth", "_finder.py")))
        for about in _metadata_in(site) if hooks else ():
            project = _project_of(about)
            if project is None and _name_of(about) not in re.sub(r"[-.]", "_", hooks):
                continue
            places = dict(_places_of([*_top_level(about), *_hooked(about, real)], project))
            own = {name: place for name, place in places.items() if name_in({name: place}, real)}
            if own and not is_linked:
                return Distribution({**own, **places}, [about])
            if own or (is_linked and project is not None and is_inside(real, project)):
                return Distribution({}, [about])
    return None


def _hooked(about: str, real: str) -> list[str]:
    """The file's top-level name, if the distribution's import hook has it. Only setuptools lists these."""
    top = import_name(real)[1].partition(".")[0]
    hooks = re.findall(r"^(\w+\.py),", text_of(about, "RECORD"), re.MULTILINE)
    return [top] if any(repr(top) in text_of(os.path.dirname(about), hook) for hook in hooks) else []


def _places_of(names: list[str], project: str | None) -> Iterator[tuple[str, str]]:
    """Where the host's import hooks say that the packages of an editable distribution are."""
    for name in names:
        spec = own_spec(name)
        folders = list(spec.submodule_search_locations or ()) if spec else []
        if spec is not None and spec.has_location:
            # By its file, since a strict editable install is a tree of real folders with links in them.
            file = os.path.realpath(str(spec.origin))
            yield name, os.path.dirname(file) if folders else file
        elif spec is not None:
            yield from _in_namespace(name, folders, project)


def _in_namespace(name: str, folders: list[str], project: str | None) -> Iterator[tuple[str, str]]:
    # A hook may hide the namespace's folders, and answer only for the packages in it.
    folders += [os.path.join(project, *above, name) for above in ([], ["src"])] if project else []
    children = [f"{name}.{entry.partition('.')[0]}" for folder in folders for entry in listing(folder)]
    imported = [child for child in list(sys.modules) if child.rpartition(".")[0] == name]
    for child in dict.fromkeys([*children, *imported]):
        spec = own_spec(child) if not child.endswith((".", "__pycache__")) else None
        place = spec and next(iter(spec.submodule_search_locations or [spec.origin or ""]), None)
        if place and not site_above(place) and (not project or is_inside(os.path.realpath(place), project)):
            yield child, os.path.realpath(place)


def _metadata_in(site: str) -> list[str]:
    return [os.path.join(site, name) for name in listing(site) if name.endswith((".dist-info", ".egg-info"))]


def _name_of(about: str) -> str:
    return os.path.splitext(os.path.basename(about))[0].partition("-")[0].replace(".", "_").lower()


def _top_level(about: str) -> list[str]:
    return text_of(about, "top_level.txt").split() or [_name_of(about)]


def _project_of(about: str) -> str | None:
    """The folder that an editable distribution was installed from."""
    with contextlib.suppress(ValueError, KeyError, TypeError):
        origin = json.loads(text_of(about, "direct_url.json") or "{}")
        if origin["dir_info"]["editable"]:
            from urllib.parse import unquote, urlsplit

            path = unquote(urlsplit(origin["url"]).path)
            return os.path.realpath(path.lstrip("/") if sys.platform == "win32" else path)
    return None

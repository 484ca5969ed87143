"""Which library an object is from, and whether the receiver has another version of it.

A pickle names each library once, before its first object. Versions are looked up once for each process.
"""

from __future__ import annotations

import functools
import os
import re
import sys
from collections.abc import Iterable
from typing import NamedTuple

from ..code import locations
from ..notices import warn_once

# For values that stand for data elsewhere, the first that applies. Installing something would not help.
_ADVICE = {
    "dask": "Send what its compute() returns, or build the dask graph inside the function.",
    "h5py": "Send dataset[()], which reads it, or send the file's path and open that inside the function.",
    "netCDF4": "Send variable[:], which reads it, or send the file's path and open that inside the function.",
    "zarr": "Send array[...], which reads it, or send the store's path and open that inside the function.",
    "multiprocessing": "Send the same kind of object from a multiprocessing.Manager().",
}


class Library(NamedTuple):
    """An installed package as the sender has it, and the first of its classes in a pickle."""

    package: str
    version: str | None
    type_name: str
    is_exact: bool = False  # whether we encode that class ourselves


def library_of(cls: type) -> Library | None:
    """The library of the class, or of its nearest base that has one."""
    for base in cls.__mro__:
        package = package_of(base)
        module = sys.modules.get(package)
        if module and package not in locations.OURS and locations.is_third_party(module):
            return Library(package, version_of(package), f"{package_of(cls)}.{cls.__qualname__}")
    return None


def package_of(cls: type) -> str:
    return str(cls.__module__).partition(".")[0]


@functools.lru_cache(maxsize=None)
def version_of(package: str) -> str | None:
    declared = getattr(sys.modules.get(package), "__dict__", {}).get("__version__")
    if isinstance(declared, str):
        return str(declared)
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # it is distributed under another name
        files = re.compile(rf"^{re.escape(package)}(/|\.py,)", re.MULTILINE)
        folder = os.path.dirname(locations.top_path(package))
        for distribution in metadata.distributions(path=[folder]) if folder else ():
            if files.search(distribution.read_text("RECORD") or ""):
                return distribution.version
    return None


@functools.lru_cache(maxsize=1024)
def _difference(library: Library, receiver: str) -> str | None:
    """A sentence on the two versions, if they differ in their major or minor number."""
    ours = version_of(library.package)
    if ours is None or library.version is None or ours.split(".")[:2] == library.version.split(".")[:2]:
        return None
    return (
        f"Its {library.type_name} was pickled with {library.package} {library.version}, "
        f"and {receiver} has {library.package} {ours}."
    )


def warn_of_differences(libraries: Iterable[Library], receiver: str) -> None:
    for library in libraries:
        # A library that the value did not make us import had no part in it.
        if not library.is_exact and library.package in sys.modules:
            difference = _difference(library, receiver)
            if difference is not None:
                versions = sorted(map(str, (library.version, version_of(library.package))))
                advice = advice_for(
                    [library.package], "Use the same version on both sides, or send plain data."
                )
                warn_once(f"{library.package} {versions}", f"A value may arrive wrong. {difference} {advice}")


def differences(libraries: Iterable[Library], receiver: str) -> str:
    """Sentences for an error, each followed by a space."""
    first = {library.package: library for library in reversed(list(libraries))}
    found = (_difference(library, receiver) for library in reversed(first.values()))
    return "".join(f"{sentence} " for sentence in found if sentence)


def advice_for(packages: Iterable[str], otherwise: str) -> str:
    """What to do about a value that holds objects of these packages and cannot cross."""
    present = set(packages)
    return next((advice for package, advice in _ADVICE.items() if package in present), otherwise)

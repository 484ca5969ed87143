"""The residents that earlier programs have left in this worker, and which of them a recipe may have.

Recipes are compared here and not on the host, at the moment when a new worker would call the factory. So
what counts is the very values that it would get, and the files as it would find them.
"""

from __future__ import annotations

import gc
import glob
import hashlib
import itertools
import os
import re
import stat
import sys
import time
from collections.abc import Collection, Iterable, Iterator
from typing import Any, Callable

from wetlands_transfer.code import folders
from wetlands_transfer.code.search_path import listing
from wetlands_transfer.engine import ATOMS

from ..residents.worker import Keep
from .input_watch import InputWatch
from .inputs import change_in, place_of

_MAX_FILES = 100_000  # in the folders that one recipe names


class _Made:
    """A resident, and what it was made from.

    Attributes:
        serial: Tells it from one that was made again from the same recipe.
        recipe: A digest of its factory and arguments, or None if no later program can have it.
        files: A digest of the state of the files that those name.
        inputs: What the factory learnt from the disk by itself.
        modules: Where each module that it may have imported was to be found among the user's folders.
        inner: The serials of the residents among them.
        left_at: When the last program that used it left.
    """

    def __init__(self, serial: str, factory: str) -> None:
        self.serial, self.factory = serial, factory
        self.value: Any = None
        self.recipe: str | None = None
        self.files = ""
        self.inputs: list[tuple[str, str, str]] = []
        self.modules: dict[str, str] = {}
        self.inner: set[str] = set()
        self.left_at = 0.0

    def is_current(self, files: str) -> bool:
        return self.files == files and not change_in(self.inputs) and self.modules == _places(self.modules)


class LeftResidents:
    """A worker's `ResidentStore`, which outlasts its hosts."""

    def __init__(self, watch: InputWatch) -> None:
        self._watch = watch
        self._used: dict[str, _Made] = {}  # by the present host's key
        self._dropped: list[_Made] = []  # by the present host, as when its `main` returns
        self._left: list[_Made] = []  # by earlier hosts, in the order in which they were first used
        self._serials = map(str, itertools.count())
        self._has_freed = False

    def provide(self, recipe: Keep, factory: Any, values: list[Any], make: Callable[[], Any]) -> Any:
        made = _Made(next(self._serials), recipe.factory)
        self._identify(made, factory, values, recipe.keywords)
        alike = [each for each in self._left if made.recipe is not None and each.recipe == made.recipe]
        if (same := next((each for each in alike if each.is_current(made.files)), None)) is not None:
            self._left.remove(same)
            made = same
        else:
            # Its place on a GPU is wanted. If its files are not what changed, it is likely the next in turn.
            old = alike or [each for each in self._left if each.factory == made.factory][:1]
            self._free([*old, *self._dropped])
            del alike, old
            self._collect()
            with self._watch.factory() as inputs:
                made.value = make()
            made.inputs, made.modules = inputs.rows, _places(self._watch.names.copy())
        self._used[recipe.id] = made
        return made.value

    def forget(self, keys: Iterable[str], *, for_good: bool) -> None:
        """For good, a key may also be a factory's, and then means all that it made for earlier programs."""
        for key in keys:
            if key in self._used:
                self._dropped.append(self._used.pop(key))
                self._free(self._dropped[-1:] if for_good or self._dropped[-1].recipe is None else [])
            elif for_good:
                self._free([each for each in self._left if each.factory == key])
        self._collect()

    def leave(self, seconds: float) -> None:
        """The host has gone. What no host has used for as long as a worker waits is freed."""
        now = time.time()
        self.forget([*self._used], for_good=False)
        for each in self._dropped:
            each.left_at = now
        self._left, self._dropped = [*self._dropped, *self._left], []
        self._free([each for each in self._left if now - each.left_at > seconds])
        self._collect()

    def factories(self) -> list[str]:
        return [each.factory for each in self._left]

    def close(self) -> None:
        self._used.clear()
        self._free([*self._dropped, *self._left])
        self._collect()

    def _identify(self, made: _Made, factory: Any, values: list[Any], keywords: list[str]) -> None:
        from .digests import Digest, Incomparable

        known = {id(each.value): each.serial for each in self._used.values() if type(each.value) not in ATOMS}
        digest, count = Digest(known), len(values) - len(keywords)
        named = dict(zip(keywords, values[count:]))
        defaults = [getattr(factory, name, None) for name in ("__defaults__", "__kwdefaults__")]
        try:
            # The keywords are joined, or one that is also a folder's name would be taken for a path.
            digest.add(
                (factory, values[:count], "\0".join(["", *sorted(named)]), [*map(named.get, sorted(named))])
            )
            recipe = digest.text()
            digest.texts.update(_paths_among([*(defaults[0] or ()), *(defaults[1] or {}).values()]))
            made.files, made.recipe, made.inner = _state_of(digest.texts), recipe, digest.met
        except (Incomparable, OverflowError, TypeError, AttributeError):
            return

    def _free(self, unwanted: Collection[_Made]) -> None:
        """Those that were made from them go too, since no recipe can be equal to theirs again."""
        while unwanted:
            self._has_freed, serials = True, {each.serial for each in unwanted}
            self._left = [each for each in self._left if each.serial not in serials]
            self._dropped = [each for each in self._dropped if each.serial not in serials]
            for each in self._used.values():
                each.recipe = None if each.inner & serials else each.recipe
            unwanted = [each for each in (*self._left, *self._dropped) if each.inner & serials]

    def _collect(self) -> None:
        if self._has_freed:
            self._has_freed = False
            gc.collect()


def _places(names: Iterable[str]) -> dict[str, str]:
    own = [entry for entry in sys.path if isinstance(entry, str) and entry not in folders.installed]
    return {name: place_of(name, own) for name in names}


def _paths_among(values: list[Any]) -> list[str]:
    return [os.fsdecode(each) for each in values if isinstance(each, (str, os.PathLike)) and each != ""]


def _paths_meant_by(texts: Iterable[str]) -> Iterator[str]:
    """A text may also be a pattern, or how several names begin, as `ckpt` is for `ckpt.index`."""
    stems: dict[str, set[str]] = {}
    for text in texts:
        local = re.sub("^file://", "", text)
        for path in () if "\0" in text else {text, os.path.expandvars(os.path.expanduser(local))}:
            yield path
            if "*" in path:
                yield from itertools.islice(glob.iglob(path), _MAX_FILES + 1)
            folder, stem = os.path.split(path)
            stems.setdefault(folder, set()).add(stem)
    for folder, wanted in stems.items():
        for name in listing(folder or os.curdir):
            if any(name[: mark.start()] in wanted for mark in re.finditer(r"(?<=.)[.-]", name)):
                yield os.path.join(folder, name)


def _state_of(texts: Iterable[str]) -> str:
    """A digest of the files and folders that any of the texts name, with all that is in those folders."""
    digest, seen = hashlib.sha256(), set()
    waiting = sorted({*_paths_meant_by(texts)})
    while waiting:
        try:
            status = os.stat(path := waiting.pop())
            if stat.S_ISREG(status.st_mode):
                state = (status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)
                digest.update(ascii((path, state)).encode())
            elif stat.S_ISDIR(status.st_mode) and (status.st_dev, status.st_ino) not in seen:
                digest.update(ascii((path, os.path.realpath(path))).encode())
                waiting += [
                    os.path.join(path, name) for name in sorted(os.listdir(path)) if name != "__pycache__"
                ]
        except (OSError, ValueError):  # it is only a text
            continue
        seen.add((status.st_dev, status.st_ino))
        if len(seen) > _MAX_FILES:
            raise OverflowError("there are too many files to compare")
    return digest.hexdigest()

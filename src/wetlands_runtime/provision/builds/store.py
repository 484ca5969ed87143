"""Where built environments live: ROOT/environments/NAME/, with a record and one folder a build.

- A prefix cannot be moved, so a build is made where it will stay. It becomes the environment only
  when the record is replaced to name it, in one atomic step.
- Every change happens under the name's lock. Reading needs none.
- A build that the record does not name and that nobody leases is debris. Only folders and files
  with our own names are ever removed.
"""

from __future__ import annotations

import contextlib
import datetime
import json
import os
import re
import shutil
import stat
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ...loading import load
from ..errors import ProvisionError
from ..recipes.recipe import check_format
from ..secrets import hide
from ..tools.progress import check_canceled, report
from . import leases

Record = dict[str, Any]

FORMAT = 1
_STOP_WAITING_WORKERS = "wetlands_runtime.features.persistence.stopping:stop_replaced"
_LAST_USED = ".last-used"
_BUILD = re.compile(r"build-[0-9a-f]{8}")
_NAME = re.compile(r"\w(?:[\w .+@-]{0,98}[\w+])?")
_RESERVED_ON_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
_FIELDS = {"build": str, "prefix": str, "requested": dict, "recipe": dict, "resolved": dict, "sources": dict}


def check_name(name: object) -> str:
    """Refuse a name that is not one plain folder name on every system."""
    if not isinstance(name, str):
        raise ProvisionError(f"an environment's name must be a string, not {name!r}. The name comes first.")
    if not _NAME.fullmatch(name) or _RESERVED_ON_WINDOWS.fullmatch(name) or len(name.encode()) > 200:
        near = re.sub(r"\W+", "-", name)[:40].strip("-")
        near = near if _NAME.fullmatch(near) and not _RESERVED_ON_WINDOWS.fullmatch(near) else "my-env"
        raise ProvisionError(
            f"{name!r} cannot name an environment. Use up to 100 letters and digits, with '_', '-', '.' or "
            f"spaces between them, such as {near!r}. For an environment that exists at a path, use load()."
        )
    return name


def closed_to_us(path: Path, folder: Path) -> ProvisionError:
    """The error for a `path` that the environment in `folder` needs, and that this user may not read."""
    blocker = next(filter(os.path.exists, (path, *path.parents)), path)
    owner = "its owner"
    if sys.platform != "win32":
        with contextlib.suppress(KeyError, OSError):
            owner += f" ({blocker.owner()})"
    if folder in (blocker, *blocker.parents):
        remedy = f"Ask {owner} to run `chmod -R a+rX` on {folder}"
    elif folder in path.parents:
        remedy = f"Ask {owner} to run `chmod a+rX` on {blocker}"
    else:
        remedy = f"Ask {owner} to open {blocker}, or to build again from a Python that everyone can read"
    return ProvisionError(
        f"environment {folder.name!r} needs {path}, which you have no permission to read. {remedy}. "
        "Or build your own, under another name or root."
    )


def environment_folders(root: Path) -> list[EnvironmentFolder]:
    folders = sorted((root / "environments").glob("*"))
    return [EnvironmentFolder(root, folder.name) for folder in folders if _is_environment_folder(folder)]


def _is_environment_folder(folder: Path) -> bool:
    try:
        check_name(folder.name)
        return any(name == "record.json" or _BUILD.match(name) for name in os.listdir(folder))
    except (ProvisionError, OSError):
        return False


class EnvironmentFolder:
    """The folder of one environment's name, whether or not anything is built there."""

    def __init__(self, root: Path, name: str) -> None:
        self.name = check_name(name)
        self.path = root / "environments" / name
        self._record = self.path / "record.json"
        # Outside the folder, which is removed with the lock held.
        self._lock = root / "environments" / ".locks" / f"{name}.lock"

    def read(self) -> Record | None:
        """The record; None if there is none or it is damaged, since a new build mends either."""
        try:
            record = json.loads(self._record.read_bytes())
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None
        except PermissionError as error:
            raise closed_to_us(self._record, self.path) from error
        except OSError as error:
            raise ProvisionError(f"cannot read {self._record}: {error}. Choose another root.") from error
        if not isinstance(record, dict) or "format" not in record:
            return None
        check_format(record["format"], FORMAT, str(self._record))
        is_whole = all(isinstance(record.get(field), kind) for field, kind in _FIELDS.items())
        return record if is_whole and _BUILD.fullmatch(record["build"]) else None

    def write(self, record: Record) -> None:
        draft = self._record.with_suffix(".draft")
        with draft.open("w", encoding="utf-8") as file:
            json.dump({"format": FORMAT, **hide(record)}, file, indent=2)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, self._record)

    def amend(self, build: str, change: Callable[[Record], Record]) -> None:
        """Bring the record of `build` up to date, if nothing is in the way. Writing masks its passwords."""
        record = self.read()
        if record and record["build"] == build and (changed := hide(change(record))) != record:
            with self.locked(wait=False) as is_held, contextlib.suppress(OSError):
                if is_held and self.read() == record:
                    self.write(changed)

    def mark_used(self, record: Record) -> None:
        with contextlib.suppress(OSError):  # environments on a read-only disk can still be used
            (self.path / record["build"] / _LAST_USED).touch()

    def last_used(self, record: Record) -> datetime.datetime:
        mark = self.path / record["build"] / _LAST_USED
        return datetime.datetime.fromtimestamp(
            (mark if mark.exists() else self._record).stat().st_mtime
        ).astimezone()

    def new_build(self) -> Path:
        self.path.mkdir(parents=True, exist_ok=True)
        return self.path / f"build-{os.urandom(4).hex()}"

    @contextlib.contextmanager
    def locked(self, *, wait: bool = True) -> Iterator[bool]:
        """Hold the name's lock. Without `wait`, yield False if someone else has it or it cannot be had."""
        import filelock

        with contextlib.ExitStack() as stack:
            try:
                self._lock.parent.mkdir(parents=True, exist_ok=True)
                lock = filelock.FileLock(self._lock)
                try:
                    stack.enter_context(lock.acquire(timeout=0))
                except filelock.Timeout:
                    if not wait:
                        raise
                    report(self.name, "waiting for another build of this environment", is_step=True)
                    while not lock.is_locked:
                        check_canceled()
                        with contextlib.suppress(filelock.Timeout):
                            stack.enter_context(lock.acquire(timeout=0.1))
                is_held = True
            except OSError as error:  # filelock.Timeout is one too
                if wait:
                    raise ProvisionError(
                        f"cannot write in {self.path.parent}: {error}. Choose another root."
                    ) from error
                is_held = False
            yield is_held

    def reclaim(self) -> list[Path]:
        """Remove debris, and say which. The caller holds the lock."""
        record = self.read()
        root = self.path.parents[1]
        if any(root.glob("workers-*")):  # workers that wait for a next program hold no lease
            load(_STOP_WAITING_WORKERS)(root, self.path, record and record["build"])
        kept = {record["build"] if record else None, *leases.holders(self.path)}
        debris = [b for b in self._builds() if b.name not in kept and b != Path(sys.prefix).resolve()]
        for build in debris:
            _remove_tree(build)
        with contextlib.suppress(OSError):
            self._record.with_suffix(".draft").unlink(missing_ok=True)
            self.path.rmdir()  # only if nothing is left in it
        return [build for build in debris if not build.exists()]

    def tidy(self) -> list[Path]:
        """Reclaim, unless a build is under way."""
        with self.locked(wait=False) as is_held:
            return self.reclaim() if is_held else []

    def needs_tidying(self) -> bool:
        return len(self._builds()) > 1 or len(list(self.path.glob("*.lease"))) > 16

    def remove(self) -> set[int]:
        """Forget the environment and remove its builds. Return the processes that keep one on disk."""
        if not self.path.exists():
            return set()
        with self.locked():
            self.read()  # a newer format may keep its builds in ways that we would damage
            self._record.unlink(missing_ok=True)
            self.reclaim()
            return {pid for pids in leases.holders(self.path).values() for pid in pids}

    def _builds(self) -> list[Path]:
        return [p for p in self.path.glob("build-*") if _BUILD.fullmatch(p.name) and not p.is_symlink()]


def _remove_tree(top: Path) -> None:
    """Remove what can be removed; the next reclaim takes up the rest."""
    shutil.rmtree(top, ignore_errors=True)
    for folder, folders, files in os.walk(top):  # what is left is read-only, or in use on Windows
        for name in folders + (files if sys.platform == "win32" else []):
            if not os.path.islink(path := os.path.join(folder, name)):
                with contextlib.suppress(OSError):
                    os.chmod(path, stat.S_IRWXU)
    shutil.rmtree(top, ignore_errors=True)

"""The settings that uv runs with: the user's own, with a recipe's on top.

uv runs in the user's directory, so relative paths in its variables mean what they always do. It reads
one file, which we write, so no project in that directory has a say. Each setting of the user's applies,
unless the recipe has the same one or it is listed here as switched off.
"""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..recipes import entries
from ..recipes.documents import Table, load_toml
from .host_variables import is_offline, is_set

# These would put packages elsewhere, or choose them for another interpreter or machine.
ELSEWHERE = ("target", "prefix", "system", "python", "python-version", "python-platform")
_SWITCHED_OFF = (
    *ELSEWHERE,
    # These would install more, less or other than the recipe asks for.
    *("no-deps", "extra", "all-extras", "no-extra", "group", "no-sources", "no-sources-package"),
    *("upgrade", "upgrade-package", "reinstall", "reinstall-package", "verify-hashes", "universal"),
    *("output-file", "no-emit-package", "link-mode"),
    "required-version",  # it is meant for the user's own uv
)
_VARIABLES_SWITCHED_OFF = (
    *("UV_PYTHON", "UV_SYSTEM_PYTHON", "UV_MANAGED_PYTHON", "UV_VENV_SEED", "UV_WORKING_DIR", "UV_PROJECT"),
    *("UV_WORKING_DIRECTORY", "UV_NO_PROJECT", "UV_ISOLATED", "UV_LOCKED", "UV_FROZEN", "UV_NO_CONFIG"),
    *("UV_NO_DEV", "UV_DEV", "UV_NO_GROUP", "UV_NO_DEFAULT_GROUPS", "UV_NO_EDITABLE", "UV_NO_SOURCES"),
    *("UV_NO_SOURCES_PACKAGE", "UV_NO_VERIFY_HASHES", "UV_NO_INSTALLER_METADATA"),
    *(f"UV_{word}_INSTALL_{part}" for word in ("NO", "ONLY") for part in ("LOCAL", "PROJECT", "WORKSPACE")),
)
# Each group decides one thing. A recipe that has one of a group overrules them all.
_RIVALS = (
    ("no-build-isolation", "no-build-isolation-package"),
    ("no-binary", "only-binary", "no-build", "no-binary-package", "no-build-package"),
    ("native-tls", "system-certs"),
)
# Tables by package, in which the recipe overrules only the packages that it lists.
_BY_PACKAGE = ("config-settings-package", "extra-build-dependencies", "extra-build-variables")


class UvConfig:
    """The variables and the file of settings for a run of uv. They start as the user's.

    Attributes:
        environ: The variables.
        table: The contents of the file.
        files: The user's files that were read.
    """

    def __init__(self, environ: Mapping[str, str]) -> None:
        self.files = _users_files(environ)
        self.environ = {name: value for name, value in environ.items() if name not in _VARIABLES_SWITCHED_OFF}
        self.table: Table = {}
        for file in self.files:
            self.table = _combined(self.table, _with_whole_paths(load_toml(file), file.parent))
        self.puts_packages_elsewhere = any(key in table for table in self._tables() for key in ELSEWHERE)
        for table in self._tables():
            for key in _SWITCHED_OFF:
                table.pop(key, None)
        # A hard link would let a build change the cache, and through it every other build. Where the
        # file system can, a copy shares its blocks with the original until one of them is written.
        self.environ["UV_LINK_MODE"] = "copy"
        if is_offline():
            self.environ["UV_OFFLINE"] = "1"

    def get(self, key: str) -> Any:
        """The value of a setting that has only one."""
        values = [self.environ.get(_variable(key)), *(table.get(key) for table in self._tables())]
        return next((value for value in values if value not in (None, "")), None)

    def take(self, key: str) -> list[Any]:
        """Remove a setting from the file, and return its values, the strongest first."""
        found = [table.pop(key) for table in self._tables() if key in table]
        return [item for value in found for item in (value if isinstance(value, list) else [value])]

    def drop(self, key: str) -> None:
        """Forget what the user has said of `key` and of its rivals."""
        for each in next((group for group in _RIVALS if key in group), (key,)):
            self.take(each)
            self.environ.pop(_variable(each), None)

    def overrule(self, settings: Table) -> None:
        for key, value in settings.items():
            if key in _BY_PACKAGE and isinstance(value, dict):
                for theirs in self.take(key):
                    value = {**theirs, **value}
            elif key == "dependency-metadata" and isinstance(value, list):
                value = value + self.take(key)  # the first that fits a package counts
            self.drop(key)
            self.table[key] = value
        if is_offline():
            self.environ["UV_OFFLINE"] = "1"

    def copy(self) -> UvConfig:
        import copy

        return copy.deepcopy(self)

    def take_indexes(self) -> list[Table]:
        """Remove the user's indexes, and return them in uv's order. The first default one counts."""
        found: list[Table] = []
        for name in ("UV_DEFAULT_INDEX", "UV_INDEX", "UV_EXTRA_INDEX_URL", "UV_INDEX_URL"):
            value, is_default = self.environ.pop(name, ""), name in ("UV_DEFAULT_INDEX", "UV_INDEX_URL")
            for text in filter(None, [value] if is_default else value.split()):
                named = re.fullmatch(r"([\w.-]+)=(.+)", text)
                index = {"name": named[1], "url": named[2]} if named else {"url": text}
                found.append(index | {"url": _address(index["url"], Path()), "default": is_default})
        found += [index for index in self.take("index") if isinstance(index, dict) and "url" in index]
        found += [{"url": url} for url in self.take("extra-index-url")]
        return found + [{"url": url, "default": True} for url in self.take("index-url")]

    def take_links(self) -> list[str]:
        """Remove the user's find-links, and return them."""
        listed = filter(None, self.environ.pop("UV_FIND_LINKS", "").split(","))
        return [_address(link, Path()) for link in listed] + self.take("find-links")

    def _tables(self) -> list[Table]:
        """`uv pip` prefers the settings in [pip] to the general ones."""
        return [table for table in (self.table.get("pip"), self.table) if isinstance(table, dict)]


def _variable(key: str) -> str:
    return "UV_" + key.upper().replace("-", "_")


def _users_files(environ: Mapping[str, str]) -> list[Path]:
    """The user's uv.toml, then the system's."""
    if environ.get("UV_CONFIG_FILE"):
        return [entries.absolute(environ["UV_CONFIG_FILE"], Path())]
    if is_set(environ, "UV_NO_CONFIG"):
        return []
    if sys.platform == "win32":
        own, shared = [environ.get("APPDATA")], [environ.get("PROGRAMDATA")]
    else:
        home = environ.get("XDG_CONFIG_HOME", "")
        own = [home if os.path.isabs(home) else os.path.expanduser("~/.config")]
        shared = [*(environ.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(":"), "/etc"]
    found = []
    for folders in (own, [] if is_set(environ, "UV_NO_SYSTEM_CONFIG") else shared):
        files = [Path(folder, "uv", "uv.toml") for folder in folders if folder]
        found += [file for file in files if os.path.isfile(file)][:1]
    return found


def _combined(first: Any, second: Any) -> Any:
    """As uv combines its files: lists are joined, and otherwise the first counts."""
    if isinstance(first, dict) and isinstance(second, dict):
        return second | {key: _combined(value, second.get(key)) for key, value in first.items()}
    return first + second if isinstance(first, list) and isinstance(second, list) else first


def _with_whole_paths(value: Any, base: Path, key: str = "") -> Any:
    """In a uv.toml, the path of an index starts at the file's folder."""
    if isinstance(value, list):
        return [_with_whole_paths(item, base, key) for item in value]
    if isinstance(value, dict) and key in ("", "pip", "index"):
        return {name: _with_whole_paths(item, base, name) for name, item in value.items()}
    is_place = key in ("url", "index-url", "extra-index-url", "find-links")
    return _address(value, base) if is_place and isinstance(value, str) else value


def _address(text: str, base: Path) -> str:
    return entries.address(text, "uv's settings", base)

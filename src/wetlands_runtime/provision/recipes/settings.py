"""The keys of a recipe that say how its packages are chosen and built: checked, and in canonical form."""

from __future__ import annotations

import datetime
import json
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from packaging.utils import canonicalize_name

from ..errors import ProvisionError, as_list, check_keys, unknown
from . import entries

INDEX_STRATEGIES = ("first-index", "unsafe-first-match", "unsafe-best-match")
CHANNEL_PRIORITIES = ("strict", "flexible", "disabled")
# Settings that go to uv as they are. It checks their values.
UV_KEYS = (
    *("resolution", "prerelease", "prerelease-package", "exclude-newer", "exclude-newer-package"),
    *("dependency-metadata", "exclude-dependencies", "build-constraint-dependencies", "require-build-hashes"),
    *("config-settings", "config-settings-package", "extra-build-dependencies", "extra-build-variables"),
    *("torch-backend", "keyring-provider", "native-tls", "system-certs", "offline"),
    *("http-proxy", "https-proxy", "no-proxy", "no-sources", "no-sources-package"),
)
INDEX_KEYS = (
    *("url", "name", "explicit", "format", "authenticate", "ignore-error-codes", "exclude-newer"),
    *("cache-control", "hash-algorithm"),
)
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800, "mo": 2630016, "y": 31557600}


def one_of(value: object, known: Collection[str], where: str) -> str:
    if not isinstance(value, str) or value not in known:
        raise unknown("value", value, known, where)
    return value


def cutoff(text: str, where: str = "exclude_newer") -> datetime.datetime:
    """The moment that a date (at its end), a time, or an age such as "7d" stands for."""
    utc = datetime.timezone.utc
    if re.fullmatch(r"(\d+ ?(mo|[smhdwy])[a-z]* ?)+", text):
        age = sum(int(count) * _UNITS[unit] for count, unit in re.findall(r"(\d+) ?(mo|[smhdwy])", text))
        return datetime.datetime.now(utc) - datetime.timedelta(seconds=age)
    try:
        moment = datetime.datetime.fromisoformat(text.replace("Z", "+00:00"))
    except ValueError:
        raise ProvisionError(
            f"{where}: {text!r} is not a date. Write it like '2025-06-30' or '7d'."
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or utc) + datetime.timedelta(days=len(text) == 10)


def as_table(value: object, known: Collection[str] | None, where: str) -> dict[str, Any]:
    """A copy of `value` as JSON data, in which a date is text."""
    if not isinstance(value, Mapping):
        raise ProvisionError(f"{where} must be a dict, not {type(value).__name__}.")
    if known is not None:
        check_keys(value, known, where)

    def plain(odd: object) -> str:
        return odd.isoformat() if isinstance(odd, datetime.date) else str(odd)

    return dict(json.loads(json.dumps({k: v for k, v in value.items() if v is not None}, default=plain)))


def variables(given: object, where: str, base: Path) -> dict[str, str]:
    if not isinstance(given, Mapping):
        raise ProvisionError(f"{where} must be a dict, like {{'OMP_NUM_THREADS': '1'}}.")
    for name, value in given.items():
        if not re.fullmatch(r"[^=\0]+", str(name)) or not isinstance(value, (str, int)) or "\0" in str(value):
            raise ProvisionError(f"{where}: {name!r} cannot be set to {value!r}. Give a name and a string.")
    return {str(name): str(value) for name, value in given.items()}


def _no_build_isolation(value: object, where: str, base: Path) -> bool | list[str]:
    if value is True:
        return True
    names = [entries.plain_name(name, where) for name in as_list(value, where)]
    return list(dict.fromkeys(map(canonicalize_name, names)))


def _indexes(value: object, where: str, base: Path) -> list[dict[str, Any]]:
    tables = [as_table(item, INDEX_KEYS, where) for item in as_list(value, where)]
    return [{**table, "url": entries.address(table.get("url"), f"{where}: url", base)} for table in tables]


def _rattler(value: object, where: str, base: Path) -> dict[str, Any]:
    table = as_table(value, ("strategy", "exclude_newer", "virtual_packages"), where)
    one_of(table.get("strategy", "highest"), ("highest", "lowest", "lowest-direct"), f"{where}['strategy']")
    if "exclude_newer" in table:
        cutoff(str(table["exclude_newer"]), f"{where}['exclude_newer']")
    names = ("cuda", "cuda_arch", "glibc", "linux", "osx", "win", "archspec")
    as_table(table.get("virtual_packages", {}), names, f"{where}['virtual_packages']")
    return {key: item for key, item in table.items() if item}


def _activation(value: object, where: str, base: Path) -> dict[str, Any]:
    table = as_table(value, ("scripts", "env"), where)
    scripts = [entries.one_line(script, where) for script in as_list(table.get("scripts"), where)]
    found = {
        "scripts": [str(entries.absolute(script, base)) for script in scripts],
        "env": variables(table.get("env", {}), where, base),
    }
    return {key: item for key, item in found.items() if item}


def _lock(value: object, where: str, base: Path) -> dict[str, Any]:
    table = as_table(value, ("path", "kind", "digest", "extras", "groups", "environment"), where)
    one_of(table.get("kind"), ("pylock", "uv", "pixi"), f"{where}['kind']")
    table["path"] = str(entries.absolute(entries.one_line(table.get("path"), f"{where}['path']"), base))
    return {key: item for key, item in table.items() if item}


SETTINGS: dict[str, Callable[[object, str, Path], Any]] = {
    "variables": variables,
    "activation": _activation,
    "index_strategy": lambda value, where, base: one_of(value, INDEX_STRATEGIES, where),
    "channel_priority": lambda value, where, base: one_of(str(value).lower(), CHANNEL_PRIORITIES, where),
    "no_build_isolation": _no_build_isolation,
    "indexes": _indexes,
    "uv": lambda value, where, base: as_table(value, UV_KEYS, where),
    "rattler": _rattler,
    "pixi": variables,
    "lock": _lock,
}

"""The user's own constraints, overrides and exclusions for uv, as far as a recipe leaves room for them."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

from packaging.requirements import InvalidRequirement, Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name
from packaging.version import InvalidVersion, Version

from ..recipes import entries, requirements
from .uv_config import UvConfig

# uv's option, with its variable and its setting.
_KINDS = {
    "--constraints": ("UV_CONSTRAINT", "constraint-dependencies"),
    "--overrides": ("UV_OVERRIDE", "override-dependencies"),
    "--excludes": ("UV_EXCLUDE", "exclude-dependencies"),
    "--build-constraints": ("UV_BUILD_CONSTRAINT", "build-constraint-dependencies"),
}


class UsersLimits:
    """The limits in the user's settings. Making this takes them out of `config`."""

    def __init__(self, config: UvConfig) -> None:
        self._lines: dict[str, list[str]] = {}
        self._addresses: dict[str, list[str]] = {}
        for option, (variable, key) in _KINDS.items():
            places = config.environ.pop(variable, "").split()
            self._addresses[option] = [place for place in places if re.match("https?://", place)]
            listed = config.take(key)
            if tables := [item for item in listed if not isinstance(item, str)]:
                config.table[key] = tables
            self._lines[option] = [item for item in listed if isinstance(item, str)]
            for place in places:
                if place not in self._addresses[option]:
                    found = requirements.read(entries.local_file(place, Path()))
                    self._lines[option] += map(entries.text_of, found.get("pip", []))
                    self._lines[option] += map(entries.text_of, found.get("constraints", []))
                    self._lines[option] += map(requirements.local_line, found.get("local", []))

    def addresses(self, option: str) -> list[str]:
        """The files on servers, which only uv reads."""
        return self._addresses[option]

    def lines(self, option: str, asked: Sequence[str]) -> list[str]:
        """The user's lines for `option`, but for packages of which the recipe has `asked` otherwise.

        Naming a package beats an exclusion, and any version beats an override. A constraint gives way to
        a pin, and to a range of which it would leave nothing.
        """
        sign = {"--excludes": "", "--overrides": r"[<>=@]"}.get(option, r"@|==[^*,]+$")
        decided = {_name(line) for line in asked if re.search(sign, line.partition(";")[0])}
        lines = [line for line in self._lines[option] if line[:1] != "-" and _name(line) not in decided]
        return [line for line in lines if not any(_contradict(line, each) for each in asked)]


def _contradict(one: str, other: str) -> bool:
    """Whether two requirements are for one package, and no version suits both."""
    if _name(one) != _name(other):
        return False
    with contextlib.suppress(InvalidRequirement, InvalidVersion):
        both = SpecifierSet()
        for line in (one, other):
            requirement = Requirement(line.partition(" --hash")[0])
            if requirement.marker:  # only uv knows whether it applies
                return False
            both &= requirement.specifier
        bounds = [Version(clause.version.removesuffix(".*")) for clause in both]
        just_above = [f"{bound.base_version}.0.0.1" for bound in bounds]
        return not any(
            both.contains(each, prereleases=True) for each in ["0", *map(str, bounds), *just_above]
        )
    return False


def _name(line: str) -> str:
    return canonicalize_name(re.split(r"[^\w.-]", line.removeprefix("-e ").strip())[0])

"""Which part of a dependency file a user wants."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

from packaging.utils import canonicalize_name

from ..errors import ProvisionError, as_list, unknown


class Choice(NamedTuple):
    """The `extras`, `groups` and `environment` of a call. None is what the file says by default."""

    extras: list[str] | None = None
    groups: list[str] | None = None
    environment: str | None = None

    @classmethod
    def checked(cls, extras: object, groups: object, environment: object) -> Choice:
        if environment is not None and not isinstance(environment, str):
            raise ProvisionError(
                f"environment must be the name of one Pixi environment, not {environment!r}."
            )
        return cls(_names(extras, "extras"), _names(groups, "groups"), environment)

    def allow(self, where: object, *offered: str) -> None:
        """Refuse a choice of something that this kind of file does not have."""
        kinds = {"environment": "a Pixi manifest or a pixi.lock"}
        for key, value in zip(self._fields, self):
            if value and key not in offered:
                kind = kinds.get(key, "a pyproject.toml, a uv.lock or a pylock.toml")
                raise ProvisionError(f"{where} has no {key} to choose. Leave out {key}=, or give {kind}.")

    def groups_with(self, defaults: list[str]) -> list[str]:
        """The chosen groups and the file's default ones. An empty choice leaves those out too."""
        return [] if self.groups == [] else sorted({*map(canonicalize_name, defaults), *(self.groups or [])})


def check_offered(what: str, names: Collection[str], offered: Collection[str], where: object) -> None:
    known = sorted(map(canonicalize_name, offered))
    for name in names:
        if name not in known:
            raise unknown(what, name, known, str(where))


def _names(given: object, what: str) -> list[str] | None:
    if given is None:
        return None
    names = as_list(
        [given] if isinstance(given, str) else [*given] if isinstance(given, set) else given, what
    )
    for name in names:
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9][\w.-]*", name):
            raise ProvisionError(f"{what}: {name!r} is not a name. Give a list, like ['gpu', 'plots'].")
    return sorted({canonicalize_name(str(name)) for name in names})

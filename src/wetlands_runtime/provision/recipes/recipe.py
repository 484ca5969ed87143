"""A recipe: everything that decides what an environment holds, as one canonical JSON-able dict.

Parsing a recipe gives the same recipe back, here or on another machine. Empty parts are left out,
so that equal wishes compare equal.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from packaging.specifiers import InvalidSpecifier, SpecifierSet

from ..commands import by_system
from ..errors import ProvisionError, as_list, check_keys
from ..secrets import hide
from . import entries
from .choice import Choice
from .settings import SETTINGS

Recipe = dict[str, Any]

FORMAT = 1
OLDEST_PYTHON = ">=3.8"

_LISTS: dict[str, Callable[[object, str, Path], entries.Entry]] = {
    "channels": entries.channel,
    "conda": entries.conda_entry,
    "conda_constraints": entries.conda_entry,
    "conda_solved_with": entries.conda_entry,
    "pip": entries.pip_entry,
    "overrides": entries.pip_entry,
    "constraints": entries.pip_entry,
    "local": entries.local_entry,
}


def parse(
    dependencies: object,
    commands: object = None,
    *,
    extras: object = None,
    groups: object = None,
    environment: object = None,
) -> Recipe:
    """The recipe for a dict or a part of a dependency file, followed by `additional_install_commands`."""
    choice = Choice.checked(extras, groups, environment)
    if isinstance(dependencies, (str, os.PathLike)):
        from .files import read

        path = entries.absolute(dependencies, Path())
        recipe = _from_dict(read(path, choice), str(path), path.parent)
    else:
        choice.allow("a dict of dependencies")
        recipe = _from_dict({} if dependencies is None else dependencies, "dependencies", Path())
    return merge(recipe, {"commands": by_system(commands, "additional_install_commands")})


def merge(old: Recipe, new: Recipe) -> Recipe:
    """`old` with `new` on top: a package named in both is as `new` has it. Merging twice adds nothing."""
    merged = {**old, **new}
    for key in ("variables", "uv", "rattler"):
        merged[key] = {**old.get(key, {}), **new.get(key, {})}
    for key in ("indexes", "no_build_isolation"):
        before, after = old.get(key, []), new.get(key, [])
        merged[key] = True in (before, after) or before + [item for item in after if item not in before]
    for key in _LISTS:
        added = new.get(key, [])
        if key == "channels":
            merged[key] = list(dict.fromkeys(old.get(key, []) + added))
        else:
            replaced = [entries.identity(key, entry) for entry in added]
            kept = [e for e in old.get(key, []) if e in added or entries.identity(key, e) not in replaced]
            merged[key] = kept + [entry for entry in added if entry not in kept]
    # One package cannot come both from a folder and from an index.
    for key, rival in (("pip", "local"), ("local", "pip")):
        taken = {entries.package_of(entry) for entry in new.get(rival, [])} - {None}
        merged[key] = [e for e in merged[key] if e in new.get(key, []) or entries.package_of(e) not in taken]
    merged["commands"] = dict(old.get("commands", {}))
    for system, lines in new.get("commands", {}).items():
        done = merged["commands"].get(system, [])
        if not any(done[start : start + len(lines)] == lines for start in range(len(done))):
            merged["commands"][system] = done + lines
    return {key: value for key, value in merged.items() if value}


def same(one: Recipe, other: Recipe, *, in_order: bool = False) -> bool:
    """Whether two recipes ask for the same.

    The order of channels and indexes matters, and that of packages only with `in_order`. The way to log in
    does not: a password, or the name under which uv looks one up. Nor do Pixi's words about its workspace.
    """

    def essence(recipe: Recipe) -> Recipe:
        recipe = dict(hide(recipe), pixi=None)
        lists: Recipe = {
            k: sorted({json.dumps(e, sort_keys=True) for e in recipe.get(k, [])}) for k in _LISTS
        }
        if in_order:
            lists |= {key: recipe.get(key) for key in ("pip", "local")}
        extra = [entry for entry in recipe.get("pip", []) if "--extra-index-url=" in entries.text_of(entry)]
        indexes = [index for index in recipe.get("indexes", []) if index.keys() - {"name", "url"}]
        return recipe | lists | {"channels": recipe.get("channels"), "extra": extra, "indexes": indexes}

    return essence(one) == essence(other)


def uses_conda(recipe: Recipe) -> bool:
    is_locked = recipe.get("lock", {}).get("kind") == "pixi"
    return bool(is_locked or recipe.get("channels") or any(entries.select(recipe.get("conda", []))))


def python_range(recipe: Recipe) -> SpecifierSet:
    """The Python versions that the recipe allows and that a worker can run on."""
    text = recipe.get("python", "")
    if re.fullmatch(r"[\d.]+", text):
        text = f"=={text}" if text.count(".") == 2 else f"=={text}.*"
    return SpecifierSet(text) & SpecifierSet(OLDEST_PYTHON)


def check_format(found: object, newest: int, where: str) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise ProvisionError(
            f"{where} has format {found!r}, and this version of wetlands-transfer reads up to format "
            f"{newest}. Upgrade wetlands-transfer to use it."
        )


def _from_dict(given: object, where: str, base: Path) -> Recipe:
    if not isinstance(given, Mapping):
        raise ProvisionError(
            f"{where} must be a dict or the path of a dependency file, not {type(given).__name__}. "
            "Write it like {'python': '3.12', 'pip': ['numpy']}."
        )
    check_format(given.get("format", FORMAT), FORMAT, where)
    check_keys(given, ("python", *_LISTS, "commands", *SETTINGS, "format"), where)
    recipe: Recipe = {"python": _python(given.get("python"), f"{where}['python']")}
    for key, canonical in _LISTS.items():
        items = as_list(given.get(key), f"{where}[{key!r}]")
        recipe[key] = [
            canonical(part, f"{where}[{key!r}][{at}]", base)
            for at, item in enumerate(items)
            for part in (entries.with_options_apart(item) if key == "pip" else [item])
        ]
    recipe["commands"] = by_system(given.get("commands"), f"{where}['commands']")
    for key, checked in SETTINGS.items():
        if given.get(key):
            recipe[key] = checked(given[key], f"{where}[{key!r}]", base)
    for key in ("constraints", "overrides"):
        for entry in recipe[key]:
            if entries.package_of(entry) is None or (
                key == "constraints" and isinstance(entry, dict) and "index" in entry
            ):
                raise ProvisionError(
                    f"{where}[{key!r}]: {entry!r} is not a limit on a package. Move it to 'pip'."
                )
    return {key: value for key, value in recipe.items() if value}


def _python(value: object, where: str) -> str | None:
    if value is None or value in ("", "*"):
        return None
    if not isinstance(value, str):
        meant = "3.10" if value == 3.1 else value if isinstance(value, float) and value > 3.1 else "3.12"
        raise ProvisionError(
            f"{where} must be text in quotes, such as '{meant}'. As a number, 3.10 loses its last digit."
        )
    text = re.sub(r"\s", "", value)
    if plain := re.fullmatch(r"(?:python)?={0,2}(\d+(?:\.\d+){0,2})(?:\.?\*)?", text, re.IGNORECASE):
        text = plain[1]
    try:
        allowed = python_range({"python": text})
    except InvalidSpecifier:
        raise ProvisionError(
            f"{where}: {value!r} is not a version. Write it like '3.12', '3.12.7' or '>=3.10,<3.13'. "
            "For an interpreter that you already have, use load()."
        ) from None
    bounds = [clause.version.removesuffix(".*") for clause in allowed]
    if not any(
        allowed.filter(bounds + [f"3.{minor}.{micro}" for minor in range(8, 40) for micro in (0, 99)])
    ):
        raise ProvisionError(f"{where}: {value!r} allows no Python from 3.8 on, which workers need.")
    return text
